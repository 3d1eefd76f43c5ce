"""`dra-site show --values`: a record's numbers as labelled tables, in the data's own units."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dra_core.maths.arrays import Floats
from dra_core.maths.profile import NEAR, WIDE
from dra_core.records import replies, study, tasks
from dra_core.records.kinds import Doubt, ReadAs
from dra_core.records.parcel import Parcel
from dra_core.records.record import Column, Reply
from dra_core.records.shapes import INTERCEPT, Grid, Terms
from dra_core.stored.records import Balance
from dra_core.text import one_line
from dra_core.values.labels import SEPARATOR

_NO_TERMS = Terms((), (), np.zeros(0))
_FIXED_LABELS = {
    "stage": study.STAGES,
    "arm": study.ARMS,
    "change": tuple(change.name.lower().replace("_", " ") for change in study.Change),
    "read_as": tuple(way.name.lower().replace("_", " ") for way in ReadAs),
    "doubt": tuple(doubt.name.lower().replace("_", " ") for doubt in Doubt),
    "status": ("censored", "event", "competing"),
    "move": ("censored", "event", "competing", "entered"),
    "power": ("weight", "weight squared"),
    "rate_part": tuple(f"{part} {arm}" for part in ("events", "time") for arm in study.ARMS),
}
_AXIS_NAMES = {"node": "hazard ratio", "near_node": "hazard ratio", "coef": "term", "sum": "term"}
_HEADS = {
    "centre": "mean",
    "outcome_centre": "mean of the outcome",
    "scatter": "products about the mean",
}


@dataclass(frozen=True)
class Context:
    """The other records of the same run, and the task that they answer."""

    reply: Parcel
    task: Parcel

    @property
    def terms(self) -> Terms:
        known = self.reply.get(replies.Moments) or self.task.get(tasks.Coding)
        return known.terms if known else _NO_TERMS

    @property
    def score_terms(self) -> Terms:
        known = self.task.get(tasks.Propensity)
        return known.terms if known else _NO_TERMS


def _grid_labels(grid: Grid | None) -> list[str]:
    if grid is None:
        return []
    pairs = zip(grid.group, grid.time, strict=True)
    return [f"{grid.labels[group]} at {time:.10g}".removeprefix(" at ") for group, time in pairs]


def _labels(axis: str, size: int, record: Reply, context: Context) -> Sequence[str]:
    """The first naming that is of the axis's size; failing that, numbers from 1."""
    names, task, own = context.terms.names, context.task, context.reply
    grid = record if isinstance(record, Grid) else own.get(replies.EventTimes)
    steps = task.get(tasks.CurveTimes) or task.get(tasks.PooledSteps)
    namings: dict[str, list[Sequence[str]]] = {
        "term": [names],
        "named": [getattr(record, "column", ())],
        "coef": [names, (INTERCEPT, *names)],
        "sum": [("(weight)", *names)],
        "column": [("(weight)", *names, "(outcome)")],
        "score_term": [context.score_terms.names],
        "node": [[f"{ratio:.6g}" for ratio in np.exp(WIDE.beta)]],
        "near_node": [[f"{ratio:.6g}" for ratio in np.exp(NEAR.beta)]],
        "time": [_grid_labels(grid)],
        "cell": [_grid_labels(own.get(replies.GivenGrid) or task.get(tasks.PooledTimes))],
        "step": [_grid_labels(steps), _step_numbers(record, size)],
        "measure": [
            ("predictor", "predicted", "residual", "deviance"),
            ("predictor", "martingale", "deviance"),
        ],
        "stratum": [getattr(record, "labels", ())],
        "level": [getattr(record, "levels", ())],
        "reason": [getattr(record, "reason", ())],
        "item": [[" ".join(item).strip() for item in getattr(record, "items", ())]],
    }
    fitting = (n for n in namings.get(axis, [_FIXED_LABELS.get(axis, ())]) if len(n) == size)
    return next(fitting, [str(number) for number in range(1, size + 1)])


def _step_numbers(record: Reply, size: int) -> list[str]:
    levels = getattr(record, "levels", ())
    return [f"{level}, step {step}" for level in levels for step in range(size // len(levels))]


def _uncentred(record: Reply, column: Column, context: Context) -> Any:
    """Sums travel about the terms' means, which keeps their digits. Here those are put back."""
    values, centre = getattr(record, column.field), context.terms.centre
    if isinstance(record, replies.Strata) and column.field == "mean" and len(values) == len(centre):
        return values + centre[:, None]
    if isinstance(record, Balance) and "score_term" in column.axes:
        return _uncentred_balance(record, column.field, context.score_terms.centre)
    for at, axis in enumerate(column.axes):
        if axis == "sum" and values.size and values.shape[at] == 1 + len(centre):
            to = context.terms.uncentred.recoding(context.terms)
            values = np.moveaxis(np.tensordot(to, values, (1, at)), 0, at)
    return values


def _uncentred_balance(sums: Balance, field: str, centre: Floats) -> Floats:
    if len(centre) != sums.base_sum.shape[1]:
        return np.asarray(getattr(sums, field))
    base = np.outer(sums.base_weight, centre)
    return {
        "base_sum": sums.base_sum + base,
        "base_square": sums.base_square + centre * (2 * sums.base_sum + base),
        "weighted_sum": sums.weighted_sum + np.outer(sums.weight, centre),
    }[field]


def _cell(value: Any) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)


def value_lines(record: Reply, context: Context) -> Iterator[str]:
    """A table for each last axis: a row for each of its entries, and a column for all else."""
    tables: dict[str, dict[str, Sequence[str]]] = {}
    for column in record.columns:
        is_in_labels = isinstance(record, Grid) and column.field in ("group", "time")
        if isinstance(getattr(record, column.field), tuple) or is_in_labels:
            continue
        values, head = _uncentred(record, column, context), _HEADS.get(column.field, column.field)
        if not column.axes:
            yield f"{head}: {_cell(values)}"
            continue
        shape = zip(column.axes, values.shape, strict=True)
        *leading, rows = (_labels(axis, size, record, context) for axis, size in shape)
        last = column.axes[-1]
        table = tables.setdefault(last, {_AXIS_NAMES.get(last, last): rows})
        lines = values.reshape(-1, len(rows)).tolist() if values.size else []
        for labels, line in zip(itertools.product(*leading), lines, strict=False):
            named = _FIXED_LABELS.get(column.field)
            cells = [named[value] if named else _cell(value) for value in line]
            table[f"{head} ({', '.join(labels)})" if labels else head] = cells
    for table in tables.values():
        yield from _aligned(table) if len(table) > 1 else ()


def _aligned(table: dict[str, Sequence[str]]) -> Iterator[str]:
    columns = [
        [one_line(text.replace(SEPARATOR, " / ")) for text in (head, *cells)]
        for head, cells in table.items()
    ]
    first, *widths = (max(map(len, column)) for column in columns)
    for label, *cells in zip(*columns, strict=True):
        yield "  ".join([label.ljust(first), *map(str.rjust, cells, widths)])

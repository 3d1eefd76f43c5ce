"""For the guards: count the people between a spline's knots, and in each cell of an interaction."""

import collections
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Mask, run_starts
from dra_core.plan.effects import TIMES
from dra_site.cohort.sample import Block, Sample
from dra_site.release.counts import Split
from dra_site.rows.table import Form

_SAMPLE = 1001  # its median is the commonest value of a column in which under 500 rows differ
_MOST_LEVELS = 2**31


def likely_commonest(column: Floats) -> dict[float, int]:
    """The rows that hold each value which might be held by nearly all the site's.

    NaN stands for a person whose value changes, who is like no other.
    """
    if len(column) <= _SAMPLE:
        values, rows = np.unique(column, return_counts=True, equal_nan=False)
        return dict(zip(values.tolist(), rows.tolist(), strict=True))
    middle = np.sort(column[:_SAMPLE])[_SAMPLE // 2]
    return {float(middle): int(np.count_nonzero(column == middle))}


@dataclass(frozen=True)
class Grouping:
    """By a class variable's levels, or by where a number lies among some cuts."""

    key: str
    cuts: tuple[float, ...] | None = None
    side: Literal["left", "right"] = "right"

    def codes(self, block: Block) -> Ints:
        if self.cuts is None:
            return block.codes(self.key)
        return np.searchsorted(self.cuts, block.column(self.key), self.side)


@dataclass
class _Cell:
    rows: int
    events: int
    held: collections.Counter[float]


def _cell_of(block: Block, groupings: list[Grouping]) -> Ints:
    cell = np.zeros(len(block), dtype=np.int64)
    for grouping in groupings:
        cell = cell * _MOST_LEVELS + grouping.codes(block)
    return cell


def _cells(block: Block, groupings: list[Grouping], measured: str | None) -> dict[int, _Cell]:
    values = block.column(measured) if measured else np.zeros(len(block))
    return _counted(_cell_of(block, groupings), block.event, values)


def _counted(cell: Ints, event: Mask, values: Floats) -> dict[int, _Cell]:
    order = np.argsort(cell, kind="stable")
    members = np.split(order, run_starts(cell[order])[1:]) if len(cell) else []
    return {
        int(cell[rows[0]]): _Cell(
            len(rows),
            int(event[rows].sum()),
            collections.Counter(likely_commonest(values[rows])),
        )
        for rows in members
    }


def cells_by(sample: Sample, groupings: list[Grouping], measured: str | None) -> dict[int, _Cell]:
    if sample.people is not None:
        code = sample.gather(_cell_of, groupings)
        each = sample.people.within(code)
        values = sample.gather(Block.column, measured) if measured else np.zeros(len(code))
        event, at = each.greatest(sample.events()) > 0, each.person[each.first]
        return _counted(code[each.first], event[at], each.steady(values)[at])
    cells: dict[int, _Cell] = {}
    for found in sample.map(_cells, groupings, measured):
        for code, part in found.items():
            cell = cells.setdefault(code, _Cell(0, 0, collections.Counter()))
            cell.rows, cell.events = cell.rows + part.rows, cell.events + part.events
            cell.held.update(part.held)
    return cells


def codes_of_cell(cell: int, groupings: int) -> list[int]:
    return [cell // _MOST_LEVELS**at % _MOST_LEVELS for at in reversed(range(groupings))]


def _splits(
    sample: Sample, name: str, groupings: list[Grouping], measured: str | None = None
) -> Iterator[Split]:
    """With a measurement, also the rows of each cell that differ from its commonest value there."""
    cells = cells_by(sample, groupings, measured)
    rows = np.array([cell.rows for cell in cells.values()], dtype=np.int64)
    yield Split(name, rows, np.array([cell.events for cell in cells.values()], dtype=np.int64))
    if measured:
        usual = np.array([max(cell.held.values()) for cell in cells.values()], dtype=np.int64)
        yield Split(name, rows - usual, 0 * rows)


def spans_and_cells(sample: Sample, upper_sides: Mapping[str, float]) -> Iterator[Split]:
    """`upper_sides` has the greater value of each two-valued column."""
    plan = sample.plan
    for name, knots in plan.model.splines.items():
        # Both ways, or many rows that lie on a knot would hide the few beside it.
        spans = f"{name} between knots"
        yield from _splits(sample, spans, [Grouping(Form.NUMBER.of(name), knots, "left")])
        yield from _splits(sample, spans, [Grouping(Form.NUMBER.of(name), knots, "right")])
    for product in plan.model.interactions:
        groupings, measured = [], None
        for name in product.split(TIMES):
            key = Form.NUMBER.of(name)
            if plan.model.is_class(name):
                groupings.append(Grouping(Form.LABEL.of(name)))
            elif key in upper_sides or plan.model.knots(name):
                groupings.append(Grouping(key, plan.model.knots(name) or (upper_sides[key],)))
            else:
                measured = key
        if groupings:
            yield from _splits(sample, product, groupings, measured)

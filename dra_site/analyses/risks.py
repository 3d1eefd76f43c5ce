"""A site's part of curves from which risks are read: on the grid of km_unit, or at event times."""

from dataclasses import dataclass, replace

import numpy as np

from dra_core.arrays import Floats, Ints, Labels, column_sums, positions
from dra_core.errors import BadMessage, DataError
from dra_core.labels import in_order
from dra_core.limits import MAX_EVENT_TIMES
from dra_core.maths.cells import Cells, RunningSums, round_up
from dra_core.maths.incidence import STATE_SIZE, curves_of, grid_cells
from dra_core.records import replies, study, tasks
from dra_core.records.parcel import Parcel
from dra_core.records.study import CENSORED, COMPETING, CURVES, EVENT, STATUSES
from dra_site.analyses.cox.kernel import entry_times
from dra_site.analyses.curves import has_fractions
from dra_site.analyses.risk_sets import RiskSets
from dra_site.release.drafts import Draft, IfEnough
from dra_site.rows.design import Block, Design
from dra_site.rows.engine import total
from dra_site.rows.roles import CLUSTER, CURVE, STATUS


def _statuses(block: Block, competes: Ints) -> Ints:
    return np.where(block.event, EVENT, competes[block.codes(STATUS)])


def _competing(design: Design) -> Ints:
    """For each status code: what it means, unless it is the event."""
    codes = design.spec.competing_values
    meanings = [COMPETING if label in codes else CENSORED for label in design.labels(STATUS)]
    return np.array(meanings, dtype=np.int64)


@dataclass(frozen=True)
class _Steps:
    sets: RiskSets
    group_of: Ints  # for each of this site's levels; the last is for a missing km_var
    competes: Ints
    unit: float | None

    @classmethod
    def of(cls, design: Design, labels: Labels, cells: Cells) -> "_Steps":
        group_of = np.append(positions(design.labels(CURVE), labels), -1)
        sets = RiskSets(cells, late_entry=design.spec.entry is not None)
        return cls(sets, group_of, _competing(design), design.spec.km_unit)

    def spans(self, block: Block) -> tuple[Ints, Ints, Ints, Ints]:
        """The rows that are ever at risk, with their first and last steps and their statuses."""
        time = block.number("response")
        time = round_up(time, self.unit) if self.unit else time
        first, last = self.sets.span(self.group_of[block.codes(CURVE)], entry_times(block), time)
        rows = np.flatnonzero(first <= last)
        outlasts = time[rows] > self.sets.cells.time[last[rows]]
        status = np.where(outlasts, CENSORED, _statuses(block, self.competes)[rows])
        return rows, first[rows], last[rows], status


def _sums(block: Block, steps: _Steps) -> tuple[Floats, Floats]:
    """Rows and weights by slot; and those and squared weights, by status and last step."""
    rows, first, last, status = steps.spans(block)
    sets, count = steps.sets, len(steps.sets.cells)
    measures = np.array([np.ones(len(block)), block.mass, block.mass * block.number("weight")])
    measures = measures[:, rows]
    slots = sets.slots(first, last, np.zeros(len(rows), dtype=bool))
    by_slot = column_sums(slots.ravel(), np.tile(measures[:2], len(slots)), sets.slot_count)
    leaving = column_sums(status * count + last, measures, len(STATUSES) * count)
    return by_slot, leaving.reshape(3, len(STATUSES), count)


def _step_sums(design: Design, labels: Labels, cells: Cells) -> IfEnough:
    steps = _Steps.of(design, labels, cells)
    by_slot, (rows, weight, square) = total(design.map(_sums, steps))
    rows_at_risk, at_risk = steps.sets.totals(by_slot)[0]
    kind = study.GridSteps if design.spec.km_unit else study.EventSteps
    record = kind(labels, at_risk, weight, square, int(has_fractions(design)))
    events = np.rint(rows[[EVENT, COMPETING]]).astype(np.int64).ravel()
    staying, censored = np.rint([rows_at_risk, rows[CENSORED]]).astype(np.int64)
    return IfEnough(CURVES, record, np.append(events, staying), events, censored)


def _events(block: Block, competes: Ints) -> Floats:
    rows = (_statuses(block, competes) != CENSORED) & (block.codes(CURVE) >= 0)
    facts = (block.codes(CURVE), block.number("response"), block.number("freq"), block.mass)
    return np.array(facts, dtype=np.float64)[:, rows]


def _event_times(design: Design) -> replies.CurveEvents:
    """Of either kind of event."""
    group, time, *sizes = design.gather(_events, _competing(design))
    cells, cell = Cells.distinct(group.astype(np.int64), time)
    count, weight = column_sums(cell, np.array(sizes), len(cells))
    levels = design.labels(CURVE)
    more = {"count": np.rint(count).astype(np.int64), "weight": weight, "levels": levels}
    return replies.CurveEvents.of(levels, cells, fractional=has_fractions(design), **more)


def _on_the_grid(design: Design) -> IfEnough:
    spec, present = design.spec, design.labels(CURVE)
    levels = tuple(in_order(spec.curve_levels or present))
    if not set(present).issubset(levels):
        problem = f'column "{spec.km_var}" has a level that is not 0, 1 or in class_levels'
        raise DataError(design.table.path, problem, "List its levels under class_levels.")
    if len(levels) * spec.grid_steps > MAX_EVENT_TIMES:
        problem = f"the curves have over {MAX_EVENT_TIMES:,} steps, the limit"
        raise DataError(design.table.path, problem, "Raise km_unit.")
    return _step_sums(design, levels, grid_cells(len(levels), spec.grid_steps, spec.km_unit or 1))


def risk_drafts(design: Design, task: Parcel) -> list[Draft]:
    on_grid = design.spec.km_unit is not None
    if task[tasks.Ask].describe:
        return [_on_the_grid(design) if on_grid else _event_times(design)]
    if times := task.get(tasks.CurveTimes):
        if on_grid:
            raise BadMessage("the message asks for steps that are not those of km_unit")
        return [_step_sums(design, times.labels, times.cells)]
    pooled = task.get(tasks.PooledSteps)
    if pooled is None:
        return []
    if on_grid:
        _require_grid(design, pooled)
    # Judged on the same counts as the steps themselves.
    judged = _step_sums(design, pooled.labels, pooled.cells)
    errors = (study.GridErrors if on_grid else study.EventErrors)(*_variances(design, pooled))
    return [replace(judged, record=errors)]


def _require_grid(design: Design, pooled: tasks.PooledSteps) -> None:
    spec = design.spec
    own = grid_cells(len(pooled.labels), spec.grid_steps, spec.km_unit or 1)
    if not (np.array_equal(own.group, pooled.group) and np.array_equal(own.time, pooled.time)):
        raise BadMessage("the message asks for steps that are not those of km_unit")


def _variances(design: Design, pooled: tasks.PooledSteps) -> tuple[Floats, Floats]:
    steps = _Steps.of(design, pooled.labels, pooled.cells)
    sums = (pooled.at_risk, pooled.events, pooled.competing)
    curves = curves_of(pooled.cells, len(pooled.labels), *sums)
    entering = np.hstack([curve.entering() for _, curve in curves])
    leaving = np.concatenate([curve.leaving() for _, curve in curves], axis=-1)
    parts = list(design.map(_influence, steps, entering, leaving, bool(design.spec.id_var)))
    spanning = _changes_in_squares(np.hstack([changes for _, changes in parts]), pooled.cells)
    squares, times = sum(part for part, _ in parts) + spanning, np.array(design.spec.risk_times)
    found = [curve.variances(squares[..., within], times) for within, curve in curves]
    of_risk, of_area = (np.concatenate(each) for each in zip(*found, strict=True))
    return of_risk, of_area


def _influence(
    block: Block, steps: _Steps, entering: Floats, leaving: Floats, by_id: bool
) -> tuple[Floats, Floats]:
    """Changes in the squares for people within this chunk, and the raw changes of the others."""
    rows, first, last, status = steps.spans(block)
    if by_id:
        spanning = block.codes(CLUSTER)[rows]
        person = np.where(spanning < 0, -1 - block.local_codes(CLUSTER)[rows], spanning)
        weight, repeats = block.mass[rows], np.ones(len(rows))
    else:
        person = -1 - np.arange(len(rows))
        weight, repeats = block.number("weight")[rows], block.number("freq")[rows]
    changes = np.hstack(
        [
            [person, first, repeats, *(weight * entering[:, first])],
            [person, last, repeats, *(weight * leaving[status, :, last].T)],
        ]
    )
    is_whole = changes[0] < 0
    return _changes_in_squares(changes[:, is_whole], steps.sets.cells), changes[:, ~is_whole]


def _changes_in_squares(changes: Floats, cells: Cells) -> Floats:
    """Each column of `changes` is a person, a step, the repeats, and the change of state."""
    ordered = changes[:, np.lexsort((changes[1], changes[0]))]
    (person, step), repeats, change = ordered[:2].astype(np.int64), ordered[2], ordered[3:]
    curves = int(cells.group.max(initial=0)) + 1
    after = RunningSums(person * curves + cells.group[step]).forward(change)
    before = after - change
    squares = repeats * (after[:, None] * after - before[:, None] * before)
    by_step = column_sums(step, squares.reshape(STATE_SIZE**2, len(step)), len(cells))
    return by_step.reshape(STATE_SIZE, STATE_SIZE, len(cells))

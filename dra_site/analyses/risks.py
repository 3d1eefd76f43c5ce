"""A site's part of curves from which risks are read: on the grid of km_unit, or at event times."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dra_core.errors import BadMessage, DataError
from dra_core.limits import MAX_EVENT_TIMES
from dra_core.maths.arrays import Floats, Ints, Labels, column_sums
from dra_core.maths.cells import Cells, RunningSums
from dra_core.maths.incidence import STATE_SIZE, Incidence, curves_of
from dra_core.records import replies, study, tasks
from dra_core.records.life_table import (
    Estimate,
    for_each_curve,
    grid_of,
    has_matched_curves,
    last_steps,
    step_of,
)
from dra_core.records.parcel import Parcel
from dra_core.records.record import Reply
from dra_core.records.study import CENSORED, COMPETING, CURVES, EVENT, SETS, STATUSES
from dra_core.values.labels import OTHER, in_order
from dra_site.analyses.life_table import Follow, exact_steps, has_telling_weights
from dra_site.analyses.model import has_fractions
from dra_site.analyses.risk_sets import RiskSets
from dra_site.release.cuts import Cuts
from dra_site.release.drafts import Draft, IfEnough
from dra_site.release.steps import ExactSteps, StepCounts, to_one_part_in
from dra_site.rows.engine import total
from dra_site.rows.roles import CLUSTER, CURVE
from dra_site.rows.sample import Block, Sample

_OFF_THE_GRID = "the message asks for steps that are not those of km_unit"
_PRODUCT_PARTS = 1000  # enough for a ratio of variances


def risk_drafts(sample: Sample, task: Parcel, cuts: Cuts | None = None) -> list[Draft]:
    """Under secure sums they are on the steps of `cuts`, and are judged on its finer ones."""
    if cuts is None:
        return _drafts(sample, task, None)
    if not (task[tasks.Ask].describe or tasks.PooledSteps in task or tasks.CurveTimes in task):
        return []
    plan, levels = sample.plan, tuple(in_order(sample.plan.curve_levels))
    drafts = _drafts(
        sample.for_plan(plan.on_steps(cuts.ends)) if cuts.ends else sample, task, cuts.counts
    )
    counted = exact_steps(sample, levels, for_each_curve(cuts.counted, len(levels))).counts
    return [draft.counted_on(counted) for draft in drafts if isinstance(draft, IfEnough)]


def _drafts(sample: Sample, task: Parcel, network: StepCounts | None) -> list[Draft]:
    on_grid = sample.plan.study.km_unit is not None
    if task[tasks.Ask].describe:
        return _on_the_grid(sample, network) if on_grid else [_event_times(sample)]
    if times := task.get(tasks.CurveTimes):
        if on_grid:
            raise BadMessage(_OFF_THE_GRID)
        return [_event_steps(sample, times.labels, times.cells)]
    pooled = task.get(tasks.PooledSteps)
    return _errors(sample, pooled) if pooled else []


def _on_the_grid(sample: Sample, network: StepCounts | None) -> list[Draft]:
    plan, present = sample.plan, sample.labels(CURVE)
    levels = tuple(in_order(plan.curve_levels or present))
    if not set(present).issubset((*levels, OTHER)):
        problem = f'column "{plan.study.km_var}" has a level that is not 0, 1 or in class_levels'
        raise DataError(sample.table.path, problem, "List it under class_vars.")
    if len(levels) * plan.study.grid_steps > MAX_EVENT_TIMES:
        problem = f"the curves have over {MAX_EVENT_TIMES:,} steps, the limit"
        raise DataError(sample.table.path, problem, "Raise km_unit.")
    ends = grid_of(plan, len(levels))
    exact = exact_steps(sample, levels, ends)

    def coarsened(rows: int, events: int, cell: int) -> Reply:
        return exact.coarsened(rows, events, network, cell)

    drafts: list[Draft] = [_judged(exact, coarsened)]
    if has_matched_curves(plan):
        table = exact.coarsened(1, 0)
        own = Estimate.of(table, ends)
        sums = (own.exposed, table.weight[EVENT], table.weight[COMPETING])
        curves = [curve for _, curve in curves_of(Cells(ends.group, own.time), len(levels), *sums)]
        states = _States.of(sample, levels, ends, curves)
        drafts.append(_set_products(sample, states, curves, own.at_end))
    return drafts


def _piece(name: str, coarsen: Callable[[int, int, int], Reply], *counts: Ints) -> IfEnough:
    """Until the gate gives it the site's floor, it holds a record in which nothing is enough."""
    rows, events, unguarded = counts
    return IfEnough(name, coarsen(2**62, 0, 0), rows, events, unguarded, coarsen=coarsen)


def _judged(exact: ExactSteps, coarsen: Callable[[int, int, int], Reply]) -> IfEnough:
    counts = exact.counts
    events, others = counts.events.ravel(), counts.others
    return _piece(CURVES, coarsen, np.append(events, counts.at_risk), events, others)


def _events(block: Block, follow: Follow) -> Floats:
    rows = (follow.status(block) != CENSORED) & (block.codes(CURVE) >= 0)
    facts = (block.codes(CURVE), block.number("response"), block.number("freq"), block.mass)
    return np.array(facts, dtype=np.float64)[:, rows]


def _event_times(sample: Sample) -> replies.CurveEvents:
    """Of either kind of event."""
    levels = sample.labels(CURVE)
    group, time, *sizes = sample.gather(_events, Follow(sample, levels))
    cells, cell = Cells.distinct(group.astype(np.int64), time)
    count, weight = column_sums(cell, np.array(sizes), len(cells))
    more = {"count": np.rint(count).astype(np.int64), "weight": weight, "levels": levels}
    return replies.CurveEvents.of(levels, cells, fractional=has_fractions(sample), **more)


def _spans(block: Block, follow: Follow, sets: RiskSets) -> tuple[Ints, Ints, Ints, Ints]:
    """The rows at risk at some event time, with their first and last ones and their statuses."""
    time = follow.exit(block)
    entry = follow.entry(block) if sets.late_entry else None
    first, last = sets.span(follow.curve(block), entry, time)
    rows = np.flatnonzero(first <= last)
    outlasts = time[rows] > sets.cells.time[last[rows]]
    return rows, first[rows], last[rows], np.where(outlasts, CENSORED, follow.status(block)[rows])


def _sums(block: Block, follow: Follow, sets: RiskSets) -> tuple[Floats, Floats]:
    """Rows and weights by slot; and those and squared weights, by status and last step."""
    rows, first, last, status = _spans(block, follow, sets)
    count = len(sets.cells)
    measures = np.array([np.ones(len(block)), block.mass, block.mass * block.number("weight")])
    measures = measures[:, rows]
    slots = sets.slots(first, last, np.zeros(len(rows), dtype=bool))
    by_slot = column_sums(slots.ravel(), np.tile(measures[:2], len(slots)), sets.slot_count)
    leaving = column_sums(status * count + last, measures, len(STATUSES) * count)
    return by_slot, leaving.reshape(3, len(STATUSES), count)


def _event_steps(sample: Sample, labels: Labels, cells: Cells) -> IfEnough:
    sets = RiskSets(cells, late_entry=sample.plan.rows.entry is not None)
    by_slot, (rows, weight, square) = total(sample.map(_sums, Follow(sample, labels), sets))
    rows_at_risk, at_risk = sets.totals(by_slot)[0]
    record = study.EventSteps(labels, at_risk, weight, square, int(has_fractions(sample)))
    events = np.rint(rows[[EVENT, COMPETING]]).astype(np.int64).ravel()
    staying, censored = np.rint([rows_at_risk, rows[CENSORED]]).astype(np.int64)
    return IfEnough(CURVES, record, np.append(events, staying), events, censored)


@dataclass(frozen=True)
class _States:
    """How rows change a person's state, in the sense of `incidence.py`, on given curves."""

    follow: Follow
    ends: Cells
    on_grid: bool
    entering: Floats
    leaving: Floats
    absent: Floats

    @classmethod
    def of(cls, sample: Sample, labels: Labels, ends: Cells, curves: list[Incidence]) -> "_States":
        curves = curves or [Incidence(*np.zeros((4, 0)))]
        entering, leaving, absent = (
            np.concatenate([change(curve) for curve in curves], axis=-1)
            for change in (Incidence.entering, Incidence.leaving, Incidence.absent)
        )
        on_grid = sample.plan.study.km_unit is not None
        return cls(Follow(sample, labels), ends, on_grid, entering, leaving, absent)

    def _spans(self, block: Block) -> tuple[Ints, Ints, Ints, Ints, Floats]:
        """As at event times, and then the shares of the first and last steps that a row misses.

        Within a step those are always a half, so that no error tells anyone's day.
        """
        follow, ends = self.follow, self.ends
        if not self.on_grid:
            spans = _spans(block, follow, RiskSets(ends, follow.enters_late))
            return *spans, np.zeros((2, len(spans[0])))
        curve, entry = follow.curve(block), follow.entry(block)
        final = np.append(last_steps(ends), -1)[curve]
        first = step_of(ends, curve, entry)
        rows = np.flatnonzero(first <= final)
        entry, time, first, final = entry[rows], follow.exit(block)[rows], first[rows], final[rows]
        last = np.minimum(step_of(ends, curve[rows], time), final)
        status = np.where(time > ends.time[last], CENSORED, follow.status(block)[rows])
        late = np.where(entry == ends.time[first], 1, (entry >= 0) / 2)
        early = ((status == CENSORED) & (time < ends.time[last])) / 2
        return rows, first, last, status, np.array([late, early])

    def changes(self, block: Block) -> Floats:
        """The rows' starts and then their ends. Each column is a person, a step, the repeats, the
        change of state, the weight and the status. A person within this chunk is below 0."""
        rows, first, last, status, (late, early) = self._spans(block)
        if block.has(CLUSTER):
            spanning = block.codes(CLUSTER)[rows]
            person = np.where(spanning < 0, -1 - block.local_codes(CLUSTER)[rows], spanning)
            weight, repeats = block.mass[rows], np.ones(len(rows))
        else:
            person = -1 - np.arange(len(rows))
            weight, repeats = block.number("weight")[rows], block.number("freq")[rows]
        start = self.entering[:, first] + late * self.absent[:, first]
        end = self.leaving[status, :, last].T + early * self.absent[:, last]
        return np.hstack(
            [
                [person, first, repeats, *(weight * start), 0 * weight, 0 * status],
                [person, last, repeats, *(weight * end), weight, status],
            ]
        )


def _ends_of(sample: Sample, pooled: tasks.PooledSteps) -> Cells:
    """The site's own grid. The pooled times are those of each step's events."""
    ends = grid_of(sample.plan, len(pooled.labels))
    if not np.array_equal(step_of(ends, pooled.group, pooled.time), np.arange(len(ends))):
        raise BadMessage(_OFF_THE_GRID)
    return ends


def _errors(sample: Sample, pooled: tasks.PooledSteps) -> list[Draft]:
    """They are judged on the same counts as the steps themselves."""
    plan, labels, times = sample.plan, pooled.labels, np.array(sample.plan.study.risk_times)
    ends = _ends_of(sample, pooled) if plan.study.km_unit else pooled.cells
    placed = curves_of(pooled.cells, len(labels), pooled.at_risk, pooled.events, pooled.competing)
    curves = [curve for _, curve in placed]
    states = _States.of(sample, labels, ends, curves)
    parts = list(sample.map(_influence, states))
    spanning = _changes_in_squares(np.hstack([changes for _, changes in parts]), ends)
    squares = sum(part for part, _ in parts) + spanning
    found = [curve.variances(squares[..., within], times) for within, curve in placed]
    of_risk, of_area = (np.concatenate(each) for each in zip(*found, strict=True))
    sets = [_set_products(sample, states, curves)] if has_matched_curves(plan) else []
    if not plan.study.km_unit:
        errors = study.EventErrors(of_risk, of_area)
        return [replace(_event_steps(sample, labels, ends), record=errors), *sets]
    exact = exact_steps(sample, labels, ends)
    so_far = ends.running.forward(exact.counts.moving[EVENT] * 1.0).astype(np.int64)
    by_time = np.concatenate([so_far[within][curve.step_at(times)] for within, curve in placed])

    def coarsened(rows: int, _events: int, _cell: int) -> Reply:
        """Each event adds about its squared weight, so the totals keep no finer part than that."""
        if rows <= 1 or not has_telling_weights(plan):
            return study.GridErrors(of_risk, of_area)
        return study.GridErrors(to_one_part_in(so_far, of_risk), to_one_part_in(by_time, of_area))

    return [_judged(exact, coarsened), *sets]


def _influence(block: Block, states: _States) -> tuple[Floats, Floats]:
    """Changes in the squares for people within this chunk, and the raw changes of the others."""
    changes = states.changes(block)[: 3 + STATE_SIZE]
    is_whole = changes[0] < 0
    return _changes_in_squares(changes[:, is_whole], states.ends), changes[:, ~is_whole]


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


def _changes(block: Block, states: _States) -> Floats:
    """By start or end, then as in `_States.changes`."""
    return np.array(np.split(states.changes(block), 2, axis=1))


def _set_products(
    sample: Sample, states: _States, curves: list[Incidence], at_risk: Floats | None = None
) -> IfEnough:
    """Products of the rows' influences, summed first within each matched set, and not so summed.

    `at_risk` is given with the site's own curves. A row's outcome is then its pseudo-value on
    those, times its weight, from which the center takes the pooled estimate.
    """
    times, parts = np.array(sample.plan.study.risk_times), list(sample.map(_changes, states))
    both = np.concatenate(parts, axis=-1)
    person, weight, status = both[1, 0], both[1, -2], both[1, -1]
    chunk = np.repeat(np.arange(len(parts)), [part.shape[-1] for part in parts])
    sets, set_of = Cells.distinct(chunk * (person < 0), person)
    steps, ends = both[:, 1].astype(np.int64), states.ends
    products = np.zeros((2, 2, len(times), 4, 4))
    events = np.zeros((2, len(times)), dtype=np.int64)
    for at in range(len(times) if len(curves) == 2 else 0):
        time, values = times[at : at + 1], np.zeros((2, 4, len(weight)))
        for arm, curve in enumerate(curves):
            step = int(np.searchsorted(ends.group, arm) + curve.step_at(time)[0])
            has_come = (ends.group[steps] == arm) & (steps <= step)
            state = (both[:, 3 : 3 + STATE_SIZE] * has_come[:, None]).sum(axis=0)
            values[:, arm] = curve.bases(time)[..., 0] @ state
            events[arm, at] = np.count_nonzero(has_come[1] & (status != CENSORED))
            if at_risk is not None:
                own, estimate = weight * (ends.group[steps[1]] == arm), curve.measures(time)
                # A site that has lost most of its people by then says little of that time.
                followed = at_risk[step] / max(own.sum() * (1 - estimate[0, 0]), 1e-300)
                values[:, 2 + arm] = own * min(1, 4 * followed)
                values[:, arm] = own.sum() * values[:, arm] + estimate * values[:, 2 + arm]
        for measure, by_row in enumerate(values):
            by_set = column_sums(set_of, by_row, len(sets))
            products[:, measure, at] = by_set @ by_set.T, by_row @ by_row.T

    def coarsened(rows: int, _events: int, _cell: int) -> Reply:
        sent = to_one_part_in(_PRODUCT_PARTS, products) if rows > 1 else products
        return study.SetProducts(*sent)

    between = np.diff(events, prepend=0).ravel()
    return _piece(SETS, coarsened, between, between, between[:0])

"""A site's part of curves from which risks are read: on the grid of km_unit, or at event times."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from dra_core.errors import BadMessage, DataError
from dra_core.limits import MAX_EVENT_TIMES
from dra_core.maths.arrays import Floats, Ints, Labels, Mask, column_sums
from dra_core.maths.cells import Cells, RunningSums
from dra_core.maths.incidence import STATE_SIZE, Incidence, curves_of, with_times
from dra_core.parts.curves import (
    CENSORED,
    COMPETING,
    EVENT,
    STATUSES,
    EventErrors,
    EventSteps,
    RiskErrors,
    SetProducts,
    grid_of,
    has_matched_curves,
    steps_at,
)
from dra_core.plan.names import is_among
from dra_core.records import replies, tasks
from dra_core.records.parcel import Parcel
from dra_core.records.record import Reply
from dra_core.records.study import CURVES, SETS
from dra_core.values.labels import OTHER, in_order
from dra_site.analyses.life_table import Follow, exact_steps
from dra_site.analyses.model import has_fractions
from dra_site.analyses.risk_sets import RiskSets
from dra_site.analyses.run import SiteRun
from dra_site.cohort.roles import CLUSTER, CURVE
from dra_site.cohort.sample import Block, Sample
from dra_site.parts import Asked, SitePart
from dra_site.release.cuts import Cuts, Spans, every_step, spans_of
from dra_site.release.drafts import Draft, Piece
from dra_site.release.steps import to_one_part_in
from dra_site.release.thresholds import Thresholds
from dra_site.rows.engine import total

_OFF_THE_GRID = "the message asks for curves at each event time, and the run has km_unit"
_VARIANCE_PARTS = 1000  # enough for an error, and too few to tell a weight

_NO_THRESHOLDS = Thresholds(1, 0, 0, 0, 0, judges_curves=False)


def risk_drafts(sample: Sample, task: Parcel, cuts: Cuts | None = None) -> list[Draft]:
    """Under secure sums the spans are those of `cuts`."""
    is_first, times = task[tasks.Ask].describe, task.get(tasks.CurveTimes)
    pooled = task.get(tasks.PooledSteps)
    if not (is_first or times or pooled):
        return []
    sample = _until_first_event(sample)
    if not sample.plan.study.km_unit:
        if pooled:
            return _errors_at_event_times(sample, pooled)
        return [_event_steps(sample, times.labels, times.cells) if times else _event_times(sample)]
    if times:
        raise BadMessage(_OFF_THE_GRID)
    grid = _Grid(sample, pooled.labels if pooled else _levels(sample), cuts)
    return _errors_on_the_grid(sample, grid, pooled) if pooled else _on_the_grid(sample, grid)


def _until_first_event(sample: Sample) -> Sample:
    """A risk is that of having any event, so a person's later rows take no part."""
    if sample.people is None:
        return sample
    people = sample.people
    turns = np.where(sample.events(), people.turn, np.inf)
    return sample.only("until-event", people.turn <= -people.greatest(-turns)[people.person])


def _levels(sample: Sample) -> Labels:
    plan, present = sample.plan, sample.labels(CURVE)
    levels = tuple(in_order(plan.curve_levels or present))
    if not set(present).issubset((*levels, OTHER)):
        problem = f'column "{plan.study.km_var}" has a level that is not 0, 1 or in class_levels'
        raise DataError(sample.table.path, problem, "List it under class_vars.")
    if len(levels) * plan.study.grid_steps > MAX_EVENT_TIMES:
        problem = f"the curves have over {MAX_EVENT_TIMES:,} steps, the limit"
        raise DataError(sample.table.path, problem, "Raise km_unit.")
    return levels


class _Grid:
    """The site's sums on the run's grid, and the pieces that leave on the spans chosen there."""

    def __init__(self, sample: Sample, levels: Labels, cuts: Cuts | None) -> None:
        self._plan, self._cuts = sample.plan, cuts
        self.exact = exact_steps(sample, levels, grid_of(sample.plan))
        self._asked = steps_at(self.exact.grid, sample.plan.study.risk_times)
        self._counted = self.exact.counts if cuts else None

    def _spans(self, least: Thresholds) -> Spans | None:
        if self._cuts and self._cuts.is_agreed:
            return self._cuts.spans
        exact = self.exact
        spans = spans_of(self._plan, exact.counts, least)
        # Until the network's counts are known, all the sites can share only the grid itself.
        is_merged = spans and (spans.is_folded.any() or not spans.is_end.all())
        return None if self._cuts and is_merged else spans

    def piece(self, name: str, make: Callable[[Spans, Thresholds, bool], Reply | None]) -> Piece:
        """Until the gate gives it thresholds, it is not sound, and so cannot leave."""
        whole, none = every_step(self.exact.counts), np.zeros(0, dtype=np.int64)
        record = make(whole, _NO_THRESHOLDS, False)
        assert record
        held = Piece(name, record, none, none, none, is_sound=False, spans=whole)

        def coarsened(least: Thresholds, known_weights: bool) -> Piece:
            if not (spans := self._spans(least)) or not (
                coarse := make(spans, least, known_weights)
            ):
                return held
            rows = np.rint(spans.added(self.exact.counts.moving)).astype(np.int64)
            return Piece(name, coarse, rows.ravel(), none, none, spans=spans)

        return replace(held, coarsen=coarsened, steps=self._counted)

    def is_cut_at_risk_times(self, spans: Spans) -> Mask:
        """By curve and time. Otherwise a total up to that time would set a few events apart."""
        return np.asarray(spans.is_end[EVENT][:, self._asked])

    def piece_of_sets(self, products: Floats) -> Piece:
        def make(spans: Spans, least: Thresholds, _: bool) -> Reply | None:
            is_cut = self.is_cut_at_risk_times(spans)
            is_told = self._asked <= spans.last
            if not is_cut[:, is_told].all():
                return None
            return SetProducts(*_coarse(products * is_told[:, None, None], least))

        return self.piece(SETS, make)


def _coarse(variances: Floats, least: Thresholds) -> Floats:
    return to_one_part_in(_VARIANCE_PARTS, variances) if least.group > 1 else variances


def _on_the_grid(sample: Sample, grid: _Grid) -> list[Draft]:
    drafts: list[Draft] = [grid.piece(CURVES, grid.exact.coarsened)]
    if has_matched_curves(sample.plan):
        levels, found = grid.exact.levels, _event_times(sample)
        cells = with_times(levels, found.labels, found.cells, sample.plan.study.risk_times)
        own = _sums_at(sample, levels, cells)[0]
        placed = curves_of(cells, len(levels), own.at_risk, *own.weight[[EVENT, COMPETING]])
        curves = [curve for _, curve in placed]
        states = _States.of(sample, levels, cells, curves)
        drafts.append(grid.piece_of_sets(_set_products(sample, states, curves, own.at_risk)))
    return drafts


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
    """Rows, weights and people by slot; and rows, weights and squares, by status and last step."""
    rows, first, last, status = _spans(block, follow, sets)
    count = len(sets.cells)
    measures = np.array([np.ones(len(block)), block.mass, block.mass * block.number("weight")])
    measures = measures[:, rows]
    slots = sets.slots(first, last, np.zeros(len(rows), dtype=bool))
    sizes = np.vstack([measures[:2], block.number("freq")[rows]])
    by_slot = column_sums(slots.ravel(), np.tile(sizes, len(slots)), sets.slot_count)
    leaving = column_sums(status * count + last, measures, len(STATUSES) * count)
    return by_slot, leaving.reshape(3, len(STATUSES), count)


def _sums_at(sample: Sample, labels: Labels, cells: Cells) -> tuple[EventSteps, Ints]:
    """With the rows behind them."""
    sets = RiskSets(cells, late_entry=sample.plan.rows.entry is not None)
    by_slot, (rows, weight, square) = total(sample.map(_sums, Follow(sample, labels), sets))
    rows_at_risk, at_risk, people = sets.totals(by_slot)[0]
    fractional, people = int(has_fractions(sample)), np.rint(people).astype(np.int64)
    record = EventSteps(labels, at_risk, weight, square, fractional, people)
    return record, np.rint(np.append(rows, rows_at_risk)).astype(np.int64)


def _event_steps(sample: Sample, labels: Labels, cells: Cells) -> Piece:
    record, rows = _sums_at(sample, labels, cells)
    return Piece(CURVES, record, rows, rows[:0], rows[:0])


@dataclass(frozen=True)
class _States:
    """How rows change a person's state, in the sense of `incidence.py`, on given curves."""

    follow: Follow
    ends: Cells
    snaps: bool  # whether the times only stand for the moments since the one before
    entering: Floats
    leaving: Floats

    @classmethod
    def of(
        cls,
        sample: Sample,
        labels: Labels,
        ends: Cells,
        curves: list[Incidence],
        snaps: bool = False,
    ) -> "_States":
        curves = curves or [Incidence(*np.zeros((4, 0)))]
        entering, leaving = (
            np.concatenate([change(curve) for curve in curves], axis=-1)
            for change in (Incidence.entering, Incidence.leaving)
        )
        return cls(Follow(sample, labels), ends, snaps, entering, leaving)

    def _spans(self, block: Block) -> tuple[Ints, Ints, Ints, Ints]:
        follow, ends = self.follow, self.ends
        if not self.snaps:
            return _spans(block, follow, RiskSets(ends, follow.enters_late))
        curve, time = follow.curve(block), follow.exit(block)
        first, final = ends.up_to(curve, follow.entry(block)), ends.before(curve + 1) - 1
        last = np.maximum(ends.up_to(curve, np.nextafter(time, -np.inf)), first)
        status = np.where(last > final, CENSORED, follow.status(block))
        rows = np.flatnonzero(first <= final)
        return rows, first[rows], np.minimum(last, final)[rows], status[rows]

    def changes(self, block: Block) -> Floats:
        """The rows' starts and then their ends. Each column is a person, a step, the repeats, the
        change of state and the weight. A person within this chunk is below 0."""
        rows, first, last, status = self._spans(block)
        if block.has(CLUSTER):
            spanning = block.codes(CLUSTER)[rows]
            person = np.where(spanning < 0, -1 - block.local_codes(CLUSTER)[rows], spanning)
            weight, repeats = block.mass[rows], np.ones(len(rows))
        else:
            person = -1 - np.arange(len(rows))
            weight, repeats = block.number("weight")[rows], block.number("freq")[rows]
        start = self.entering[:, first]
        end = self.leaving[status, :, last].T
        return np.hstack(
            [
                [person, first, repeats, *(weight * start), 0 * weight],
                [person, last, repeats, *(weight * end), weight],
            ]
        )


def _errors(
    sample: Sample, pooled: tasks.PooledSteps
) -> tuple[list[Floats], Floats, Floats | None]:
    """Each curve's variance at every step, its area's at risk_times, and any sets' products."""
    plan, labels, ends = sample.plan, pooled.labels, pooled.cells
    placed = curves_of(ends, len(labels), pooled.at_risk, pooled.events, pooled.competing)
    curves, times = [curve for _, curve in placed], np.array(plan.study.risk_times)
    states = _States.of(sample, labels, ends, curves, snaps=bool(plan.study.km_unit))
    parts = list(sample.map(_influence, states))
    spanning = _changes_in_squares(np.hstack([changes for _, changes in parts]), ends)
    squares = sum(part for part, _ in parts) + spanning
    of_risk, of_area = zip(*(c.variances(squares[..., at], times) for at, c in placed), strict=True)
    products = _set_products(sample, states, curves) if has_matched_curves(plan) else None
    return list(of_risk), np.array(of_area), products


def _errors_at_event_times(sample: Sample, pooled: tasks.PooledSteps) -> list[Draft]:
    of_risk, of_area, products = _errors(sample, pooled)
    piece = _event_steps(sample, pooled.labels, pooled.cells)
    errors = replace(piece, record=EventErrors(np.concatenate(of_risk), of_area.ravel()))
    if products is None:
        return [errors]
    return [errors, replace(piece, name=SETS, record=SetProducts(*products))]


def _errors_on_the_grid(sample: Sample, grid: _Grid, pooled: tasks.PooledSteps) -> list[Draft]:
    of_risk, of_area, products = _errors(sample, pooled)
    times, curves = np.array(sample.plan.study.risk_times), np.arange(len(pooled.labels))
    steps = [pooled.cells.up_to(curve + 0 * times, times * (1 + 1e-12)) - 1 for curve in curves]
    variances = np.array([np.concatenate(of_risk)[steps], of_area])

    def make(spans: Spans, least: Thresholds, _: bool) -> Reply:
        is_cut = grid.is_cut_at_risk_times(spans)
        return RiskErrors(_coarse(variances * is_cut, least), (~is_cut).astype(np.int64))

    errors = grid.piece(CURVES, make)
    return [errors] if products is None else [errors, grid.piece_of_sets(products)]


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
) -> Floats:
    """Products of the rows' influences, summed first within each matched set, and not so summed.

    `at_risk` is given with the site's own curves. A row's outcome is then its pseudo-value on
    those, times its weight, from which the center takes the pooled estimate.
    """
    times, parts = np.array(sample.plan.study.risk_times), list(sample.map(_changes, states))
    both = np.concatenate(parts, axis=-1)
    person, weight = both[1, 0], both[1, -1]
    chunk = np.repeat(np.arange(len(parts)), [part.shape[-1] for part in parts])
    sets, set_of = Cells.distinct(chunk * (person < 0), person)
    steps, ends = both[:, 1].astype(np.int64), states.ends
    products = np.zeros((2, 2, len(times), 4, 4))
    for at in range(len(times) if len(curves) == 2 else 0):
        time, values = times[at : at + 1], np.zeros((2, 4, len(weight)))
        for arm, curve in enumerate(curves):
            step = int(np.searchsorted(ends.group, arm) + curve.step_at(time)[0])
            has_come = (ends.group[steps] == arm) & (steps <= step)
            state = (both[:, 3 : 3 + STATE_SIZE] * has_come[:, None]).sum(axis=0)
            values[:, arm] = curve.bases(time)[..., 0] @ state
            if at_risk is not None:
                own, estimate = weight * (ends.group[steps[1]] == arm), curve.measures(time)
                # A site that has lost most of its people by then says little of that time.
                followed = at_risk[step] / max(own.sum() * (1 - estimate[0, 0]), 1e-300)
                values[:, 2 + arm] = own * min(1, 4 * followed)
                values[:, arm] = own.sum() * values[:, arm] + estimate * values[:, 2 + arm]
        for measure, by_row in enumerate(values):
            by_set = column_sums(set_of, by_row, len(sets))
            products[:, measure, at] = by_set @ by_set.T, by_row @ by_row.T
    return products


class SiteCurves(SitePart):
    def pieces(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        awaits_levels = is_among(run.plan.study.km_var or "", run.plan.levels_to_fit)
        return () if awaits_levels else self.later(run, asked)

    def later(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        return risk_drafts(run.described, asked.task, asked.cuts)


PART = SiteCurves()

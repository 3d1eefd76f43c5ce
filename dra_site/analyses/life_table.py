"""A site's sums for each step of its curves, on any rising ends for each curve."""

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Labels, column_sums, positions, sum_by
from dra_core.maths.cells import Cells, round_up
from dra_core.plan import Plan
from dra_core.records.life_table import last_steps, step_of, widths
from dra_core.records.study import CENSORED, COMPETING, ENTERED, EVENT, MOVES
from dra_site.analyses.model import has_fractions
from dra_site.release.steps import ExactSteps, StepCounts
from dra_site.rows.roles import CURVE, STATUS
from dra_site.rows.sample import Block, Sample


def _snapped(time: Floats, unit: float) -> Floats:
    """A time within rounding of a multiple of the unit is that multiple."""
    multiple = round_up(time, unit)
    return np.where(multiple - time <= 1e-7 * np.abs(time), multiple, time)


class Follow:
    """The reader of each row's curve, times and status."""

    def __init__(self, sample: Sample, levels: Labels) -> None:
        plan = sample.plan
        self._curve_of = np.append(positions(sample.labels(CURVE), levels), -1)
        competes = [label in plan.model.competing_values for label in sample.labels(STATUS)]
        self._meaning = np.where(np.array(competes, dtype=bool), COMPETING, CENSORED)
        self._unit = plan.study.km_unit
        # Where few leave at the time 0, they join the next step.
        self._earliest = 1e-9 * plan.study.ends[0] if plan.study.ends else 0.0
        self.enters_late = plan.rows.entry is not None
        self._horizon = plan.rows.max_time if plan.study.km_unit else None

    def curve(self, block: Block) -> Ints:
        """-1 for a missing km_var."""
        return np.asarray(self._curve_of[block.codes(CURVE)])

    def status(self, block: Block) -> Ints:
        return np.where(block.event, EVENT, self._meaning[block.codes(STATUS)])

    def entry(self, block: Block) -> Floats:
        return self._time(block, "entry") if self.enters_late else np.full(len(block), -1.0)

    def exit(self, block: Block) -> Floats:
        """Those who reach max_time stay for good. It is nobody's own day, and the curves end."""
        time = np.maximum(self._time(block, "response"), self._earliest)
        if self._horizon is None:
            return time
        reaches = (block.number("response") >= self._horizon) & (self.status(block) == CENSORED)
        return np.where(reaches, np.finfo(float).max, time)

    def _time(self, block: Block, role: str) -> Floats:
        return _snapped(block.number(role), self._unit) if self._unit else block.number(role)


def has_telling_weights(plan: Plan) -> bool:
    """Those of matching only tell a set's size."""
    return bool(plan.rows.weight or (plan.score and not plan.design.match))


def _by_step(moves: Floats, ends: Cells) -> Floats:
    """Each column of `moves` is a curve, a time, a weight, the repeats, a move and a row count.

    The sums are by measure, move and place. After the steps, each curve has a place for later.
    """
    curve, move = moves[[0, 4]].astype(np.int64)
    time, weight, repeats, rows = moves[[1, 2, 3, 5]]
    step, last = step_of(ends, curve, time), last_steps(ends)
    place = np.where(step > last[curve], len(ends) + curve, step)
    step = np.minimum(step, last[curve])
    early = np.maximum(ends.time[step] - time, 0)
    share, is_at_end = 1 - early / np.maximum(widths(ends)[step], 1e-300), early == 0
    mass, places = rows * repeats * weight, len(ends) + len(last)
    measures = [rows, rows * is_at_end, mass, mass * weight, mass * is_at_end, mass * share]
    measures.append(rows * repeats)
    sums = [sum_by(move * places + place, each, len(MOVES) * places) for each in measures]
    return np.reshape(sums, (len(measures), len(MOVES), places))


def _netted(moves: Floats) -> Floats:
    """A row that starts where a like one is censored carries it on, so neither is a move."""
    ordered = moves[:, np.lexsort(moves[:4])]
    is_new = np.ones(ordered.shape[1], dtype=bool)
    is_new[1:] = (ordered[:4, 1:] != ordered[:4, :-1]).any(axis=0)
    entering = np.where(ordered[4] == ENTERED, ordered[5], -ordered[5])
    net = sum_by(np.cumsum(is_new) - 1, entering, int(is_new.sum()))
    netted = np.vstack([ordered[:4, is_new], np.where(net > 0, ENTERED, CENSORED), np.abs(net)])
    return netted[:, net != 0]


def _sums(block: Block, follow: Follow, ends: Cells) -> tuple[Floats, Floats]:
    """This chunk's sums, and the moves that another chunk's may yet cancel."""
    curve, status = follow.curve(block), follow.status(block)
    sizes = (block.number("weight"), block.number("freq"))
    moves = np.array([curve, follow.exit(block), *sizes, status, np.ones(len(block))])
    moves = moves.compress(curve >= 0, axis=1)
    if not follow.enters_late:
        return _by_step(moves, ends), moves[:, :0].copy()
    entries, is_censored = moves.copy(), moves[4] == CENSORED
    entries[1], entries[4] = follow.entry(block)[curve >= 0], ENTERED
    loose = np.hstack([moves[:, is_censored], entries[:, entries[1] >= 0]])
    return _by_step(moves[:, ~is_censored], ends), _netted(loose)


def exact_steps(sample: Sample, levels: Labels, ends: Cells) -> ExactSteps:
    sums, loose = _by_step(np.zeros((6, 0)), ends), []
    for part, moves in sample.map(_sums, Follow(sample, levels), ends):
        sums += part
        loose.append(moves)
    sums += _by_step(_netted(np.hstack(loose)), ends)
    within, later = sums[..., : len(ends)], sums[..., len(ends) :]

    def staying(measure: int) -> Floats:
        net, net_later = (
            x[measure, :ENTERED].sum(0) - x[measure, ENTERED] for x in (within, later)
        )
        return np.asarray(ends.running.backward(net) - net + net_later[ends.group])

    rows, rows_at_end, weight, square, at_end, elapsed, _ = within
    to_come = ends.running.backward(rows[EVENT]) - rows[EVENT] + later[0, EVENT, ends.group]
    counted = (rows, rows_at_end, staying(0), to_come)
    counts = StepCounts(*(np.rint(x).astype(np.int64) for x in counted))
    square = square[:ENTERED].copy()
    square[CENSORED, last_steps(ends)] += later[3, :ENTERED].sum(axis=0)
    curves = np.append(ends.group, np.arange(len(levels)))
    mass, mass_square, people = column_sums(curves, sums[[2, 3, 6], :ENTERED].sum(1), len(levels))
    is_telling = has_telling_weights(sample.plan) & ((mass != people) | (mass_square != people))
    stayers = np.maximum(staying(2), 0) * (counts.staying > 0)
    fractional, mean = has_fractions(sample), is_telling * mass / np.maximum(people, 1)
    plan = sample.plan
    has_exact_time = bool(plan.exposure) and not has_telling_weights(plan)
    ends_follow_up = (plan.rows.max_time or np.inf) <= ends.time.max(initial=0)
    of_steps = (stayers, weight, square, at_end, elapsed)
    return ExactSteps(
        levels, ends, counts, *of_steps, fractional, mean, has_exact_time, ends_follow_up
    )

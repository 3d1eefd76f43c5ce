"""A site's sums for each step of its curves."""

import math

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Labels, positions, sum_by
from dra_core.maths.cells import round_up
from dra_core.parts.curves import CENSORED, COMPETING, ENTERED, EVENT, MOVES
from dra_core.plan import Plan
from dra_site.analyses.model import has_fractions
from dra_site.cohort.roles import CURVE, STATUS
from dra_site.cohort.sample import Block, Sample
from dra_site.release.steps import ExactSteps, Moves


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
        time = self._time(block, "response")
        if self._horizon is None:
            return time
        reaches = (block.number("response") >= self._horizon) & (self.status(block) == CENSORED)
        return np.where(reaches, np.finfo(float).max, time)

    def _time(self, block: Block, role: str) -> Floats:
        return _snapped(block.number(role), self._unit) if self._unit else block.number(role)


def has_telling_weights(plan: Plan) -> bool:
    """Those of matching only tell a set's size."""
    return bool(plan.rows.weight or (plan.score and not plan.design.match))


def _by_step(moves: Floats, grid: Floats, curves: int) -> Floats:
    """Each column of `moves` is a curve, a time, a weight, the repeats, a move and a row count.

    The sums are the fields of `Moves`.
    """
    curve, move = moves[[0, 4]].astype(np.int64)
    time, weight, repeats, rows = moves[[1, 2, 3, 5]]
    step, shape = np.searchsorted(grid, time), (len(MOVES), curves, len(grid) + 1)
    is_at_end, people = time == np.append(grid, -1)[step], rows * repeats
    mass, place = people * weight, np.ravel_multi_index((move, curve, step), shape)
    measures = [each for size in (rows, people, mass) for each in (size, size * is_at_end)]
    measures += [mass * weight, mass * np.minimum(time, grid[-1])]
    return np.reshape([sum_by(place, each, math.prod(shape)) for each in measures], (-1, *shape))


def _netted(moves: Floats) -> Floats:
    """A row that starts where a like one is censored carries it on, so neither is a move."""
    ordered = moves[:, np.lexsort(moves[:4])]
    is_new = np.ones(ordered.shape[1], dtype=bool)
    is_new[1:] = (ordered[:4, 1:] != ordered[:4, :-1]).any(axis=0)
    entering = np.where(ordered[4] == ENTERED, ordered[5], -ordered[5])
    net = sum_by(np.cumsum(is_new) - 1, entering, int(is_new.sum()))
    netted = np.vstack([ordered[:4, is_new], np.where(net > 0, ENTERED, CENSORED), np.abs(net)])
    return netted[:, net != 0]


def _sums(block: Block, follow: Follow, grid: Floats, curves: int) -> tuple[Floats, Floats]:
    """This chunk's sums, and the moves that another chunk's may yet cancel."""
    curve, status = follow.curve(block), follow.status(block)
    sizes = (block.number("weight"), block.number("freq"))
    moves = np.array([curve, follow.exit(block), *sizes, status, np.ones(len(block))])
    moves = moves.compress(curve >= 0, axis=1)
    if not follow.enters_late:
        return _by_step(moves, grid, curves), moves[:, :0].copy()
    entries, is_censored = moves.copy(), moves[4] == CENSORED
    entries[1], entries[4] = follow.entry(block)[curve >= 0], ENTERED
    loose = np.hstack([moves[:, is_censored], entries[:, entries[1] >= 0]])
    return _by_step(moves[:, ~is_censored], grid, curves), _netted(loose)


def _is_continuous(block: Block, tick: float) -> bool:
    times = (block.number(role) / tick for role in ("response", "entry") if block.has(role))
    return any((np.abs(ticks - np.rint(ticks)) > 1e-6).any() for ticks in times)


def exact_steps(sample: Sample, levels: Labels, grid: Floats) -> ExactSteps:
    plan, curves = sample.plan, len(levels)
    parts, loose = zip(*sample.map(_sums, Follow(sample, levels), grid, curves), strict=True)
    return ExactSteps(
        levels,
        grid,
        Moves(*sum(parts, _by_step(_netted(np.hstack(loose)), grid, curves))),
        fractional=has_fractions(sample),
        continuous=any(sample.map(_is_continuous, plan.rows.time_unit or 1)),
        has_telling_weights=has_telling_weights(plan),
        ends_follow_up=(plan.rows.max_time or np.inf) <= grid[-1],
    )

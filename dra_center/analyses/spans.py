"""A curve from the sites' spans, and how far it may lie from the curve at the exact times.

Each span's people are spread over its moments, by the flattest density that has their mean time.
The curve is then worked out as if those moments were the event times.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Mask, run_starts
from dra_core.maths.incidence import Incidence
from dra_core.parts.curves import (
    CENSORED,
    COMPETING,
    ENTERED,
    EVENT,
    MOVES,
    CurveSpans,
    counted_steps,
    drawn_times,
    grid_of,
)
from dra_core.plan import Plan

_MOST_IN_A_STEP, _MOST_MOMENTS = 64, 20_000
_STEEPEST = 500.0  # a density's change across its span, as a logarithm
# How far the true density may stray from the one that is taken, in standard deviations of what
# depends on it: without a mean time, and with one. It is for a span that begins at time 0, where a
# hazard can have any shape, and falls with the square of a span's width over its end.
_STRAYING = np.array([1.5, 0.4])
_CHANCE = 2.5  # standard deviations of what the order within spans can do

_MOST_JUDGED = 100


@dataclass(frozen=True)
class Instants:
    """The times at which people are taken to move: each whole day, or evenly spaced points."""

    time: Floats
    step: Ints
    length: Floats  # of the stretch for which each stands
    is_end: Mask  # of its step
    tied: Floats  # the share of those who come or go there that do so after its events

    @classmethod
    def of(cls, grid: Floats, tick: float | None) -> "Instants":
        """`tick` is the unit of which every time is a multiple, if there is one."""
        most = int(np.clip(_MOST_MOMENTS // len(grid), 1, _MOST_IN_A_STEP))
        parts = [np.array([[0.0], [0], [tick or 0], [1]])]
        for step, (start, end) in enumerate(itertools.pairwise(grid), 1):
            if tick and end - start <= most * tick:
                ticks = np.arange(*np.floor(np.array([start, end]) / tick + 1e-9) + 1)
                time, length, tied = np.minimum(ticks * tick, end), tick, 1.0
            else:
                length = (end - start) / most
                time, tied = (
                    start + length * (np.arange(most) + 0.5),
                    (1 + (tick or 0) / length) / 2,
                )
            parts.append(np.array(np.broadcast_arrays(time, step, length, tied)))
            if not len(time) or time[-1] < end * (1 - 1e-12):
                parts.append(np.array([[end], [step], [0], [1]]))
        times, steps, lengths, ties = np.hstack(parts)
        is_end = np.diff(steps, append=np.inf) > 0
        times[is_end] = grid
        return cls(times, steps.astype(np.int64), lengths, is_end, ties)


class _Spread:
    """One move of one curve in one reply, with each span's people spread over its moments."""

    def __init__(self, sums: CurveSpans, move: int, curve: int, grid: Floats, at: Instants) -> None:
        ends = np.flatnonzero(sums.is_end[move, curve])
        self.move, self._span = move, np.searchsorted(ends, at.step)
        self._firsts = run_starts(self._span)
        weight, square, at_end, timed, elapsed = (
            each[move, curve, ends]
            for each in (sums.weight, sums.weight_square, sums.at_end, sums.timed, sums.elapsed)
        )
        width = np.diff(grid[ends], prepend=0)
        self._share = 1 - _ratio(grid[ends][self._span] - at.time, width[self._span])
        is_last = np.diff(self._span, append=len(ends)) > 0
        # Those at a span's very end are told apart, if there are enough of them.
        length = np.where(is_last & (at_end > 0)[self._span], 0, at.length) + 1e-12 * is_last
        flat = length / self._by_span(length)[self._span]
        self._densities = np.array([flat, self._tilted(flat, _ratio(elapsed, timed))])
        self._weights = np.array([np.maximum(weight - at_end - timed, 0), timed])
        self._each = _ratio(square, weight)
        self._straying = _STRAYING[:, None] * _ratio(width, grid[ends]) ** 2
        self.weight = (self._weights[:, self._span] * self._densities).sum(axis=0)
        self.guessed = self.weight.copy()
        self.weight[is_last] += at_end
        self.square = self.weight * self._each[self._span]

    def _by_span(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._firsts, axis=-1)

    def _tilted(self, flat: Floats, mean: Floats) -> Floats:
        """By bisection on the slope of the density's logarithm."""
        slope, reach = np.zeros(len(mean)), np.arcsinh(_STEEPEST)
        for _ in range(24):
            steep = np.sinh(slope)[self._span]
            density = flat * np.exp(steep * self._share - np.maximum(steep, 0))
            density /= self._by_span(density)[self._span]
            reach /= 2
            slope += reach * np.sign(mean - self._by_span(density * self._share))
        return density

    def doubts(self, influence: Floats) -> Floats:
        """For each row of `influence`: its variance by chance, and its bias by shape."""
        found = np.zeros((2, len(influence)))
        for is_timed, density in enumerate(self._densities):
            rest, share = (
                each - self._by_span(density * each)[..., self._span]
                for each in (influence, self._share)
            )
            variance = self._by_span(density * rest**2)
            if is_timed:  # the mean time settles all that is linear in it
                along = self._by_span(density * rest * share)
                variance -= _ratio(along**2, self._by_span(density * share**2))
            variance, weight = np.maximum(variance, 0), self._weights[is_timed]
            found[0] += variance @ (weight * self._each)
            found[1] += np.sqrt(variance) @ (weight * self._straying[is_timed])
        return found


def _ratio(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros(np.shape(part)), where=whole > 0)


class SpreadCurve:
    """One curve of the network. `parts` are the replies that have it, each with its place there."""

    def __init__(self, plan: Plan, parts: Sequence[tuple[CurveSpans, int]]) -> None:
        grid = grid_of(plan)
        last = min(np.flatnonzero(sums.is_end[EVENT, curve])[-1] for sums, curve in parts)
        is_continuous = any(sums.continuous for sums, _ in parts)
        at = Instants.of(grid, None if is_continuous else plan.rows.time_unit or 1)
        self._spreads = [
            _Spread(sums, move, curve, grid, _up_to(at, sums, curve))
            for sums, curve in parts
            for move in MOVES
            if sums.weight[move, curve].any()
        ]
        self._size, count = len(at.time), int(np.count_nonzero(at.step <= last))
        weight, square, guessed = np.zeros((3, len(MOVES), self._size))
        for spread in self._spreads:
            weight[spread.move, : len(spread.weight)] += spread.weight
            square[spread.move, : len(spread.weight)] += spread.square
            guessed[spread.move, : len(spread.weight)] += spread.guessed
        staying, staying_square = np.sum([sums.staying[:, c] for sums, c in parts], axis=0)
        net = weight[:ENTERED].sum(axis=0) - weight[ENTERED]
        at_risk = staying + net[::-1].cumsum()[::-1]
        # As it is shown: of those who move at a step's very end, only the ones who were told apart.
        self.followed = (at_risk - guessed[:ENTERED].sum(axis=0) + guessed[ENTERED]).clip(0)[:count]
        at_risk -= (1 - at.tied) * (weight[CENSORED] - weight[ENTERED])
        at_risk = np.maximum(at_risk, weight[EVENT] + weight[COMPETING])
        at_risk[at_risk < 1e-9 * at_risk.max()] = 0
        square[CENSORED, count - 1] += staying_square + square[:ENTERED, count:].sum()
        self.weight_square = square[:ENTERED, :count]
        sums = (at.time, at_risk, weight[EVENT], weight[COMPETING])
        self.incidence = Incidence(*(each[:count] for each in sums))
        self.ends = np.flatnonzero(at.is_end[:count])  # the moment of each step's end
        # Under masks every site has said the same of the network.
        self.folded = np.sum([sums.folded[:, c] / sums.is_end.max() for sums, c in parts], axis=0)
        counted = [counted_steps(sums.is_end > 0, sums.folded > 0)[curve] for sums, curve in parts]
        people = np.sum([sums.at_risk[curve] for sums, curve in parts], axis=0)
        is_drawn = np.isin(grid, drawn_times(plan))
        known = np.flatnonzero((np.all(counted, axis=0) & is_drawn)[: last + 1])
        self.people = {float(grid[step]): int(people[step]) for step in known}
        self._mean_weight = _ratio(self.weight_square.sum(), staying + weight[:ENTERED].sum())
        cuts = np.array([sums.is_end[EVENT, curve] > 0 for sums, curve in parts])[:, : last + 1]
        self._is_shared, self._is_cut = (
            is_drawn[: last + 1] & x for x in (cuts.all(0), cuts.any(0))
        )

    def drawn(self, is_close: Callable[[Floats, Ints], Mask]) -> Ints:
        """Where every site's events are cut, or one site's are and the rest matter little."""
        mixed = np.flatnonzero(self._is_cut & ~self._is_shared)
        mixed = mixed[:: 1 + len(mixed) // _MOST_JUDGED]
        doubts = self.doubts(self.incidence.time[self.ends[mixed]])[0]
        is_drawn = self._is_shared.copy()
        is_drawn[mixed] = is_close(doubts, self.ends[mixed])
        return self.ends[is_drawn]

    def doubts(self, times: Floats) -> Floats:
        """How far the risk and its area, at each time, may lie from those at the exact times."""
        curve = self.incidence
        has_come = np.arange(len(curve.time)) <= curve.step_at(times)[:, None]
        changes = np.array([*curve.leaving(), curve.entering()])
        influence = np.einsum("msj,xst->mxtj", changes, curve.bases(times)) * has_come
        influence[ENTERED] = np.pad(influence[ENTERED, ..., 1:], ((0, 0), (0, 0), (0, 1)))
        influence = influence.reshape(len(MOVES), 2 * len(times), len(curve.time))
        padded = np.pad(influence, ((0, 0), (0, 0), (0, self._size - len(curve.time))))
        found = np.zeros((2, 2 * len(times)))
        for spread in self._spreads:
            found += spread.doubts(padded[spread.move, :, : len(spread.weight)])
        # Those who were folded are taken to be half as many as they could be, at an average time.
        moved = np.abs(influence[[CENSORED, EVENT, CENSORED, ENTERED]]).mean(axis=-1)
        found[1] += self._mean_weight * (self.folded / 2) @ moved
        return np.asarray(np.hypot(_CHANCE * np.sqrt(found[0]), found[1])).reshape(2, len(times))


def _up_to(at: Instants, sums: CurveSpans, curve: int) -> Instants:
    """Those within a reply's spans."""
    count = np.count_nonzero(at.step <= np.flatnonzero(sums.is_end[EVENT, curve])[-1])
    return Instants(*(each[:count] for each in astuple(at)))

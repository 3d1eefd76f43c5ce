"""Where the spans of a run's curves end, so that none holds too few people.

Each move of each curve has its own, so a rare competing event does not coarsen the events. A span
is cut at risk_times and then halved, while both sides have enough. One that grew until it had
enough would end on an event's day. Under secure sums the counts are the network's.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Mask
from dra_core.parts.curves import CENSORED, COMPETING, ENTERED, EVENT, MOVES, grid_of, steps_at
from dra_core.plan import Plan
from dra_site.release.thresholds import Thresholds, few

# Where a span is cut, in order of preference, as shares of its length.
_SHARES = (1 / 2, 1 / 4, 3 / 4, 1 / 8, 7 / 8, 1 / 16, 15 / 16)


@dataclass(frozen=True)
class StepCounts:
    """The rows behind each step's sums, by curve and step. They add across sites."""

    moving: Ints  # by move, too
    at_end: Ints  # those of them who move at the step's very end
    staying: Ints  # still followed after it
    events_later: Ints  # even beyond the last step

    @property
    def flat(self) -> Ints:
        return np.concatenate([*self.moving, *self.at_end, self.staying, self.events_later]).ravel()

    @classmethod
    def of_flat(cls, flat: Ints, steps: int) -> "StepCounts":
        parts = flat.reshape(2 * len(MOVES) + 2, -1, steps)
        return cls(parts[: len(MOVES)], parts[len(MOVES) : -2], *parts[-2:])


@dataclass(frozen=True)
class Spans:
    """The spans of a run's curves, on its own grid, and the counts that chose them."""

    is_end: Mask  # by move, curve and step
    is_folded: Mask  # by move and curve: all its people together are too few
    counts: StepCounts

    @property
    def last(self) -> int:
        """The step after which nothing is told."""
        return int(np.flatnonzero(self.is_end.any(axis=(0, 1)))[-1]) if self.is_end.size else 0

    def added(self, by_step: Floats | Ints) -> Floats:
        """Each span's total, in its last step. A few competing events count as censoring."""
        by_step = by_step.astype(np.float64)
        by_step[CENSORED] += by_step[COMPETING] * self.is_folded[COMPETING, :, None]
        by_step[self.is_folded] = 0
        by_step[..., self.last + 1 :] = 0
        ends = np.flatnonzero(self.is_end)
        totals = np.zeros(by_step.size)
        totals[ends] = np.add.reduceat(by_step.ravel(), np.append(0, ends + 1)[:-1])
        return totals.reshape(by_step.shape)


@dataclass(frozen=True)
class Cuts:
    """Under secure sums: the spans that follow from the network's counts."""

    is_agreed: bool = False
    spans: Spans | None = None  # None, once agreed, if no span will do


def least_by_move(least: Thresholds) -> Ints:
    events = max(least.group, least.events) if least.judges_curves else 1
    return np.array([least.cell, events, events, least.cell])


def every_step(counts: StepCounts) -> Spans:
    shape = counts.moving.shape
    return Spans(np.ones(shape, dtype=bool), np.zeros(shape[:2], dtype=bool), counts)


class _Cutter:
    """The chooser of one move's spans. A place is an index into the times that were counted."""

    def __init__(self, times: Floats, moving: Ints, least: int, earlier: Ints) -> None:
        self._times, self._least, self._earlier = times, least, earlier
        self._so_far = np.append(np.cumsum(moving), 0)  # the place -1 is before the time 0

    def _between(self, one: int, other: int) -> int:
        return int(abs(self._so_far[one] - self._so_far[other]))

    def _may_cut(self, start: int, at: int, end: int) -> bool:
        """Less a period's events, a span must not leave a thin one either."""
        sides = [start, end]
        if at not in self._earlier:
            sides += self._earlier[self._earlier < at][-1:].tolist()
            sides += self._earlier[self._earlier > at][:1].tolist()
        return not few((self._between(side, at) for side in sides), self._least)

    def _choices(self, start: int, end: int, inside: Ints) -> Iterator[int]:
        later = inside[inside > 0]
        low, high = self._times[max(start, 0)], self._times[end]
        for share in _SHARES if len(later) else ():
            at = int(later[np.abs(self._times[later] - low - share * (high - low)).argmin()])
            # An empty side would close in on the first or the last person's step.
            if share == 1 / 2 or (self._between(start, at) and self._between(at, end)):
                yield at
        yield from inside[inside == 0].tolist()

    def ends(self, start: int, end: int, asked: Ints, grid: Ints) -> Iterator[int]:
        asked, grid = (each[(start < each) & (each < end)] for each in (asked, grid))
        if not (len(self._earlier) or few(np.diff(self._so_far[[start, *grid, end]]), self._least)):
            yield from (*grid.tolist(), end)
            return
        choices = itertools.chain(asked.tolist(), self._choices(start, end, grid))
        at = next((at for at in choices if self._may_cut(start, at, end)), None)
        if at is None:
            yield end
            return
        yield from self.ends(start, at, asked, grid)
        yield from self.ends(at, end, asked, grid)


def _may_end(counts: StepCounts, at: int, least: Thresholds) -> bool:
    """Whether the curves may go up to this step: it has enough before it, and after it."""
    events = counts.moving[EVENT, :, : at + 1].sum(axis=1)
    staying, later = counts.staying[:, at], counts.events_later[:, at]
    return not (
        few(events, least_by_move(least)[EVENT])
        or few([*staying, *later, *np.abs(staying - later)], least.cell)
    )


def spans_of(plan: Plan, counts: StepCounts, least: Thresholds) -> Spans | None:
    """None if no span will do."""
    times, fewest = grid_of(plan), least_by_move(least)
    grid, asked = np.arange(len(times)), steps_at(times, plan.study.risk_times)
    opened = np.flatnonzero(np.isin(times, plan.study.periods))
    people = counts.moving[:ENTERED].sum(axis=(0, 2)) + counts.staying[:, -1]
    last = next((at for at in asked[::-1].tolist() if _may_end(counts, at, least)), None)
    if last is None or (least.judges_curves and few(people, least.group)):
        return None
    spans = every_step(counts)
    for curve, by_move in enumerate(counts.moving.swapaxes(0, 1)):
        moving, enough = by_move.copy(), fewest.copy()
        for move in (EVENT, COMPETING, CENSORED, ENTERED):
            is_few = few([moving[move, : last + 1].sum()], enough[move])
            if is_few and move == COMPETING:  # so the censored need as many as they did
                moving[CENSORED] += moving[move]
                enough[CENSORED] = enough[move]
            others = opened if move in (EVENT, COMPETING) or least.cell else opened[:0]
            cutter = _Cutter(times, moving[move] * (not is_few), enough[move], others)
            spans.is_end[move, curve] = np.isin(grid, list(cutter.ends(-1, last, asked, grid)))
            spans.is_folded[move, curve] = is_few
    is_shared = spans.is_end.all(axis=0)
    return None if few(spans.counts.staying[is_shared], least.cell) else spans

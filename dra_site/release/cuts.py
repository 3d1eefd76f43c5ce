"""Under secure sums: where the steps of a run's curves end, chosen on the network's counts.

A time of risk_times is kept if the span up to it is not thin. Each span is then halved while
neither half is. A step that grew until it had enough events would end on an event's day.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dra_core.maths.arrays import Floats, Ints
from dra_core.plan import Plan
from dra_core.records.life_table import grid_of
from dra_core.records.study import ENTERED
from dra_site.release.steps import StepCounts
from dra_site.release.thresholds import Thresholds, few

_START = -1  # the place before the time 0


@dataclass(frozen=True)
class Cuts:
    """What a site's curves are counted on, and what they are sent on."""

    counted: Floats  # the run's grid, with those of earlier runs on the same outcome
    ends: tuple[float, ...] | None = None  # None until they are agreed; empty if no span will do
    counts: StepCounts | None = None  # the network's, on those ends


def is_thin(counts: StepCounts, least: Thresholds) -> bool:
    return least.judges_curves and (
        few(counts.events, max(least.group, least.events))
        or few(counts.at_risk, least.group)
        or few(counts.others, least.cell)
    )


class _Cutter:
    """The chooser of a curve's steps. A place is an index into the times that were counted."""

    def __init__(self, times: Floats, counts: StepCounts, least: Thresholds, earlier: Ints) -> None:
        self._times, self._counts, self._least, self._earlier = times, counts, least, earlier

    def _is_thin(self, start: int, end: int) -> bool:
        steps = len(self._times)
        # Those who enter at the time 0 keep its step, even where those who leave then do not.
        entering = self._counts.between(steps, [start, max(start, 0), end]).moving[ENTERED]
        counts = self._counts.between(steps, [start, end])
        return few(entering, self._least.cell) or is_thin(counts, self._least)

    def _may_cut(self, start: int, at: int, end: int | None) -> bool:
        """Less an earlier run's step, a new one must not leave a thin one either."""
        sides = [start] if end is None else [start, end]
        if at not in self._earlier:
            sides += self._earlier[self._earlier < at][-1:].tolist()
            sides += self._earlier[self._earlier > at][:1].tolist()
        return not any(self._is_thin(*sorted((side, at))) for side in sides)

    def places(self, asked: Ints, grid: Ints) -> Iterator[int]:
        start = _START
        for at in dict.fromkeys(asked.tolist()):
            if self._may_cut(start, at, None):
                yield from self._halved(start, at, grid)
                start = at

    def _halved(self, start: int, end: int, grid: Ints) -> Iterator[int]:
        inside = grid[(start < grid) & (grid < end)]
        if len(inside):
            middle = (self._times[max(start, 0)] + self._times[end]) / 2
            times = self._times[inside]
            # A cut just beside an earlier one mostly fails, and would end the halving. It is last.
            gap = np.abs(times[:, None] - self._times[self._earlier]).min(axis=1, initial=np.inf)
            is_beside = (gap > 0) & (gap < np.diff(times).max(initial=0) / 4)
            at = int(inside[np.lexsort((np.abs(times - middle), is_beside, inside == 0))[0]])
            if self._may_cut(start, at, end):
                yield from self._halved(start, at, inside)
                yield from self._halved(at, end, inside)
                return
        yield end


def agreed_cuts(
    plan: Plan, counted: Floats, counts: StepCounts, least: Thresholds, earlier: Sequence[float]
) -> Cuts:
    """`earlier` are the ends of the steps that earlier runs have opened."""
    grid = grid_of(plan, 1).time
    asked = grid[np.abs(np.subtract.outer(grid, plan.study.risk_times)).argmin(axis=0)]
    cutter = _Cutter(counted, counts, least, np.flatnonzero(np.isin(counted, earlier)))
    places = list(cutter.places(*(np.searchsorted(counted, each) for each in (asked, grid))))
    if not places:
        return Cuts(counted, ())
    # The time 0 always has a step. It is empty if its people have had to join the next.
    bounds = [_START, *([_START] if places[0] else []), *places]
    merged = counts.between(len(counted), bounds)
    if least.cell and places[0]:
        merged.moving[ENTERED, 1 :: len(places) + 1] -= counts.moving[ENTERED, :: len(counted)]
    return Cuts(counted, tuple(counted[places].tolist()), merged)

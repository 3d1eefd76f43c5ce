"""How the steps of a curve are made coarse enough to leave.

A mean time that rests on few people tells their day. A sum of a few weights, at full precision,
names them among the weights that a known score can give, and so tells their covariates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Labels, Mask
from dra_core.maths.cells import Cells
from dra_core.records.life_table import last_steps, widths
from dra_core.records.study import CENSORED, COMPETING, ENTERED, EVENT, MOVES, LifeTable


@dataclass(frozen=True)
class StepCounts:
    """The rows behind each step's sums. They add across sites."""

    moving: Ints  # by move and step
    at_end: Ints  # those of them who move at the step's very end
    staying: Ints
    events_later: Ints  # after the step's end, even beyond the last

    @property
    def events(self) -> Ints:
        return self.moving[[EVENT, COMPETING]]

    @property
    def at_risk(self) -> Ints:
        """At some time in the step."""
        return np.asarray(self.staying + self.moving[:ENTERED].sum(axis=0) - self.at_end[ENTERED])

    @property
    def others(self) -> Ints:
        """All else that the steps tell, alone or beside the totals of the groups."""
        later = [self.staying, self.events_later, np.abs(self.staying - self.events_later)]
        return np.append(self.moving[[CENSORED, ENTERED]], later)

    def between(self, steps: int, bounds: Sequence[int]) -> "StepCounts":
        """In longer steps, from after each bound to the next. Each curve has `steps` so far."""
        at = np.array(bounds) + 1

        def padded(counts: Ints) -> Ints:
            by_curve = counts.reshape(*counts.shape[:-1], -1, steps)
            return np.concatenate([0 * by_curve[..., :1], by_curve], axis=-1)

        moving = np.diff(padded(self.moving).cumsum(axis=-1)[..., at]).reshape(len(MOVES), -1)
        at_end = padded(self.at_end)[..., at[1:]].reshape(len(MOVES), -1)
        later = (padded(each)[..., at[1:]].ravel() for each in (self.staying, self.events_later))
        return StepCounts(moving, at_end, *later)

    def enough(self, ends: Cells, rows: int, events: int, cell: int) -> tuple[Mask, Mask]:
        """Where those at a step's end may be told apart, and where the others' mean time may."""
        least = np.full((len(MOVES), 1), rows)
        least[[EVENT, COMPETING]] = max(rows, events)
        # If every time is a step's end, the step itself has already told the day.
        is_on_grid = (self.at_end == self.moving).all() and self.moving.sum() >= rows
        earlier = self.moving - self.at_end
        is_enough = (self.at_end >= least) & ((earlier == 0) | (earlier >= cell))
        is_apart = is_enough | (widths(ends) == 0) | is_on_grid
        return is_apart, self.moving - self.at_end * is_apart >= least


@dataclass(frozen=True)
class ExactSteps:
    """A site's sums as they are. `elapsed` is of all who move, in shares of the step."""

    levels: Labels
    ends: Cells
    counts: StepCounts
    staying: Floats
    weight: Floats
    weight_square: Floats
    at_end: Floats
    elapsed: Floats
    fractional: bool
    mean_weight: Floats  # of each curve's rows; 0 where the weights say nothing of anyone
    # With no weights to blur it, a group's person-time less the mean times is that of the rest,
    # unless some people outlast the curves by days that nobody is told.
    has_exact_time: bool = False
    ends_follow_up: bool = False  # whether max_time is no later than the last step's end

    def coarsened(
        self, rows: int, events: int, counts: StepCounts | None = None, cell: int = 0
    ) -> LifeTable:
        """`counts` judge the mean times, in place of the site's own."""
        counts = counts or self.counts
        is_apart, is_timed = counts.enough(self.ends, rows, events, cell)
        if self.has_exact_time:
            is_timed = self._leaving_enough(counts, is_apart, is_timed, rows)
        grain = _power_of_two(self.mean_weight * (rows > 1))[self.ends.group]
        at_end = self.at_end * is_apart
        at_end_share = _share(at_end, self.weight)
        mean_time = _share(self.elapsed - at_end, self.weight - at_end)

        weight = self._carried(self.weight, grain)
        at_end = _rounded(weight * at_end_share, grain)
        timed = (weight - at_end) * is_timed
        return LifeTable(
            self.levels,
            np.maximum(_rounded(self.staying, grain), grain * (self.staying > 0)),
            weight,
            self._carried(self.weight_square, grain**2),
            at_end,
            timed,
            _rounded(timed * mean_time, grain / 4),
            int(self.fractional),
        )

    def _leaving_enough(
        self, counts: StepCounts, is_apart: Mask, is_timed: Mask, least: int
    ) -> Mask:
        """Where few people of a curve would have no mean time, the smallest cell joins them."""
        inside, is_timed = counts.moving - counts.at_end * is_apart, is_timed.copy()
        for last in last_steps(self.ends):
            own = self.ends.group == self.ends.group[last]
            untimed = inside[~is_timed & own].sum() + counts.staying[last] * (
                not self.ends_follow_up
            )
            if 0 < untimed < least:
                sizes = np.where(is_timed & own, inside, np.inf)
                is_timed[np.unravel_index(sizes.argmin(), sizes.shape)] &= np.isinf(sizes.min())
        return is_timed

    def _carried(self, sums: Floats, grain: Floats) -> Floats:
        """The running total is rounded, so that the errors of the steps do not add up."""
        so_far = _rounded(self.ends.running.forward(sums), grain)
        earlier = np.roll(so_far, 1, axis=-1) * (widths(self.ends) > 0)
        return np.where(grain > 0, so_far - earlier, sums)


def _share(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0).clip(0, 1)


def _power_of_two(values: Floats) -> Floats:
    """The largest that is not above each value."""
    return np.where(values > 0, np.ldexp(0.5, np.frexp(values)[1]), 0)


def _rounded(values: Floats, grain: Floats) -> Floats:
    return np.where(grain > 0, np.rint(values / np.where(grain > 0, grain, 1)) * grain, values)


def to_one_part_in(parts: Ints | int, totals: Floats) -> Floats:
    """Rounded to at most that share of each total."""
    return _rounded(totals, _power_of_two(np.abs(totals) / np.maximum(parts, 1)))

"""How the sums of a curve's steps are merged into spans, and made coarse enough to leave.

A mean time that rests on few people tells their day. A sum of a few weights, at full precision,
names them among the weights that a known score can give, and so tells their covariates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Labels, Mask
from dra_core.parts.curves import (
    CENSORED,
    COMPETING,
    ENTERED,
    EVENT,
    MOVES,
    CurveSpans,
    counted_steps,
)
from dra_site.release.cuts import Spans, StepCounts, least_by_move
from dra_site.release.thresholds import Thresholds

# Parts of the mean weight to which each move's weights are rounded. The censored and the entrants
# may be single people. Events are many, and only they would move the estimate.
_FINENESS = np.array([1, 32, 32, 1])[:, None, None]
_KNOWN_FINENESS = 4  # where the center can work out the weight that any covariates would get


class Moves(NamedTuple):
    """Sums over those who leave or enter, by move, curve and step. A last step is for later."""

    rows: Floats
    rows_at_end: Floats
    people: Floats
    people_at_end: Floats
    weight: Floats
    weight_at_end: Floats
    weight_square: Floats
    time: Floats  # times the weight


def _after(by_step: Floats) -> Floats:
    return np.asarray(by_step[..., :0:-1].cumsum(axis=-1)[..., ::-1])


def _staying(by_move: Floats) -> Floats:
    """After each step's end."""
    return _after(by_move[:ENTERED].sum(axis=0) - by_move[ENTERED])


def _of_all(by_move: Floats) -> Floats:
    """For each curve, of all who leave it."""
    return np.asarray(by_move[:ENTERED].sum(axis=(0, 2)))


def _whole(counts: Floats) -> Ints:
    return np.rint(counts).astype(np.int64)


@dataclass(frozen=True)
class ExactSteps:
    """A site's sums for each step of its curves, as they are."""

    levels: Labels
    grid: Floats
    moves: Moves
    fractional: bool
    continuous: bool
    has_telling_weights: bool
    ends_follow_up: bool  # whether max_time is no later than the last step's end

    @cached_property
    def counts(self) -> StepCounts:
        rows = self.moves.rows
        each = (
            rows[..., :-1],
            self.moves.rows_at_end[..., :-1],
            _staying(rows),
            _after(rows[EVENT]),
        )
        return StepCounts(*map(_whole, each))

    def coarsened(self, spans: Spans, least: Thresholds, known_weights: bool = False) -> CurveSpans:
        moves = self.moves
        is_apart, is_timed = self._told(spans, least)
        weight, square, time = (
            spans.added(each[..., :-1]) for each in (moves.weight, moves.weight_square, moves.time)
        )
        at_end = spans.added(moves.weight_at_end[..., :-1] * spans.is_end) * is_apart
        starts = self._starts(spans)
        inside = _share(time - at_end * self.grid - (weight - at_end) * starts, weight - at_end)
        mean_time = _share(inside, self.grid - starts).clip(0, 1)
        # Whoever is in no span was followed throughout, as far as the center is told.
        staying = _of_all(moves.weight) - _of_all(weight)
        staying -= moves.weight[ENTERED, :, spans.last + 1 :].sum(axis=1)
        staying *= self._at_risk(spans, moves.rows)[:, spans.last] > 0
        squares = _of_all(moves.weight_square) - _of_all(square)
        unit = self._unit(least)
        grain = unit[:, None] / np.minimum(_FINENESS, _KNOWN_FINENESS if known_weights else np.inf)
        # Two runs' steps may differ by one person, whose day an exact mean time would then give.
        mean_weight = _power_of_two(
            _share(*(_of_all(each) for each in (moves.weight, moves.people)))
        )
        of_time = mean_weight[:, None] / 4 * (least.group > 1)
        coarse = _carried(weight, grain)
        at_end = _rounded(coarse * _share(at_end, weight), grain).clip(max=coarse)
        timed = (coarse - at_end) * is_timed
        staying = np.maximum(_rounded(staying, unit), unit * (staying > 0))
        return CurveSpans(
            self.levels,
            spans.is_end.astype(np.int64),
            coarse,
            _carried(square, grain * unit[:, None]),
            at_end,
            timed,
            _rounded(timed * mean_time, of_time).clip(max=timed),
            np.array([staying, _rounded(squares.clip(0), unit**2)]),
            self._people(spans, is_apart),
            spans.is_folded * (least_by_move(least)[EVENT] - 1),
            int(self.fractional),
            int(self.continuous),
        )

    def _starts(self, spans: Spans) -> Floats:
        """The time at which each step's span begins."""
        ended = np.maximum.accumulate(spans.is_end * self.grid, axis=-1)
        return np.concatenate([0 * ended[..., :1], ended[..., :-1]], axis=-1)

    def _unit(self, least: Thresholds) -> Floats:
        """About each curve's mean weight; 0 where the weights say nothing of anyone."""
        moves = self.moves
        people, weight, square = map(_of_all, (moves.people, moves.weight, moves.weight_square))
        is_telling = self.has_telling_weights and least.group > 1
        return _power_of_two(is_telling * (square != weight) * _share(weight, people))

    def _told(self, spans: Spans, least: Thresholds) -> tuple[Mask, Mask]:
        """Where those at a span's end may be told apart, and where the others' mean time may."""
        counts, enough = spans.counts, np.full((len(MOVES), 1, 1), least.group)
        enough[[EVENT, COMPETING]] = max(least.group, least.events)
        moving, at_end = spans.added(counts.moving), spans.added(counts.at_end * spans.is_end)
        earlier = moving - at_end
        # If every time is a span's end, the span itself has already told the day.
        is_on_grid = ~earlier.any(axis=-1) & (moving.sum(axis=-1) >= least.group)
        is_apart = (at_end >= enough) & ((earlier == 0) | (earlier >= least.cell))
        is_apart |= is_on_grid[..., None] | (self.grid == 0)
        inside = moving - at_end * is_apart
        is_timed = inside >= enough
        # A group's person-time less the mean times is that of the rest, who must not be few.
        is_told = self.ends_follow_up and spans.last == len(self.grid) - 1
        rest = (inside * ~is_timed).sum(axis=(0, 2)) + counts.staying[:, spans.last] * (not is_told)
        for curve in np.flatnonzero((rest > 0) & (rest < least.group)):
            sizes = np.where(is_timed[:, curve], inside[:, curve], np.inf)
            move, step = np.unravel_index(sizes.argmin(), sizes.shape)
            is_timed[move, curve, step] = False
        return is_apart, is_timed

    def _at_risk(self, spans: Spans, by_move: Floats) -> Floats:
        """After each step's end, with the censored who were too few for a span as staying."""
        left = (by_move[CENSORED] + by_move[COMPETING] * spans.is_folded[COMPETING, :, None])[
            :, :-1
        ]
        folded: Floats = left.cumsum(axis=-1) * spans.is_folded[CENSORED, :, None]
        return _staying(by_move) + folded

    def _people(self, spans: Spans, is_apart: Mask) -> Ints:
        leaving = (self.moves.people_at_end[..., :-1] * is_apart)[:ENTERED].sum(axis=0)
        is_counted = counted_steps(spans.is_end, spans.is_folded)
        return _whole((_staying(self.moves.people) + leaving) * is_counted)


def _carried(sums: Floats, grain: Floats) -> Floats:
    """The running total is rounded, so that the errors of the spans do not add up."""
    coarse = np.diff(_rounded(sums.cumsum(axis=-1), grain), prepend=0)
    return np.where(grain > 0, coarse, sums)


def _share(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)


def _power_of_two(values: Floats) -> Floats:
    """The largest that is not above each value."""
    return np.where(values > 0, np.ldexp(0.5, np.frexp(values)[1]), 0)


def _rounded(values: Floats, grain: Floats) -> Floats:
    return np.where(grain > 0, np.rint(values / np.where(grain > 0, grain, 1)) * grain, values)


def to_one_part_in(parts: Ints | int, totals: Floats) -> Floats:
    """Rounded to at most that share of each total."""
    return _rounded(totals, _power_of_two(np.abs(totals) / np.maximum(parts, 1)))

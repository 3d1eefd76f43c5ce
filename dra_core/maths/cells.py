"""Event times within groups, and running sums over them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dra_core.maths.arrays import Floats, Ints, run_starts


def _keys(group: Ints, time: Floats | float) -> NDArray[np.complex128]:
    """NumPy orders complex numbers by their real part first, so one key sorts by both."""
    keys = np.empty(np.broadcast(group, time).size, dtype=np.complex128)
    keys.real, keys.imag = group, time
    return keys


def _at_or_before(ordered: Floats, time: Floats) -> Ints:
    """Whole days are few, so each is searched for once."""
    if time.size and 0 <= time.min() <= time.max() < time.size:
        days = time.astype(np.int64)
        if (days == time).all():
            return np.searchsorted(ordered, np.arange(days.max() + 1), side="right").take(days)
    return np.searchsorted(ordered, time, side="right")


@dataclass(frozen=True)
class Cells:
    """Distinct (group, time) pairs, in order. A group is a stratum, or a curve."""

    group: Ints
    time: Floats

    @classmethod
    def distinct(cls, group: Ints, time: Floats) -> tuple[Self, Ints]:
        """The cells among these pairs, and each pair's cell."""
        is_one_group = (group == group[:1]).all()  # real keys are sorted much faster
        order = np.argsort(time if is_one_group else _keys(group, time))
        group, time = group[order], time[order]
        new = np.ones(len(order), dtype=bool)
        new[1:] = (group[1:] != group[:-1]) | (time[1:] != time[:-1])
        cell = np.empty(len(order), dtype=np.int64)
        cell[order] = np.cumsum(new) - 1
        return cls(group[new].astype(np.int64), time[new]), cell

    def __len__(self) -> int:
        return len(self.time)

    @cached_property
    def _keys(self) -> NDArray[np.complex128]:
        return _keys(self.group, self.time)

    def is_ordered(self) -> bool:
        return bool((self._keys[1:] > self._keys[:-1]).all())

    def up_to(self, group: Ints, time: Floats | float) -> Ints:
        """How many cells come at or before each pair."""
        if self._are_all_in(group) and np.ndim(time):  # real keys are searched much faster
            return _at_or_before(self.time, np.asarray(time))
        return np.searchsorted(self._keys, _keys(group, time), side="right")

    def before(self, group: Ints) -> Ints:
        """How many cells come before each group."""
        if self._are_all_in(group):
            return np.zeros(len(group), dtype=np.int64)
        return np.searchsorted(self.group, group)

    def _are_all_in(self, group: Ints) -> bool:
        """Whether there is only one group, among the cells and these alike."""
        is_one = len(self) > 0 and self.group[0] == self.group[-1]
        return bool(is_one and (group == self.group[0]).all())

    def find(self, group: Ints, time: Floats) -> Ints:
        """Each pair's cell, or -1."""
        if not len(self):
            return np.full(len(group), -1)
        at = self.up_to(group, time) - 1
        return np.where((self.group[at] == group) & (self.time[at] == time), at, -1)

    def near_misses(self, group: Ints, time: Floats) -> Ints:
        """Times short of the next cell by up to 1, 1 to 4, and 1 to 1,000 roundings."""
        last = float(self.time.max(initial=0))

        def rounding(later: Floats | float) -> Floats | float:
            return 1e-6 * min(1.0, last) + 1.2e-7 * later  # six decimals, or 32 bits

        if 1000 * rounding(last) < 1 and all((t == np.rint(t)).all() for t in (self.time, time)):
            return np.zeros(3, dtype=np.int64)  # whole days are never so close
        following = self.up_to(group, time)
        later = np.append(self.time, np.inf).take(following)
        at = np.flatnonzero(later - time <= 1000 * rounding(last))
        at = at[self.group[following[at]] == np.broadcast_to(group, time.shape)[at]]
        errors = (later[at] - time[at]) / rounding(later[at])
        close, near, far = (np.count_nonzero(errors <= most) for most in (1, 4, 1000))
        return np.array([close, near - close, far - close])

    def has_near_ties(self) -> bool:
        return are_broken_ties(self.near_misses(self.group, self.time))

    @cached_property
    def running(self) -> "RunningSums":
        return RunningSums(self.group)


class RunningSums:
    """Cumulative sums that start afresh in each group.

    One sum over all groups, less each group's offset, would lose a small group's digits to a large
    one before it. So groups of like length are padded into a matrix and summed along its rows.
    """

    def __init__(self, group: Ints) -> None:
        starts = run_starts(group)
        lengths = np.diff(starts, append=len(group))
        size_class = np.ceil(np.log2(lengths))
        self._is_one_group = len(starts) == 1
        self._layouts = []
        for size in np.unique(size_class):
            alike = size_class == size
            steps = np.arange(lengths[alike].max())
            inside = steps < lengths[alike, None]
            self._layouts.append(np.where(inside, starts[alike, None] + steps, len(group)))

    def forward(self, values: Floats) -> Floats:
        return self._sum(values, 1)

    def backward(self, values: Floats) -> Floats:
        return self._sum(values, -1)

    def _sum(self, values: Floats, direction: int) -> Floats:
        if self._is_one_group:
            return values[..., ::direction].cumsum(axis=-1, dtype=np.float64)[..., ::direction]
        rows = np.atleast_2d(values)
        padded = np.zeros(rows.shape[1] + 1)
        sums = np.empty((len(rows), len(padded)))
        for row, result in zip(rows, sums, strict=True):
            padded[:-1] = row
            for layout in self._layouts:
                directed = layout[:, ::direction]
                result[directed] = padded[directed].cumsum(axis=1)
        return sums[:, :-1].reshape(values.shape)


def are_broken_ties(near_misses: Ints) -> bool:
    """Among many finely measured times some are close by chance, but far more are not so close."""
    close, near, far = near_misses
    return bool((far < 3 * close and not near) or close > 5 + 2 * near)


def round_up(time: NDArray[np.number], unit: float) -> Floats:
    """Round up to a multiple of the unit. A time within rounding of a multiple is that multiple."""
    per_one = round(1 / unit)

    def times_unit(count: Floats) -> Floats:
        return count / per_one if per_one * unit == 1 else count * unit

    wide = time.astype(np.float64)
    nearest = times_unit(np.rint(wide / unit))
    slack = np.where(nearest == 0, 1e-12 * unit, min(1e-8, 1e-6 * unit) + 1e-12 * np.abs(wide))
    if time.dtype == np.float32:
        slack = np.maximum(slack, np.abs(np.spacing(time)))
    with np.errstate(over="ignore"):
        was_widened = nearest.astype(np.float32) == wide
    is_multiple = (np.abs(wide - nearest) <= slack) | was_widened
    return np.where(is_multiple, nearest, times_unit(np.ceil(wide / unit))) + 0.0

"""Everyone's days on one axis, one person after another, so that nothing loops over people.

A moment is a person and a day. Two people's moments lie too far apart for any gap to bridge.
"""

from typing import NamedTuple

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Mask, run_starts

_LIFE = 2**32
NEVER = np.iinfo(np.int64).max // 2  # later than any moment


def moments(person: Ints, day: Ints | Floats | int) -> Ints:
    return person * _LIFE + _LIFE // 2 + np.asarray(day).astype(np.int64)


def person_at(moment: Ints) -> Ints:
    return moment >> 32


def day_at(moment: Ints) -> Ints:
    return (moment & (_LIFE - 1)) - _LIFE // 2


def next_after(in_order: Ints, moment: Ints) -> Ints:
    """The first of some moments that is later. It may be another person's, and so far away."""
    return np.append(in_order, NEVER)[np.searchsorted(in_order, moment, side="right")]


class Stretches(NamedTuple):
    """Runs of days, with both ends included. Once `joined` they are in order, and apart."""

    first: Ints
    last: Ints

    def only(self, chosen: Mask | Ints) -> "Stretches":
        return Stretches(self.first[chosen], self.last[chosen])

    def joined(self, reach: int = 1) -> "Stretches":
        """One goes on into the next, if that begins within `reach` days of its last."""
        held = self.only(self.first <= self.last)
        first, last = held.only(np.argsort(held.first, kind="stable"))
        last = np.maximum.accumulate(last)
        begins = np.ones(len(first), dtype=bool)
        begins[1:] = first[1:] > last[:-1] + reach
        return Stretches(first[begins], last[np.roll(begins, -1)])

    def latest(self, moment: Ints) -> "Stretches":
        """For each moment, the last that has begun by then. It may have ended, or be nobody's."""
        at = np.searchsorted(self.first, moment, side="right")
        return Stretches(np.append(-NEVER, self.first)[at], np.append(-NEVER, self.last)[at])

    def hold(self, moment: Ints) -> Mask:
        return moment <= self.latest(moment).last


def observed(spans: Stretches, death: Ints, gap: int) -> Stretches:
    """Unbroken observation, with gaps of up to `gap` days. `death` is each person's moment."""
    first, last = spans.joined(gap + 1)
    last = np.minimum(last, death[person_at(first)])
    return Stretches(first, last).only(first <= last)


def supplied(fills: Stretches, stockpile: bool) -> Stretches:
    """From each day with a fill to the last that is covered by then. A day's longest counts."""
    first, last = fills.only(np.argsort(fills.first, kind="stable"))
    days = run_starts(first)
    first, last = first[days], np.maximum.reduceat(last, days)
    if not stockpile:
        return Stretches(first, np.maximum.accumulate(last))
    # As in a queue: the supply so far, counted from the fill at which the stock last ran out.
    supply = last - first + 1
    so_far = np.cumsum(supply)
    return Stretches(first, so_far + np.maximum.accumulate(first - 1 - (so_far - supply)))

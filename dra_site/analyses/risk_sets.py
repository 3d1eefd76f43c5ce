"""Sums over risk sets, and over each row's time at risk, with no subtraction.

A row is at risk in a range of cells. It is given a few *slots*, each of which stands for a range
that many rows share. Summing the rows by slot, and the slots into cells, gives the risk sums;
going the other way gives each row's cumulative hazard.

Without late entry a range runs from its stratum's start, and one slot names its end. With late
entry a range is cut at the roundest binary boundary within it, and a slot names each half. The
usual shortcut, those who exit later less those who enter later, loses every digit when the linear
predictor is wide.
"""

from dataclasses import dataclass

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Mask
from dra_core.maths.cells import Cells
from dra_site.cohort.sample import Block


@dataclass(frozen=True)
class RiskSets:
    """The risk sets of some event times, as slots into which rows are summed.

    The first slots, one per cell, hold that cell's events. The last is for no range at all.
    """

    cells: Cells
    late_entry: bool

    @property
    def _levels(self) -> int:
        return max(len(self.cells) - 1, 0).bit_length() + 1

    @property
    def _width(self) -> int:
        return 1 << (self._levels - 1)

    @property
    def slot_count(self) -> int:
        ranges = self._levels * self._width if self.late_entry else len(self.cells)
        return len(self.cells) + ranges + 1

    def span(self, group: Ints, entry: Floats | None, time: Floats) -> tuple[Ints, Ints]:
        """Each row's first and last cell. The last is before the first if it has none."""
        cells = self.cells
        first = cells.before(group) if entry is None else cells.up_to(group, entry)
        return first, cells.up_to(group, time) - 1

    def slots(self, first: Ints, last: Ints, event: Mask) -> Ints:
        """A column per row. An event's own cell, which must exist, is its first slot."""
        count, nowhere = len(self.cells), self.slot_count - 1
        if not self.late_entry:
            slots = last + count * ~event
            slots[last < first] = nowhere
            return slots[None]
        own = np.where(event, last, nowhere)
        last = last - event
        start = count + np.frexp(first ^ last)[1].astype(np.int64) * self._width
        halves = (
            np.where(first <= last, start + first, nowhere),
            np.where(first < last, start + last, nowhere),
        )
        return np.array([own, *halves])

    def of_rows(self, block: Block, group: Ints, first: Ints, last: Ints) -> Ints:
        return self.slots(first, last, block.event)

    def _halves(self, table: Floats, level: int) -> Floats:
        """A level's slots, by block, half and position."""
        start = len(self.cells) + level * self._width
        return table[:, start : start + self._width].reshape(
            len(table), self._width >> level, 2, 1 << (level - 1)
        )

    def totals(self, by_slot: Floats) -> tuple[Floats, Floats]:
        """Per cell, the sums over those at risk and over the events."""
        count = len(self.cells)
        events = by_slot[:, :count].copy()
        if not self.late_entry:
            return self.cells.running.backward(events + by_slot[:, count : 2 * count]), events
        at_risk = by_slot[:, count : count + self._width].copy()
        for level in range(1, self._levels):
            halves = self._halves(by_slot, level)
            target = at_risk.reshape(halves.shape)
            target[:, :, 0] += halves[:, :, 0].cumsum(axis=-1)
            target[:, :, 1, ::-1] += halves[:, :, 1, ::-1].cumsum(axis=-1)
        return at_risk[:, :count] + events, events

    def by_slot(self, at_risk: Floats, own_event: Floats) -> Floats:
        """Per slot, the sum of the increments over its range, less Efron's part for an event."""
        at_risk, count = np.atleast_2d(at_risk), len(self.cells)
        nowhere = np.zeros((len(at_risk), 1))
        if not self.late_entry:
            so_far = self.cells.running.forward(at_risk)
            return np.hstack([so_far - own_event, so_far, nowhere])
        padded = np.pad(at_risk, ((0, 0), (0, self._width - count)))
        parts = [at_risk - own_event, padded]
        for level in range(1, self._levels):
            halves = padded.reshape(len(padded), self._width >> level, 2, 1 << (level - 1))
            sums = np.empty_like(halves)
            sums[:, :, 0, ::-1] = halves[:, :, 0, ::-1].cumsum(axis=-1)
            sums[:, :, 1] = halves[:, :, 1].cumsum(axis=-1)
            parts.append(sums.reshape(padded.shape))
        return np.hstack([*parts, nowhere])


def over_slots(table: Floats, slots: Ints) -> Floats:
    """Each row's total of a table made by `RiskSets.by_slot`."""
    result: Floats = table.take(slots[0], axis=-1)
    for more in slots[1:]:
        result += table.take(more, axis=-1)
    return result

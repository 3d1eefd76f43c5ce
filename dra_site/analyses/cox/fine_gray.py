"""Fine and Gray's risk sets, in which people stay on after a competing event.

Someone whose competing event was at T counts at a later time t with the weight G(t-) / G(T-), where
G is the site's chance of not yet being censored. That is one factor for the person and one for the
time, so each distinct T needs one more slot, and no row is copied.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Mask, column_sums
from dra_core.maths.cells import Cells
from dra_site.analyses.risk_sets import RiskSets
from dra_site.rows.roles import PAST_MAX_TIME, STATUS, STRATUM
from dra_site.rows.sample import Block, Sample


@dataclass(frozen=True)
class SubdistributionSets(RiskSets):
    """Risk sets with a further slot for each time of a competing event.

    Those come after the usual slots, and before the one for no range.
    """

    competes: Mask  # by the code of a status
    competing: Cells  # the distinct strata and times of those events
    uncensored: Floats  # G just before each event time
    uncensored_then: Floats  # and before each of `competing`

    @property
    def slot_count(self) -> int:
        return 2 * len(self.cells) + len(self.competing) + 1

    def of_rows(self, block: Block, group: Ints, first: Ints, last: Ints) -> Ints:
        slots = self.slots(first, last, block.event)
        rows = np.flatnonzero(self.competes[block.codes(STATUS)])
        own = np.broadcast_to(group, len(block))[rows], block.number("response")[rows]
        slots[0, rows] = 2 * len(self.cells) + self.competing.find(*own)
        return slots

    @cached_property
    def _around(self) -> tuple[Ints, Ints]:
        """For each of `competing`, its stratum's last cell up to then and its first after.

        One past the last cell stands for none.
        """
        group, none = self.competing.group, len(self.cells)
        after, groups = (
            self.cells.up_to(group, self.competing.time),
            np.append(self.cells.group, -1),
        )
        last, first = (np.where(groups[at] == group, at, none) for at in (after - 1, after))
        return last, first

    def totals(self, by_slot: Floats) -> tuple[Floats, Floats]:
        count, running, (last, first) = len(self.cells), self.cells.running, self._around
        at_risk, events = super().totals(by_slot)
        own = by_slot[:, 2 * count : -1]
        at_risk += running.backward(column_sums(last, own, count + 1)[:, :-1])
        staying = column_sums(first, own / self.uncensored_then, count + 1)[:, :-1]
        return at_risk + self.uncensored * running.forward(staying), events

    def by_slot(self, at_risk: Floats, own_event: Floats) -> Floats:
        usual, running, (last, first) = (
            super().by_slot(at_risk, own_event),
            self.cells.running,
            self._around,
        )
        later = np.pad(running.backward(np.atleast_2d(at_risk) * self.uncensored), ((0, 0), (0, 1)))
        so_far = usual[:, len(self.cells) :]
        own = so_far[:, last] + later[:, first] / self.uncensored_then
        return np.hstack([usual[:, :-1], own, usual[:, -1:]])


def _leaving(block: Block, is_censored: Mask, competes: Mask) -> tuple[Floats, Floats, Cells]:
    """By time, the people who are censored and all who leave; and the competing events' cells."""
    status, time, freq = block.codes(STATUS), block.number("response"), block.number("freq")
    times, at = np.unique(time, return_inverse=True)
    people = column_sums(at, np.array([freq * is_censored[status], freq]), len(times))
    rows = competes[status]
    return times, people, Cells.distinct(block.codes(STRATUM)[rows], time[rows])[0]


def subdistribution_sets(sample: Sample, cells: Cells) -> SubdistributionSets:
    model, labels = sample.plan.model, sample.labels(STATUS)
    is_censored = np.array([at in (*model.censored_values, PAST_MAX_TIME) for at in labels], bool)
    competes = np.array([at in model.competing_values for at in labels], bool)
    own_times, people, found = zip(*sample.map(_leaving, is_censored, competes), strict=True)
    times, at = np.unique(np.concatenate(own_times), return_inverse=True)
    censored, leaving = column_sums(at, np.hstack(people), len(times))
    # At a tie the events come first, so they are no longer there to be censored.
    followed = np.cumsum(leaving[::-1])[::-1] - leaving + censored
    staying = 1 - np.divide(censored, followed, out=np.zeros_like(censored), where=followed > 0)
    before = np.append(1, np.cumprod(staying))
    competing, _ = Cells.distinct(
        np.concatenate([each.group for each in found]),
        np.concatenate([each.time for each in found]),
    )
    uncensored = (before[np.searchsorted(times, each.time)] for each in (cells, competing))
    return SubdistributionSets(cells, False, competes, competing, *uncensored)

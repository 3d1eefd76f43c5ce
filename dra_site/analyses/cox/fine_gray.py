"""Fine and Gray's risk sets, in which people stay on after a competing event.

Someone whose competing event was at T counts at a later time t with the weight G(t-) / G(T-), where
G is their group's chance, at this site, of not yet being censored. That is one factor for the
person and one for the time, so each distinct T needs one more slot, and no row is copied.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Mask, column_sums
from dra_core.maths.cells import Cells
from dra_site.analyses.risk_sets import RiskSets
from dra_site.cohort.roles import PAST_MAX_TIME, STATUS, STRATUM, covariate_form
from dra_site.cohort.sample import Block, Sample


@dataclass(frozen=True)
class SubdistributionSets(RiskSets):
    """Risk sets with a further slot for each group and time of a competing event.

    Those come after the usual slots, and before the one for no range.
    """

    arms: "_Arms"
    competes: Mask  # by the code of a status
    competing: Cells  # the distinct times of those events, by stratum and then by arm
    uncensored: Floats  # each arm's G just before each event time
    uncensored_then: Floats  # and before each of `competing`

    @property
    def slot_count(self) -> int:
        return 2 * len(self.cells) + len(self.competing) + 1

    def of_rows(self, block: Block, group: Ints, first: Ints, last: Ints) -> Ints:
        slots = self.slots(first, last, block.event)
        rows = np.flatnonzero(self.competes[block.codes(STATUS)])
        own = (group * self.arms.count + self.arms.of(block))[rows], block.number("response")[rows]
        slots[0, rows] = 2 * len(self.cells) + self.competing.find(*own)
        return slots

    @cached_property
    def _around(self) -> tuple[Ints, Ints, Ints]:
        """For each of `competing`: its arm, its stratum's last cell up to then, and the next.

        One past the last cell stands for none.
        """
        (group, arm), none = np.divmod(self.competing.group, self.arms.count), len(self.cells)
        after, groups = (
            self.cells.up_to(group, self.competing.time),
            np.append(self.cells.group, -1),
        )
        last, first = (np.where(groups[at] == group, at, none) for at in (after - 1, after))
        return arm, last, first

    def totals(self, by_slot: Floats) -> tuple[Floats, Floats]:
        count, running, (arm, last, first) = len(self.cells), self.cells.running, self._around
        at_risk, events = super().totals(by_slot)
        own = by_slot[:, 2 * count : -1]
        at_risk += running.backward(column_sums(last, own, count + 1)[:, :-1])
        for code, uncensored in enumerate(self.uncensored):
            staying = column_sums(first, own * (arm == code) / self.uncensored_then, count + 1)
            at_risk += uncensored * running.forward(staying[:, :-1])
        return at_risk, events

    def by_slot(self, at_risk: Floats, own_event: Floats) -> Floats:
        usual, (arm, last, first) = super().by_slot(at_risk, own_event), self._around
        own = usual[:, len(self.cells) :][:, last]
        for code, uncensored in enumerate(self.uncensored):
            later = self.cells.running.backward(np.atleast_2d(at_risk) * uncensored)
            own += np.pad(later, ((0, 0), (0, 1)))[:, first] * (arm == code) / self.uncensored_then
        return np.hstack([usual[:, :-1], own, usual[:, -1:]])


@dataclass(frozen=True)
class _Arms:
    """The groups that each have a censoring curve: the exposure's, or else the first term's."""

    count: int = 1
    key: str | None = None  # the first term's
    upper: float | None = None  # its greater value, unless it is a class

    @classmethod
    def among(cls, sample: Sample) -> "_Arms":
        if sample.plan.exposure:
            return cls(2)
        key = covariate_form(sample.plan, first := sample.plan.model.covariates[0]).of(first)
        if sample.plan.model.is_class(first):
            return cls(sample.label_count(key), key)
        values = np.unique(sample.gather(_some_values, key))
        return cls(2, key, float(values[1])) if len(values) == 2 else cls()

    def of(self, block: Block) -> Ints:
        if self.key is None:
            return block.number("treated").astype(np.int64) * (self.count - 1)
        if self.upper is None:
            return block.codes(self.key)
        return np.asarray(block.column(self.key) == self.upper, dtype=np.int64)


def _some_values(block: Block, key: str) -> Floats:
    return np.unique(block.column(key))[:3]


def _leaving(
    block: Block, arms: _Arms, is_censored: Mask, competes: Mask
) -> tuple[Cells, Floats, Cells]:
    """By arm and time, the people who are censored and all who leave; and the competing events."""
    status, time, freq = block.codes(STATUS), block.number("response"), block.number("freq")
    arm, rows = arms.of(block), competes[status]
    times, at = Cells.distinct(arm, time)
    people = column_sums(at, np.array([freq * is_censored[status], freq]), len(times))
    within = block.codes(STRATUM) * arms.count + arm
    return times, people, Cells.distinct(within[rows], time[rows])[0]


def _joined(parts: Sequence[Cells]) -> tuple[Cells, Ints]:
    return Cells.distinct(
        *map(np.concatenate, zip(*((p.group, p.time) for p in parts), strict=True))
    )


def subdistribution_sets(sample: Sample, cells: Cells) -> SubdistributionSets:
    model, labels, arms = sample.plan.model, sample.labels(STATUS), _Arms.among(sample)
    is_censored = np.array([at in (*model.censored_values, PAST_MAX_TIME) for at in labels], bool)
    competes = np.array([at in model.competing_values for at in labels], bool)
    own_times, people, found = zip(*sample.map(_leaving, arms, is_censored, competes), strict=True)
    (times, at), competing = _joined(own_times), _joined(found)[0]
    censored, leaving = column_sums(at, np.hstack(people), len(times))
    # At a tie the events come first, so they are no longer there to be censored.
    followed = times.running.backward(leaving) - leaving + censored
    staying = 1 - np.divide(censored, followed, out=np.zeros_like(censored), where=followed > 0)
    uncensored, then = np.ones((arms.count, len(cells))), np.ones(len(competing))
    for code in range(arms.count):
        own, theirs = times.group == code, competing.group % arms.count == code
        before = np.append(1, np.cumprod(staying[own]))
        uncensored[code] = before[np.searchsorted(times.time[own], cells.time)]
        then[theirs] = before[np.searchsorted(times.time[own], competing.time[theirs])]
    return SubdistributionSets(cells, False, arms, competes, competing, uncensored, then)

"""The likelihood of one 0/1 term at fixed coefficients, from one pass over the rows.

For one event let a and b be the untreated's and the treated's weight at risk, less Efron's part.
Take both as shares of a + b, and let r = 1 / (a + b exp(beta)). The chance that the event was a
treated one's is p = b exp(beta) r, and 1 - p = a r. So each sum is of r, its square or its log.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy

from dra_core.maths.arrays import Floats, Ints, Mask, run_starts
from dra_core.maths.cox import Events, transformed_time
from dra_core.maths.profile import NEAR, WIDE
from dra_core.plan import Plan
from dra_core.records import replies
from dra_core.records.record import Reply
from dra_site.analyses.cox.by_group import GroupSums, places_of
from dra_site.analyses.risk_sets import RiskSets
from dra_site.cohort.roles import CLUSTER
from dra_site.cohort.sample import Block

_EVENTS_AT_ONCE = 2**11
_IDS_AT_ONCE = 2**12
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class _Draws:
    """Some events, in the order of their cells. Under Breslow one stands for all that tie."""

    cell: Ints
    weight: Floats
    fraction: Floats  # Efron's
    at_risk: Floats
    untreated: Floats  # a
    treated: Floats  # b

    def at(self, beta: Floats) -> Floats:
        """r, with a column for each coefficient."""
        whole = np.outer(self.treated, np.exp(beta))
        whole += self.untreated[:, None]
        return np.reciprocal(whole, out=whole)

    def by_cell(self, factor: Floats, values: Floats) -> Floats:
        """For each cell from the first here to the last, its events' values times their factors."""
        starts = np.append(run_starts(self.cell), len(factor))
        return np.asarray(scipy.sparse.csr_array((factor, np.arange(len(factor)), starts)) @ values)


@dataclass(frozen=True)
class _Groups:
    """Per cell, with the untreated in row 0 and the treated in row 1."""

    at_risk: Floats
    tied: Floats
    events: Events
    efron: bool

    def draws(self) -> Iterator[_Draws]:
        count = self.events.count if self.efron else np.ones_like(self.events.count)
        ends = np.cumsum(count)
        for start in range(0, int(count.sum()), _EVENTS_AT_ONCE):
            number = np.arange(start, min(start + _EVENTS_AT_ONCE, ends[-1]))
            cell = np.searchsorted(ends, number, side="right")
            fraction = (ends[cell] - 1 - number) / count[cell]
            both = self.at_risk[:, cell] - fraction * self.tied[:, cell]
            weight = self.events.weight[cell] / count[cell]
            yield _Draws(cell, weight, fraction, both.sum(axis=0), *(both / both.sum(axis=0)))


def profile_drafts(by_group: GroupSums, events: Events) -> list[Reply]:
    grid, plan = by_group.grid, by_group.grid.sample.plan
    groups = _Groups(*grid.sets.totals(by_group.weight), events, plan.model.efron)
    time = transformed_time(grid.sets.cells.time, plan.model.ph_test)
    profile, trend = _curves(groups, time)
    drafts: list[Reply] = [profile, trend] if plan.model.ph_test else [profile]
    if not plan.sandwich:
        return drafts
    meat = _meat(by_group, groups)
    drafts.append(replies.ProfileSandwich(meat))
    if plan.model.ph_test:
        # A cross product is what the square of a sum has beyond its parts' squares.
        unit = np.abs(time).max(initial=0) or 1
        square, of_sum = (_meat(by_group, groups, more + time / unit) for more in (0, 1))
        cross = (of_sum - meat - square) / 2
        drafts.append(replies.ProfileTrendSandwich(cross * unit, square * unit**2))
    return drafts


def profile_of_slots(
    sets: RiskSets, events: Events, weight: Floats, squared_weight: Floats, plan: Plan
) -> list[Reply]:
    """Where each person has one slot, the sums by group and slot are all that is needed."""
    groups = _Groups(*sets.totals(weight), events, plan.model.efron)
    profile, _ = _curves(groups, sets.cells.time)
    if not plan.sandwich:
        return [profile]
    tables = (_score_table(sets, groups, beta) for beta in _batches(weight.size))
    meat = np.concatenate([table**2 @ squared_weight.ravel() for table in tables])
    return [profile, replies.ProfileSandwich(meat)]


def _batches(slots: int) -> list[Floats]:
    return np.array_split(NEAR.beta, min(1 + NEAR.count * slots // _VALUES_AT_ONCE, NEAR.count))


def _curves(groups: _Groups, time: Floats) -> tuple[replies.Profile, replies.ProfileTrend]:
    gain = np.zeros(WIDE.count)
    treated, variance = np.zeros((2, 3, WIDE.count))  # a row for each power of the time
    for draws in groups.draws():
        r, weights = draws.at(WIDE.beta), draws.weight * time[draws.cell] ** np.arange(3)[:, None]
        gain += draws.weight @ np.log(r)
        treated += (weights * draws.treated) @ r * np.exp(WIDE.beta)
        variance += (weights * draws.treated * draws.untreated) @ r**2 * np.exp(WIDE.beta)
    observed = groups.tied[1].sum()
    return (
        replies.Profile(gain + observed * WIDE.beta, observed - treated[0], variance[0]),
        replies.ProfileTrend(groups.tied[1] @ time - treated[1], *variance[1:]),
    )


def _score_table(
    sets: RiskSets, groups: _Groups, beta: Floats, factor: Floats | float = 1
) -> Floats:
    """For each coefficient, what each group and slot adds to a row's score residual.

    Each cell counts `factor` times.
    """
    at_risk, own_event = np.zeros((2, 2, len(sets.cells), len(beta)))
    risk = np.exp(beta)
    for draws in groups.draws():
        r, cells = draws.at(beta), slice(draws.cell[0], draws.cell[-1] + 1)
        squared, share = r**2 * risk, draws.weight / groups.events.weight[draws.cell]
        # A row's value less the risk set's mean is -p for the untreated, and 1 - p for the treated.
        for group, gap, scale in ((0, -draws.treated, risk), (1, draws.untreated, 1)):
            expected = gap * draws.weight / draws.at_risk
            at_risk[group, cells] -= draws.by_cell(expected, squared)
            own_event[group, cells] -= draws.by_cell(gap * share, r) * scale
            own_event[group, cells] -= draws.by_cell(expected * draws.fraction, squared)
    return np.hstack(
        [sets.by_slot(at_risk[group].T * factor, own_event[group].T * factor) for group in (0, 1)]
    )


def _meat(by_group: GroupSums, groups: _Groups, factor: Floats | float = 1) -> Floats:
    grid, sample, plan = by_group.grid, by_group.grid.sample, by_group.grid.sample.plan
    meat = []
    for beta in _batches(by_group.rows.size):
        table = _score_table(grid.sets, groups, beta, factor)
        if not (plan.rows.entry or sample.has_clusters):  # each person has one slot
            meat.append(table**2 @ by_group.squared_weight.ravel())
            continue
        by_place = np.ascontiguousarray(table.T)
        within, across = zip(
            *sample.map(_by_person, grid.slots, by_group.key, by_place), strict=True
        )
        spanning = _Entries(*(np.concatenate(each) for each in zip(*across, strict=True)))
        meat.append(sum(within) + spanning.squares(by_place))
    return np.concatenate(meat)


class _Entries(NamedTuple):
    """The weights that ids have in the places of a table of score residuals."""

    owner: Ints
    place: Ints
    weight: Floats

    def squares(self, table: Floats) -> Floats:
        """For each coefficient, the sum over ids of their squared score residuals."""
        so_far = np.cumsum(np.bincount(self.owner, minlength=1) > 0)
        where, shape = (so_far[self.owner] - 1, self.place), (so_far[-1], len(table))
        weights = scipy.sparse.csr_array((self.weight, where), shape=shape)
        squares = np.zeros(table.shape[1])
        for start in range(0, weights.shape[0], _IDS_AT_ONCE):
            sums = np.asarray(weights[start : start + _IDS_AT_ONCE] @ table)
            squares += np.einsum("ij,ij->j", sums, sums)
        return squares


def _by_person(
    block: Block, placed: pa.RecordBatch, key: str, table: Floats
) -> tuple[Floats, _Entries]:
    """Summed squares for the ids within this chunk, and the entries of the others."""
    places = places_of(block, placed, key, len(table) // 2)
    if block.has(CLUSTER):
        person, weight, spans = block.local_codes(CLUSTER), block.mass, block.codes(CLUSTER)
    else:  # each repeat of a row is a person of their own
        person, spans = np.arange(len(block)), np.full(len(block), -1)
        weight = block.number("weight") * np.sqrt(block.number("freq"))

    def entries(chosen: Mask, owner: Ints) -> _Entries:
        rows, slots = np.flatnonzero(chosen), len(places)
        place = places.take(rows, axis=1).ravel()
        return _Entries(np.tile(owner[rows], slots), place, np.tile(weight[rows], slots))

    return entries(spans < 0, person).squares(table), entries(spans >= 0, spans)

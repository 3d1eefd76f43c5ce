"""The likelihood of one 0/1 term at fixed coefficients, from one pass over the rows.

For one event let a and b be the untreated's and the treated's weight at risk, less Efron's part.
Then D = a + b exp(beta), and p = b exp(beta) / D is the chance that the event was a treated one's.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import scipy

from dra_core.arrays import Floats, Ints, Mask, run_starts
from dra_core.maths.cox import Events, transformed_time
from dra_core.maths.profile import NEAR, WIDE
from dra_core.records import replies
from dra_core.records.record import Reply
from dra_site.analyses.cox.passes import Placement
from dra_site.analyses.cox.tally import Tally, places_of
from dra_site.rows.design import Block
from dra_site.rows.engine import total
from dra_site.rows.roles import CLUSTER

_EVENTS_AT_ONCE = 2**13
_IDS_AT_ONCE = 2**12
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class _Draws:
    """Some events, in the order of their cells. Under Breslow one stands for all that tie."""

    cell: Ints
    weight: Floats
    fraction: Floats  # Efron's
    untreated: Floats
    treated: Floats

    def at(self, beta: Floats) -> tuple[Floats, Floats, Floats]:
        """D, p and 1 - p, with a row for each coefficient."""
        treated = np.exp(beta)[:, None] * self.treated
        whole = self.untreated + treated
        return whole, treated / whole, self.untreated / whole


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
            untreated, treated = self.at_risk[:, cell] - fraction * self.tied[:, cell]
            weight = self.events.weight[cell] / count[cell]
            yield _Draws(cell, weight, fraction, untreated, treated)


def profile_drafts(tally: Tally, events: Events) -> list[Reply]:
    grid, spec = tally.grid, tally.grid.design.spec
    groups = _Groups(*grid.sets.totals(tally.weight), events, spec.efron)
    time = transformed_time(grid.sets.cells.time, spec.ph_test)
    gain = np.zeros(WIDE.count)
    treated, variance = np.zeros((2, 3, WIDE.count))  # a row for each power of the time
    for draws in groups.draws():
        whole, p, q = draws.at(WIDE.beta)
        weights = draws.weight[:, None] * time[draws.cell, None] ** np.arange(3)
        gain -= np.log(whole / (draws.untreated + draws.treated)) @ draws.weight
        treated += (p @ weights).T
        variance += ((p * q) @ weights).T
    observed = groups.tied[1].sum()
    drafts: list[Reply] = [
        replies.Profile(gain + observed * WIDE.beta, observed - treated[0], variance[0])
    ]
    if spec.ph_test:
        drafts.append(replies.ProfileTrend(groups.tied[1] @ time - treated[1], *variance[1:]))
    if spec.sandwich:
        drafts.append(replies.ProfileSandwich(_meat(tally, groups)))
    return drafts


def _score_table(grid: Placement, groups: _Groups, beta: Floats) -> Floats:
    """For each coefficient, what each group and slot adds to a row's score residual."""
    cells = len(grid.sets.cells)
    at_risk, own_event = np.zeros((2, 2, len(beta), cells))
    for draws in groups.draws():
        whole, p, q = draws.at(beta)
        gaps = np.array([-p, q])  # the row's value, less the risk set's mean
        risk = np.array([np.ones(len(beta)), np.exp(beta)])[:, :, None]
        expected = gaps * risk * (draws.weight / whole)
        observed = gaps * (draws.weight / groups.events.weight[draws.cell])
        starts = run_starts(draws.cell)
        within = draws.cell[starts]
        at_risk[..., within] -= np.add.reduceat(expected, starts, axis=-1)
        own = observed + draws.fraction * expected
        own_event[..., within] -= np.add.reduceat(own, starts, axis=-1)
    return np.hstack([grid.sets.by_slot(at_risk[group], own_event[group]) for group in (0, 1)])


def _meat(tally: Tally, groups: _Groups) -> Floats:
    grid, design, spec = tally.grid, tally.grid.design, tally.grid.design.spec
    count = min(1 + NEAR.count * tally.rows.size // _VALUES_AT_ONCE, NEAR.count)
    meat = []
    for beta in np.array_split(NEAR.beta, count):
        table = _score_table(grid, groups, beta)
        if not (spec.entry or spec.id_var or spec.ps_match):  # each person has one slot
            meat.append(table**2 @ tally.squared_weight.ravel())
            continue
        by_place = np.ascontiguousarray(table.T)
        within, spanning = total(
            design.map(_by_person, grid.slots, tally.key, by_place, design.spanning_clusters)
        )
        meat.append(within + _squares(spanning, by_place))
    return np.concatenate(meat)


def _by_person(
    block: Block, placed: pa.RecordBatch, key: str, table: Floats, clusters: int
) -> tuple[Floats, "scipy.sparse.csr_array"]:
    """Summed squares for the ids within this chunk, and the others' weights by place."""
    places = places_of(block, placed, key, len(table) // 2)
    if block.has(CLUSTER):
        person, weight, spans = block.local_codes(CLUSTER), block.mass, block.codes(CLUSTER)
    else:  # each repeat of a row is a person of their own
        person, spans = np.arange(len(block)), np.full(len(block), -1)
        weight = block.number("weight") * np.sqrt(block.number("freq"))

    def weights(rows: Mask, owner: Ints, owners: int) -> "scipy.sparse.csr_array":
        where = (np.tile(owner, len(places)), places[:, rows].ravel())
        entries = (np.tile(weight[rows], len(places)), where)
        return scipy.sparse.csr_array(entries, shape=(owners, len(table)))

    here = spans < 0
    ids, numbered = np.unique(person[here], return_inverse=True)
    return _squares(weights(here, numbered, len(ids)), table), weights(
        ~here, spans[~here], clusters
    )


def _squares(weights: "scipy.sparse.csr_array", table: Floats) -> Floats:
    """For each coefficient, the sum over ids of their squared score residuals."""
    squares = np.zeros(table.shape[1])
    for start in range(0, weights.shape[0], _IDS_AT_ONCE):
        sums = np.asarray(weights[start : start + _IDS_AT_ONCE] @ table)
        squares += np.einsum("ij,ij->j", sums, sums)
    return squares

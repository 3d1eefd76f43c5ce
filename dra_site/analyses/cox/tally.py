"""With one 0/1 term, rows of one group and slot are alike. So one pass serves all coefficients."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from dra_core.arrays import Floats, Ints
from dra_core.maths.cox import CellSums
from dra_core.records.tasks import Increments, RiskMeans
from dra_site.analyses.cox.kernel import row_slots
from dra_site.analyses.cox.passes import Passes, Placement
from dra_site.release.counts import Concentration
from dra_site.rows.design import Block
from dra_site.rows.engine import total
from dra_site.rows.table import Form


def places_of(block: Block, placed: pa.RecordBatch, key: str, size: int) -> Ints:
    """A row's slots, in a table that holds the untreated's and then the treated's."""
    return row_slots(placed) + size * block.column(key).astype(np.int64)


def _by_group_and_slot(block: Block, placed: pa.RecordBatch, key: str, size: int) -> Floats:
    measures = (None, block.mass, block.mass * block.number("weight"))
    sums = np.zeros((3, 2 * size))
    for places in places_of(block, placed, key, size):
        sums += [np.bincount(places, measure, 2 * size) for measure in measures]
    return sums


@dataclass(frozen=True)
class Tally:
    """By slot, with the untreated in row 0 and the treated in row 1."""

    grid: Placement
    key: str  # the term's column
    rows: Floats
    weight: Floats
    squared_weight: Floats

    @classmethod
    def of(cls, grid: Placement) -> Self:
        key, size = Form.NUMBER.of(grid.design.spec.covariates[0]), grid.sets.slot_count
        sums = total(grid.design.map(_by_group_and_slot, grid.slots, key, size))
        return cls(grid, key, *sums.reshape(3, 2, size))


@dataclass(frozen=True)
class TalliedPasses(Passes):
    """The same sums with no pass. Not for late entry, under which a row has several slots."""

    tally: Tally

    @property
    def _term(self) -> Floats:
        return np.asarray(np.arange(2) - self.plan.centre[0])

    def sums(self) -> tuple[CellSums, Concentration]:
        risk = np.exp(self.beta * self._term)
        by_slot = np.array([risk, risk * self._term]) @ self.tally.weight
        at_risk, tied = self.grid.sets.totals(by_slot)
        sums = CellSums(at_risk, tied if self.grid.design.spec.efron else None)
        return sums, Concentration.of_repeated(risk, self.tally.rows.sum(axis=1))

    def products(self, increments: Increments) -> tuple[Floats, Concentration]:
        expected = np.maximum(np.outer(np.exp(self.beta * self._term), self._hazard(increments)), 0)
        products = self._term**2 @ (expected * self.tally.weight).sum(axis=1)
        return np.array([[products]]), Concentration.of_repeated(expected, self.tally.rows)

    def meat(self, increments: Increments, means: RiskMeans) -> Floats:
        if self.grid.design.has_clusters:
            return super().meat(increments, means)
        term = self._term[:, None]
        hazard, of_means = self._exposures(increments, means)
        scores = np.exp(self.beta * term) * (of_means - term * hazard)
        scores[:, : len(self.grid.sets.cells)] += term - means.mean
        return np.array([[np.vdot(scores**2, self.tally.squared_weight)]])

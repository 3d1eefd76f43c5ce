"""With one 0/1 term, rows of one group and slot are alike. So one pass serves all coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from dra_core.maths.arrays import Floats, Ints
from dra_core.maths.cox import CellSums
from dra_core.records.tasks import Increments, RiskMeans
from dra_core.spec import RunSpec
from dra_site.analyses.cox.kernel import residuals_from, row_slots
from dra_site.analyses.cox.passes import Passes, Placement
from dra_site.analyses.residuals import Residuals, file_rows
from dra_site.release.counts import Concentration
from dra_site.rows.design import Block
from dra_site.rows.engine import total
from dra_site.rows.table import Form


def places_of(block: Block, placed: pa.RecordBatch, key: str, size: int) -> Ints:
    """A row's slots, in a table that holds the untreated's and then the treated's."""
    return row_slots(placed) + size * block.column(key).astype(np.int64)


def _by_group_and_slot(block: Block, placed: pa.RecordBatch, key: str, size: int) -> Floats:
    measures = (None, block.mass, block.scaled(block.mass, "weight"))
    sums = np.zeros((3, 2 * size))
    for places in places_of(block, placed, key, size):
        sums += [np.bincount(places, measure, 2 * size) for measure in measures]
    return sums


def _looked_up(block: Block, placed: pa.RecordBatch, key: str, table: Residuals) -> Residuals:
    (places,) = places_of(block, placed, key, len(table.order) // 2)
    columns = {name: by_place.take(places) for name, by_place in table.columns.items()}
    return Residuals(columns["XBeta"], columns, table.binned)


def can_be_tallied(spec: RunSpec, beta: Floats) -> bool:
    """Under late entry a row has several slots."""
    return spec.one_round and not spec.entry and len(beta) == 1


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
    """The same sums with no pass."""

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

    def rows(self, increments: Increments) -> Iterator[pa.RecordBatch]:
        sets = self.grid.sets
        cumulative = sets.cells.running.forward(increments.at_risk)
        table = residuals_from(
            np.repeat(self.beta * self._term, sets.slot_count),
            self.beta @ self.plan.centre,
            event=np.tile(np.arange(sets.slot_count) < len(sets.cells), 2),
            hazard=np.tile(self._hazard(increments), 2),
            so_far=np.tile(np.concatenate([cumulative, cumulative, [0]]), 2),
        )
        return file_rows(self.grid.design, _looked_up, self.grid.slots, self.tally.key, table)

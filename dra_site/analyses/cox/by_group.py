"""Sums by group, for a model with one 0/1 term. They give its likelihood at any coefficient."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from dra_core.maths.arrays import Floats, Ints
from dra_site.analyses.cox.kernel import row_slots
from dra_site.analyses.cox.passes import Placement
from dra_site.cohort.sample import Block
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


@dataclass(frozen=True)
class GroupSums:
    """The rows and their weights by slot, with the untreated in row 0 and the treated in row 1."""

    grid: Placement
    key: str  # the term's column
    rows: Floats
    weight: Floats
    squared_weight: Floats

    @classmethod
    def of(cls, grid: Placement) -> Self:
        key, size = Form.NUMBER.of(grid.sample.plan.model.covariates[0]), grid.sets.slot_count
        sums = total(grid.sample.map(_by_group_and_slot, grid.slots, key, size))
        return cls(grid, key, *sums.reshape(3, 2, size))

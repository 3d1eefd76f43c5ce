"""Rare flags as a sparse matrix, so that a pass costs as much as their ones, not their rows."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import scipy

from dra_core.maths.arrays import Floats, Ints
from dra_core.reading.flags import is_packed, ones
from dra_site.cohort.sample import Block
from dra_site.rows.engine import PerChunk
from dra_site.rows.library import digest
from dra_site.rows.table import Table

FEWEST_COLUMNS = 32  # for fewer, importing the sparse routines takes longer than they save
_RARE = 0.25


def _listed(columns: pa.RecordBatch, keys: Sequence[str]) -> pa.RecordBatch:
    """For each rare flag, its place among the keys and the rows in which it is 1."""
    places, rows = [], []
    for place, key in enumerate(keys):
        if is_packed(column := columns[key]):
            is_one = ones(column)
            if np.count_nonzero(is_one) <= _RARE * len(column):
                places.append(place)
                rows.append(np.flatnonzero(is_one).astype(np.int32))
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    lists = pa.ListArray.from_arrays(starts, np.concatenate([starts[:0], *rows]))
    is_whole = [not columns[keys[place]].null_count for place in places]
    arrays = [np.array(places, dtype=np.int64), lists, np.array(is_whole, dtype=np.uint8)]
    return pa.record_batch(arrays, ["place", "rows", "is_whole"])


def rare_flags(table: Table, keys: Sequence[str]) -> PerChunk | None:
    """What `Flags` is made from. Runs that name the same columns share it."""
    if len(keys) < FEWEST_COLUMNS:
        return None
    name = digest("flags", table.name, list(keys))
    return table.work.once(name, table.engine.keep, name, _listed, table.chunks, list(keys))


class Flags:
    """One chunk's rare flags, on a block's rows. A missing value counts as 0."""

    def __init__(self, block: Block, listed: pa.RecordBatch) -> None:
        self.place: Ints = listed["place"].to_numpy()
        self.is_whole = listed["is_whole"].to_numpy().view(bool)  # no value is missing
        self._block = block
        self._rows = listed["rows"]
        self._length = block.columns.num_rows

    def others(self, count: int) -> Ints:
        """The places of all but the flags with no missing value, among so many keys."""
        return np.delete(np.arange(count), self.place[self.is_whole])

    @cached_property
    def _matrix(self) -> Any:
        """A row for each flag, and a column for each row of the chunk."""
        rows, starts = self._rows.values.to_numpy(), self._rows.offsets.to_numpy()
        shape = len(self.place), self._length
        return scipy.sparse.csr_array((np.ones(len(rows)), rows, starts), shape=shape)

    def totals(self, values: Floats) -> Floats:
        """For each flag, the sum over the rows that have it."""
        return np.asarray(self._matrix @ self._block.spread(values, 0))

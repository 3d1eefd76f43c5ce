"""Rare flags as a sparse matrix, so that a pass costs as much as their ones, not their rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import scipy

from dra_core.maths.arrays import Floats, Ints
from dra_core.reading.flags import is_packed, ones
from dra_site.rows.engine import PerChunk
from dra_site.rows.library import digest
from dra_site.rows.sample import Block, Encoding, Sample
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

    def _with(self, entries: Any) -> Any:
        """A row for each flag, and a column for each row of the chunk."""
        parts = (entries, self._rows.values.to_numpy(), self._rows.offsets.to_numpy())
        return scipy.sparse.csr_array(parts, shape=(len(self.place), self._length))

    @cached_property
    def _matrix(self) -> Any:
        return self._with(np.ones(len(self._rows.values)))

    def totals(self, values: Floats) -> Floats:
        """For each flag, the sum over the rows that have it."""
        return np.asarray(self._matrix @ self._block.spread(values, 0))

    def times(self, factors: Any) -> Any:
        """For each row, the sum of the factors of its flags, in their own type."""
        matrix = self._matrix.astype(factors.dtype, copy=False)
        return (factors @ matrix).take(self._block.row)

    def products(self, weight: Floats) -> Floats:
        """For each two flags, the weight of the rows that have both."""
        weighted = self._with(self._block.spread(weight, 0).take(self._matrix.indices))
        return np.asarray((weighted @ self._matrix.T).toarray())


@dataclass(frozen=True)
class Layout:
    """An encoding, and its term for each key among which the flags were listed."""

    encoding: Encoding
    terms: Ints


def sparse_terms(sample: Sample, encoding: Encoding) -> tuple[Layout, PerChunk] | None:
    """The further arguments of `SparseMatrix`, if there are enough numbers to be worth it."""
    numbers = [at for at, (_, code, _) in enumerate(encoding.columns) if code is None]
    listed = rare_flags(sample.table, [encoding.columns[at][0] for at in numbers])
    return (Layout(encoding, np.array(numbers)), listed) if listed else None


class SparseMatrix:
    """What `Block.matrix` holds, with the rare flags neither written out nor centred.

    A flag is centred only in the sums. That loses no digits while few of the used rows have it.
    """

    def __init__(self, block: Block, layout: Layout, listed: pa.RecordBatch) -> None:
        encoding, terms = layout.encoding, layout.terms
        self._flags = flags = Flags(block, listed)
        centre = encoding.centre[terms[flags.place]]
        self._taken = centre <= _RARE
        self._centre = centre[self._taken]
        self._sparse = 1 + terms[flags.place][self._taken]
        self._size = 1 + len(encoding.columns)
        self._dense = np.delete(np.arange(self._size), self._sparse)
        others = [encoding.columns[at - 1] for at in self._dense[1:]]
        self._Z = block.matrix(Encoding(others, encoding.multipliers))

    def times(self, beta: Floats) -> Floats:
        of_flags = np.zeros(len(self._taken))
        of_flags[self._taken] = beta[self._sparse]
        shift = beta[self._sparse] @ self._centre
        return np.asarray(beta[self._dense] @ self._Z + (self._flags.times(of_flags) - shift))

    def _flag_totals(self, values: Floats) -> Floats:
        return np.asarray(self._flags.totals(values)[self._taken] - self._centre * values.sum())

    def totals(self, values: Floats) -> Floats:
        found = np.empty(self._size)
        found[self._dense], found[self._sparse] = self._Z @ values, self._flag_totals(values)
        return found

    def squares(self, weight: Floats) -> Floats:
        """The diagonal of `gram`."""
        found, centre = np.empty(self._size), self._centre
        found[self._dense] = self._Z**2 @ weight
        held = self._flags.totals(weight)[self._taken]
        found[self._sparse] = held * (1 - 2 * centre) + centre**2 * weight.sum()
        return found

    def gram(self, weight: Floats) -> Floats:
        dense, sparse, centre = self._dense, self._sparse, self._centre
        found, weighted = np.empty((self._size, self._size)), self._Z * weight
        both = self._flags.products(weight)[np.ix_(self._taken, self._taken)]
        shift = np.outer(centre, np.diag(both) - centre * weight.sum() / 2)
        found[np.ix_(sparse, sparse)] = both - shift - shift.T
        found[np.ix_(dense, dense)] = weighted @ self._Z.T
        mixed = np.array([self._flag_totals(row) for row in weighted])
        found[np.ix_(dense, sparse)], found[np.ix_(sparse, dense)] = mixed, mixed.T
        return (found + found.T) / 2

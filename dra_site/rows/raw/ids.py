"""A list of ids, which finds them again however another table stores them."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.maths.arrays import Ints, Mask

_WHOLE = r"^-?[0-9]{1,18}$"
_NO_ID = np.iinfo(np.int64).min


def _as_numbers(ids: pa.Array) -> pa.Array:
    """Missing where one is no whole number."""
    if pa.types.is_integer(ids.type):
        return ids.cast(pa.int64())
    labels = ids.dictionary
    whole = pc.if_else(pc.match_substring_regex(labels, _WHOLE), labels, None)
    return whole.cast(pa.int64()).take(ids.indices)


class IdList:
    """Distinct ids, in order. Each column that it is given holds whole numbers, or labels.

    7 and "007" are one id, unless the list itself has two such spellings.
    """

    def __init__(self, ids: pa.Array) -> None:
        self.ids = ids

    @classmethod
    def of(cls, columns: Iterable[pa.Array]) -> "IdList":
        parts = (column.unique().cast(pa.string()) for column in columns)
        texts = pa.chunked_array(parts, pa.string()).unique().drop_null()
        numbers = _as_numbers(texts.dictionary_encode())
        is_numeric = len(numbers.drop_null().unique()) == len(texts)
        return cls((numbers if is_numeric else texts).sort())

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def _endings(self) -> Mask:
        """Which last bits some id has. Most rows are other people's, and so need no search."""
        endings = np.zeros(16 << len(self).bit_length(), dtype=bool)
        endings[self.ids.to_numpy() & (len(endings) - 1)] = True
        return endings

    def places(self, column: pa.Array) -> Ints:
        """Of each in the list, or -1."""
        if not pa.types.is_integer(self.ids.type):
            return np.asarray(
                pc.index_in(column.cast(pa.string()), self.ids).fill_null(-1), np.int64
            )
        ids, sought = self.ids.to_numpy(), _as_numbers(column).fill_null(_NO_ID).to_numpy()
        rows = np.flatnonzero(self._endings[sought & (len(self._endings) - 1)])
        at, places = np.searchsorted(ids[:-1], sought[rows]), np.full(len(sought), -1)
        places[rows] = np.where(ids[at] == sought[rows], at, -1)
        return places

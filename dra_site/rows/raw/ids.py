"""A list of ids, which finds them again however another table stores them."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.maths.arrays import Ints

_WHOLE = r"^-?[0-9]{1,18}$"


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

    def places(self, column: pa.Array) -> Ints:
        """Of each in the list, or -1."""
        is_numeric = pa.types.is_integer(self.ids.type)
        found = pc.index_in(
            _as_numbers(column) if is_numeric else column.cast(pa.string()), self.ids
        )
        return np.asarray(found.fill_null(-1), dtype=np.int64)

"""A chunk's columns as NumPy arrays."""

import itertools
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.maths.arrays import Floats, Ints, Mask
from dra_core.plan.codes import ANY
from dra_core.reading.flags import is_packed, ones, unpacked

_FIRST_ROWS = 2000  # they mostly hold every label, which spares a look at the rest


def values(column: pa.Array) -> Floats:
    """Whole numbers keep a narrow type, unless some are missing."""
    if is_packed(column) and not column.null_count:
        return np.asarray(ones(column).view(np.int8))
    return np.asarray(unpacked(column).to_numpy(zero_copy_only=False))


def missing(column: pa.Array) -> Mask:
    if pa.types.is_floating(column.type):
        return np.isnan(values(column))
    if not column.null_count:
        return np.zeros(len(column), dtype=bool)
    return np.asarray(column.is_null().to_numpy(zero_copy_only=False))


def codes_of(column: pa.Array) -> Ints:
    """Into a column's own labels; -1 where missing."""
    return _narrow_codes(column).astype(np.int64, copy=False)


def _narrow_codes(column: pa.Array) -> Ints:
    indices = column.indices.fill_null(-1) if column.null_count else column.indices
    return np.asarray(indices.to_numpy())


def is_in(column: pa.Array, labels: Sequence[str]) -> Mask:
    listed = np.asarray(pc.is_in(column.dictionary, pa.array(labels, pa.string())))
    codes = _narrow_codes(column)
    # With so few to look for, this kind compares with each in turn, which is quickest.
    return np.isin(codes, np.flatnonzero(listed).astype(codes.dtype), kind="sort")


def fitting(codes: pa.Array, patterns: Sequence[str]) -> Mask:
    """Which of some codes fit a pattern. Those of one length are looked for together."""
    found = np.array(pc.is_in(codes, pa.array([p for p in patterns if p[-1] != ANY], pa.string())))
    starts = sorted((pattern[:-1] for pattern in patterns if pattern[-1] == ANY), key=len)
    for length, alike in itertools.groupby(starts, key=len):
        heads = pc.utf8_slice_codeunits(codes, 0, length)
        found |= np.asarray(pc.is_in(heads, pa.array(alike, pa.string())))
    return found


def compacted(column: pa.Array) -> pa.Array:
    """Drop the labels that no used row has."""
    if column.null_count:
        coded = column.indices.dictionary_encode()
        labels = column.dictionary.take(coded.dictionary)
        return pa.DictionaryArray.from_arrays(coded.indices, labels)
    codes, is_used = _narrow_codes(column), np.zeros(len(column.dictionary), dtype=bool)
    for some in (codes[:_FIRST_ROWS], codes):
        is_used[some] = True
        if is_used.all():
            return column
    renumbered = np.cumsum(is_used, dtype=np.int32) - 1
    return pa.DictionaryArray.from_arrays(renumbered.take(codes), column.dictionary.filter(is_used))

"""Names for the kinds of array in use."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bits: TypeAlias = NDArray[np.uint64]
Mask: TypeAlias = NDArray[np.bool_]
Labels: TypeAlias = tuple[str, ...]


def distinct(values: Ints) -> Ints:
    """In order. NumPy's `unique` hashes them, which takes several times as long."""
    ordered = np.sort(values)
    return ordered[run_starts(ordered)]


def run_starts(keys: Ints | Floats) -> Ints:
    """Where each run of equal keys begins."""
    changes = np.ones(len(keys), dtype=bool)
    changes[1:] = keys[1:] != keys[:-1]
    return np.flatnonzero(changes)


def sum_by(keys: Ints, values: Floats, size: int) -> Floats:
    return np.bincount(keys, values, size).astype(np.float64, copy=False)


def column_sums(codes: Ints, values: Floats, size: int) -> Floats:
    """For each code below `size`, the sum of its columns."""
    if size == 1:  # as for one stratum, where counting into a single bin is slow
        return np.asarray(values.sum(axis=1, keepdims=True))
    sums = np.zeros((len(values), size))
    for row, of_row in zip(values, sums, strict=True):
        np.add.at(of_row, codes, row.astype(np.float64, copy=False))  # other types are slow
    return sums


def grouped(keys: Ints, values: Floats) -> tuple[Ints, Floats]:
    """The distinct keys in order, and the sum of each one's columns."""
    if len(keys) and keys.min() == keys.max():  # as for one stratum, where sorting is wasted
        return keys[:1].copy(), column_sums(keys, values, 1)
    distinct, codes = np.unique(keys, return_inverse=True)
    return distinct, column_sums(codes, values, len(distinct))


def taken_or_zero(values: NDArray[Any], at: Ints) -> NDArray[Any]:
    """Along the last axis, with 0 for the place -1."""
    zero = np.zeros((*values.shape[:-1], 1), dtype=values.dtype)
    return np.concatenate([values, zero], axis=-1).take(at, axis=-1)


def positions(wanted: Labels, among: Labels) -> Ints:
    """Each wanted label's position among the others, or -1."""
    position = {label: at for at, label in enumerate(among)}
    return np.array([position.get(label, -1) for label in wanted], dtype=np.int64)


def mixed(bits: Bits) -> Bits:
    """SplitMix64's last step, after which every bit depends on every other."""
    bits = bits ^ (bits >> np.uint64(30))  # a new array, which the rest may change
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits

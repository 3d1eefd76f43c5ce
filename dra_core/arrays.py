"""Names for the kinds of array in use."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Labels: TypeAlias = tuple[str, ...]


def run_starts(keys: Ints) -> Ints:
    """Where each run of equal keys begins."""
    changes = np.ones(len(keys), dtype=bool)
    changes[1:] = keys[1:] != keys[:-1]
    return np.flatnonzero(changes)


def sum_by(keys: Ints, values: Floats, size: int) -> Floats:
    return np.bincount(keys, values, size).astype(np.float64, copy=False)


def positions(wanted: Labels, among: Labels) -> Ints:
    """Each wanted label's position among the others, or -1."""
    position = {label: at for at, label in enumerate(among)}
    return np.array([position.get(label, -1) for label in wanted], dtype=np.int64)

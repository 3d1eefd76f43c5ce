"""Hashes of rows' values, which depend neither on the rows' order nor on how a file stores them."""

import hashlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from dra_core.maths.arrays import mixed
from dra_site.cohort.sample import Block, Sample
from dra_site.rows.columns import codes_of


def _of_text(text: str) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little"))


def _hash_total(block: Block, keys: Sequence[str]) -> int:
    """Each column adds its part to a row's hash, so their order does not matter."""
    hashes = np.zeros(len(block), dtype=np.uint64)
    for key in keys:
        column = block.columns[key]
        if pa.types.is_dictionary(column.type):
            of_label = [_of_text(key + label) for label in column.dictionary.to_pylist()]
            codes = codes_of(column).take(block.row)
            hashes += np.array([*of_label, 0], dtype=np.uint64).take(codes)
            continue
        values = block.column(key)
        rows = np.flatnonzero(values != 0)  # a zero adds nothing, which spares rare flags the work
        values = np.nan_to_num(
            values[rows].astype(np.float64), nan=np.inf, posinf=np.inf, neginf=-np.inf
        )
        hashes[rows] += mixed(values.view(np.uint64) ^ _of_text(key))
    return int(mixed(hashes).sum())


def signature(sample: Sample) -> str:
    """Changes with the values that a fit uses, and with no other column."""
    keys = [
        form.of(name) for form, name in sample.roles.required if name != sample.plan.rows.id_var
    ]
    totals = sample.map(_hash_total, keys)
    return f"{sum(totals) % 2**64:016x}"

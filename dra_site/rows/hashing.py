"""Hashes of rows' values, which depend neither on the rows' order nor on how a file stores them."""

import hashlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dra_core.arrays import run_starts
from dra_site.rows.design import Block, Design
from dra_site.rows.roles import covariate_form

Hashes = NDArray[np.uint64]


def _of_text(text: str) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little"))


def _mixed(bits: Hashes) -> Hashes:
    """SplitMix64's last step, after which every bit depends on every other."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def row_hashes(block: Block, keys: Sequence[str]) -> Hashes:
    hashes = np.zeros(len(block), dtype=np.uint64)
    for key in keys:
        column = block.columns[key]
        if pa.types.is_dictionary(column.type):
            of_label = [_of_text(key + label) for label in column.dictionary.to_pylist()]
            codes = column.indices.fill_null(-1).to_numpy()[block.row]
            hashes += np.array([*of_label, 0], dtype=np.uint64)[codes]
            continue
        values = np.nan_to_num(block.column(key), nan=np.inf)
        rows = np.flatnonzero(values)  # a zero adds nothing, which makes rare flags cheap
        hashes[rows] += _mixed(values[rows].astype(np.float64).view(np.uint64) ^ _of_text(key))
    return _mixed(hashes)


def lots(design: Design) -> Hashes:
    """A draw for each row, by its values alone. Rows that are alike in all of them draw apart.

    Otherwise the many who are censored on the last day would win or lose a tie together.
    """
    scored = design.spec.propensity
    keys = {form.of(name) for form, name in design.roles.converted}
    keys |= {covariate_form(scored, n).of(n) for n in scored.covariates} if scored else set()
    hashes: Hashes = design.gather(row_hashes, sorted(keys))
    order = np.argsort(hashes)
    starts = run_starts(hashes[order].view(np.int64))
    repeat = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
    hashes[order] = _mixed(hashes[order] + repeat.astype(np.uint64))
    return hashes


def _hash_total(block: Block, keys: Sequence[str]) -> int:
    return int(row_hashes(block, keys).sum())


def signature(design: Design) -> str:
    """Changes with the values that a fit uses, and with no other column."""
    keys = [form.of(name) for form, name in design.roles.required if name != design.spec.id_var]
    return f"{sum(design.map(_hash_total, keys)) % 2**64:016x}"

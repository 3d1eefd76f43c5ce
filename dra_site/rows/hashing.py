"""Hashes of rows' values, which depend neither on the rows' order nor on how a file stores them."""

import collections
import hashlib
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dra_core.spec import RunSpec
from dra_site.rows.design import Block, Design
from dra_site.rows.engine import PerChunk
from dra_site.rows.lots import mixed
from dra_site.rows.screening import codes_of
from dra_site.rows.sparse import Flags, rare_flags
from dra_site.rows.table import Form

Hashes = NDArray[np.uint64]


def _of_text(text: str) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little"))


def _of_flags(flags: Flags, keys: Sequence[str]) -> Hashes:
    """Leaves out those with missing values."""
    of_keys = np.array([_of_text(keys[place]) for place in flags.place], dtype=np.uint64)
    of_ones = mixed(np.float64(1).view(np.uint64) ^ of_keys)
    hashes: Hashes = flags.times(of_ones * flags.is_whole)
    return hashes


def _sums(block: Block, keys: Sequence[str], listed: pa.RecordBatch | None) -> Hashes:
    """Each column adds its part, so their order does not matter."""
    hashes = np.zeros(len(block), dtype=np.uint64)
    if listed is not None:
        flags = Flags(block, listed)
        hashes += _of_flags(flags, keys)
        keys = [keys[place] for place in flags.others(len(keys))]
    for key in keys:
        column = block.columns[key]
        if pa.types.is_dictionary(column.type):
            of_label = [_of_text(key + label) for label in column.dictionary.to_pylist()]
            codes = codes_of(column).take(block.row)
            hashes += np.array([*of_label, 0], dtype=np.uint64).take(codes)
            continue
        values = block.column(key).astype(np.float64)
        values[np.isnan(values)] = np.inf
        # A zero adds nothing, as for the rare flags.
        hashes += mixed(values.view(np.uint64) ^ _of_text(key)) * (values != 0)
    return hashes


def _arguments(
    design: Design, keys: Iterable[str], model: RunSpec | None
) -> tuple[list[str], list[str], PerChunk | None]:
    """The other keys, the model's numbers in its own order, and the rare flags among those."""
    numbers = (
        [Form.NUMBER.of(n) for n in model.covariates if not model.is_class(n)] if model else []
    )
    own = collections.Counter(keys) - collections.Counter(numbers)
    return list(own.elements()), numbers, rare_flags(design.table, numbers)


def _hash_total(
    block: Block, own: Sequence[str], shared: Sequence[str], listed: pa.RecordBatch | None
) -> int:
    return int(mixed(_sums(block, own, None) + _sums(block, shared, listed)).sum())


def signature(design: Design) -> str:
    """Changes with the values that a fit uses, and with no other column."""
    keys = [form.of(name) for form, name in design.roles.required if name != design.spec.id_var]
    totals = design.map(_hash_total, *_arguments(design, keys, design.spec))
    return f"{sum(totals) % 2**64:016x}"

"""Hashes of rows' values, which depend neither on the rows' order nor on how a file stores them."""

import collections
import hashlib
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dra_core.arrays import Ints, Mask, run_starts
from dra_core.spec import RunSpec
from dra_site.rows.design import Block, Design
from dra_site.rows.engine import PerChunk
from dra_site.rows.library import digest
from dra_site.rows.roles import covariate_form
from dra_site.rows.screening import codes_of
from dra_site.rows.sparse import Flags, rare_flags
from dra_site.rows.table import Form

Hashes = NDArray[np.uint64]


def _of_text(text: str) -> np.uint64:
    return np.uint64(int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little"))


def _mixed(bits: Hashes) -> Hashes:
    """SplitMix64's last step, after which every bit depends on every other."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def _of_flags(flags: Flags, keys: Sequence[str]) -> Hashes:
    """Leaves out those with missing values."""
    of_keys = np.array([_of_text(keys[place]) for place in flags.place], dtype=np.uint64)
    of_ones = _mixed(np.float64(1).view(np.uint64) ^ of_keys)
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
        hashes += _mixed(values.view(np.uint64) ^ _of_text(key)) * (values != 0)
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


def _sums_of_some(block: Block, keys: Sequence[str], chosen: Mask) -> Hashes:
    return _sums(block.only(chosen), keys, None)


def lots(design: Design, rows: Ints) -> Hashes:
    """A draw for each of these rows, given in order, by its values alone.

    Rows that are all alike draw apart. Otherwise the many who are censored on the last day would
    win or lose a tie together.
    """
    scored = design.spec.propensity
    keys = {form.of(name) for form, name in design.roles.converted}
    keys |= {covariate_form(scored, n).of(n) for n in scored.covariates} if scored else set()
    own, shared, listed = _arguments(design, keys, scored)
    # The outcomes of one study have the same covariates, and often the same rows.
    name = digest(design.table.name, shared, design.groups_name)
    if design.table.shared.get("lots", ("",))[0] != name:
        design.table.shared["lots"] = name, design.gather(_sums, shared, listed)
    of_covariates = design.table.shared["lots"][1]
    chosen = np.zeros(len(of_covariates), dtype=bool)
    chosen[rows] = True
    hashes = design.gather(_sums_of_some, own, design.scatter(chosen))
    hashes = _mixed(hashes + of_covariates[rows])
    order = np.argsort(hashes)
    starts = run_starts(hashes[order].view(np.int64))
    repeat = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
    hashes[order] = _mixed(hashes[order] + repeat.astype(np.uint64))
    return hashes


def _by_row(block: Block, keys: Sequence[str], listed: pa.RecordBatch | None) -> pa.RecordBatch:
    hashes = np.zeros(block.columns.num_rows, dtype=np.uint64)
    hashes[block.row] = _mixed(_sums(block, keys, listed))
    return pa.record_batch({"hash": hashes})


def _total_in_groups(block: Block, by_row: pa.RecordBatch) -> int:
    hashes = by_row["hash"].to_numpy().take(block.row)
    for role in filter(block.has, ("treated", "weight", "freq")):
        hashes = _mixed(hashes + block.number(role).view(np.uint64))
    return int(hashes.sum())


def contents_name(before: Design, after: Design, keys: Sequence[str]) -> str:
    """Of what the later rows hold in these columns, with their groups and weights.

    Each outcome draws its own lots among tied rows, but those mostly hold the same covariates.
    """
    table = before.table
    name = digest("row hashes", table.name, keys, before.groups_name)
    if name not in table.shared:
        table.shared[name] = before.keep(name, _by_row, keys, rare_flags(table, keys))
    return digest(sum(after.map(_total_in_groups, table.shared[name])) % 2**64)


def _hash_total(
    block: Block, own: Sequence[str], shared: Sequence[str], listed: pa.RecordBatch | None
) -> int:
    return int(_mixed(_sums(block, own, None) + _sums(block, shared, listed)).sum())


def signature(design: Design) -> str:
    """Changes with the values that a fit uses, and with no other column."""
    keys = [form.of(name) for form, name in design.roles.required if name != design.spec.id_var]
    totals = design.map(_hash_total, *_arguments(design, keys, design.spec))
    return f"{sum(totals) % 2**64:016x}"

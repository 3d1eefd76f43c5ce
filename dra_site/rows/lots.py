"""The draw among rows whose scores tie. It hangs on the file's whole rows, and on nothing else.

So no key of a request changes it, nor the rows' order, a column's name or how it is stored.
"""

import functools
import hashlib
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.maths.arrays import Bits, Floats, Ints, mixed, run_starts
from dra_core.reading.flags import is_packed, ones, unpacked
from dra_core.reading.source import Source
from dra_core.reading.values import is_text, plain, tidy_cells
from dra_core.values.days import day_number
from dra_core.values.labels import canonical, is_numeric

_CELLS_AT_ONCE, _COLUMNS_AT_ONCE = 2**21, 32
_PLAIN_NUMBER = r"^-?[0-9]{1,15}(\.[0-9]+)?$"


def _number_for(text: str) -> float:
    label = canonical(text)
    if is_numeric(label) and len(label) < 40:
        return float(label)
    if (day := day_number(label.removesuffix(" 00:00:00"))) is not None:
        return day
    return int.from_bytes(hashlib.sha256(label.encode()).digest()[:6])


def _as_numbers(column: pa.Array) -> Floats:
    """Each cell is judged alone, since a chunk's other cells depend on the rows' order."""
    column = plain(unpacked(column))
    if pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
        column = column.cast(pa.date32(), safe=False).cast(pa.int32())
    if is_text(column.type):
        coded = pc.replace_substring(tidy_cells(column), ",", ".").dictionary_encode()
        is_plain = pc.match_substring_regex(coded.dictionary, _PLAIN_NUMBER)
        numbers = pc.if_else(is_plain, coded.dictionary, "0").cast(pa.float64())
        others = map(_number_for, coded.dictionary.filter(pc.invert(is_plain)).to_pylist())
        rest = pa.array(map(float, others), pa.float64())
        column = pc.replace_with_mask(numbers, pc.invert(is_plain), rest).take(coded.indices)
    if pa.types.is_nested(column.type) or pa.types.is_temporal(column.type):
        return np.zeros(len(column))
    return np.asarray(column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def row_hashes(source: Source) -> Bits:
    """For each row of the file, a sum with one part for each column."""
    columns = [name for name in source.columns if len(source.columns_named(name)) == 1]
    salts = dict(zip(columns, mixed(np.arange(1, len(columns) + 1, dtype=np.uint64)), strict=True))
    # Parquet gives a few columns as cheaply as all, and their batches can then be long.
    step = _COLUMNS_AT_ONCE if source.packs_flags else len(columns)
    groups = (columns[at : at + step] for at in range(0, len(columns), step))
    return functools.reduce(np.add, (_hashes(source, names, salts) for names in groups))


def _hashes(source: Source, columns: list[str], salts: dict[str, np.uint64]) -> Bits:
    batches = source.batches(columns, max(256, _CELLS_AT_ONCE // len(columns)))
    parts = (cell_hashes(batch, {name: salts[name] for name in columns}) for batch in batches)
    return np.concatenate([np.zeros(0, dtype=np.uint64), *parts])


def cell_hashes(batch: pa.RecordBatch, salts: Mapping[str, np.uint64]) -> Bits:
    """For each row, a sum with one part for each of these columns."""
    hashes = np.zeros(batch.num_rows, dtype=np.uint64)
    for name, salt in salts.items():
        if is_packed(column := batch[name]) and not column.null_count:
            hashes[np.flatnonzero(ones(column))] += mixed(np.ones(1).view(np.uint64) ^ salt)
            continue
        cells = _as_numbers(column)
        at = np.flatnonzero(cells != 0)  # most flags are 0, which then costs nothing
        cells = np.nan_to_num(cells[at], nan=np.inf).clip(-1e38, 1e38)
        cells = np.where(cells == np.rint(cells), cells, cells.astype(np.float32))
        hashes[at] += mixed(cells.view(np.uint64) ^ salt)
    return hashes


def lots(hashes: Bits, tie: Ints) -> Bits:
    """A draw for each row. `tie` is in order, and says which rows draw against each other."""
    starts = run_starts(tie)
    sizes = np.diff(starts, append=len(tie))
    # Less the tie's mean, so that a column in which its rows agree, as the exposure, drops out.
    totals = np.repeat(np.add.reduceat(hashes, starts), sizes)
    drawn = mixed(hashes * np.repeat(sizes, sizes).astype(np.uint64) - totals)
    # Rows that are all alike draw apart, or those censored on the last day would win together.
    order = np.lexsort((drawn, tie))
    starts = run_starts(drawn[order].view(np.int64) + tie)
    repeat = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
    drawn[order] = mixed(drawn[order] + repeat.astype(np.uint64))
    return drawn

"""One pass that yields the site's own residual file, and the sums from which bins are cut."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.maths.arrays import Floats, Ints, grouped
from dra_core.reading.flags import unpacked, unpacked_type
from dra_core.reading.source import Mark
from dra_core.reading.values import as_numbers
from dra_site.analyses.model import KeepRows, SiteModel
from dra_site.cohort.sample import Block, Sample
from dra_site.release.drafts import ByPrediction
from dra_site.rows.table import Form

# Predictors that agree in this many bits always share a bin. For few rows that only hides the
# rounding in them; for many it bounds the tally, whose sums stay exact.
_FINE_BITS, _COARSE_BITS, _FEW_PEOPLE = 34, 12, 200_000


@dataclass(frozen=True)
class Residuals:
    order: Floats  # the linear predictor, about its centre
    columns: dict[str, Floats]  # for the file
    binned: tuple[str, ...]  # those of them whose means leave, XBeta first


def _rank_key(values: Floats, bits: int) -> Ints:
    """Integers in the order of the values, equal where their leading bits are."""
    magnitude = np.abs(np.round(values, 12)).view(np.int64)
    leading = (magnitude + (1 << (51 - bits))) >> (52 - bits)
    return np.where(values < 0, -leading, leading)


def _pass(
    block: Block,
    residuals_of: Callable[..., Residuals],
    bits: int,
    shown: dict[str, "_Shown"] | None,
    *more: Any,
) -> tuple[tuple[Ints, Floats], Floats, pa.RecordBatch | None]:
    found = residuals_of(block, *more)
    freq = block.number("freq")
    binned = [found.columns[name] for name in found.binned]
    measures = np.array([*block.counts(), *(freq * values for values in binned)])
    squares = np.array([freq @ values**2 for values in binned[1:]])
    batch = None if shown is None else _batch(block, found, shown)
    return grouped(_rank_key(found.order, bits), measures), squares, batch


def _rows_alone(
    block: Block, residuals_of: Callable[..., Residuals], shown: dict[str, "_Shown"], *more: Any
) -> pa.RecordBatch:
    return _batch(block, residuals_of(block, *more), shown)


def _batch(block: Block, found: Residuals, shown: dict[str, "_Shown"]) -> pa.RecordBatch:
    taken = {name.casefold() for name in found.columns}
    arrays = {
        column.name + "_" * (column.name.casefold() in taken): column.typed(block.columns[key])
        for key, column in shown.items()
    }
    if len(block) == block.columns.num_rows:
        return pa.record_batch(arrays | found.columns)
    length = block.columns.num_rows
    validity = pa.py_buffer(np.packbits(block.used, bitorder="little"))
    for name, values in found.columns.items():
        buffers = [validity, pa.py_buffer(block.spread(values, 0))]
        arrays[name] = pa.Array.from_buffers(pa.float64(), length, buffers)
    return pa.record_batch(arrays)


def file_rows(
    sample: Sample, residuals_of: Callable[..., Residuals], *more: Any
) -> Iterator[pa.RecordBatch]:
    """The file, with no bins."""
    return sample.map(_rows_alone, residuals_of, _shown(sample), *more)


def summarise(
    model: SiteModel,
    keep_rows: KeepRows,
    fine_bins: bool,
    residuals_of: Callable[..., Residuals],
    *more: Any,
) -> list[ByPrediction]:
    """Nothing for a subgroup or a period, whose bins would overlap those of its run."""
    if model.plan.is_variant:
        return []
    few = model.census.people <= max(_FEW_PEOPLE, model.plan.model.max_groups)
    bits = _FINE_BITS if few else _COARSE_BITS
    tallies: list[tuple[Ints, Floats]] = []
    squares: list[Floats] = []

    def merged() -> tuple[Ints, Floats]:
        return grouped(np.concatenate([t[0] for t in tallies]), np.hstack([t[1] for t in tallies]))

    def batches() -> Iterator[pa.RecordBatch]:
        shown = _shown(model.sample) if keep_rows else None
        for tally, square, batch in model.sample.map(_pass, residuals_of, bits, shown, *more):
            tallies.append(tally)
            squares.append(square)
            if len(tallies) > 8:
                tallies[:] = [merged()]
            yield batch

    (keep_rows or list)(batches())
    sums = merged()[1]
    rows, events, people, event_people = np.rint(sums[:4]).astype(np.int64)
    count = max(people.sum(), 1)
    # The predictor is taken about its mean. Residuals are about 0 as they stand.
    scatter = people @ (sums[4] / people - sums[4].sum() / count) ** 2
    spread = np.sqrt(np.append(scatter, np.sum(squares, axis=0)) / count)
    return [ByPrediction(rows, events, people, event_people, sums[4:], spread, fine_bins)]


@dataclass(frozen=True)
class _Shown:
    """A column of the residual file, with the one type that suits all its chunks."""

    name: str
    type: pa.DataType
    mark: Mark | None

    def typed(self, column: pa.Array) -> pa.Array:
        column = unpacked(column)
        if self.mark and self.type == pa.float64():
            column = as_numbers(column, self.mark).values
        return column.cast(self.type, safe=False)


def _types(columns: pa.RecordBatch, marks: dict[str, Mark | None]) -> list[pa.DataType]:
    return [_type_of(columns[key], mark) for key, mark in marks.items()]


def _type_of(column: pa.Array, mark: Mark | None) -> pa.DataType:
    """Text from a file with no types becomes numbers only where that loses nothing."""
    if pa.types.is_dictionary(column.type):
        return column.type.value_type
    if mark is None or column.type != pa.string():
        return unpacked_type(column)
    if pc.match_substring_regex(column, r"^0[0-9x]|^[0-9]{19}").true_count:
        return pa.string()
    with contextlib.suppress(pa.ArrowInvalid):
        return column.cast(pa.int64()).type
    return pa.string() if as_numbers(column, mark).flaw else pa.float64()


def _shown(sample: Sample) -> dict[str, _Shown]:
    table = sample.table
    keys = {key[1:]: key for key in sample.roles.shown}
    keys |= {name: Form.STORED.of(name) for name in table.kept if name not in keys}
    marks = {key: table.marks.get(key) for key in keys.values()}
    by_chunk = list(sample.engine.map(_types, table.chunks, marks))
    shown = {}
    for at, (key, mark) in enumerate(marks.items()):
        schemas = [pa.schema([("column", types[at])]) for types in by_chunk]
        try:
            kind = pa.unify_schemas(schemas, promote_options="permissive").types[0]
        except pa.ArrowException:
            kind = pa.string()
        shown[key] = _Shown(table.spellings[key], kind, mark)
    return shown

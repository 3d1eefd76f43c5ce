"""The tables that an analyst gives a run: `tbl_intial_est` and `tbl_events_time_set`."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from dra_core.errors import ConfigError, DataError
from dra_core.limits import MAX_EVENT_TIMES
from dra_core.maths.arrays import Floats
from dra_core.maths.cells import round_up
from dra_core.reading.locate import find_dataset, open_dataset
from dra_core.reading.source import Reading, Source, fold
from dra_core.reading.values import as_labels, as_numbers
from dra_core.records.record import Record
from dra_core.records.shapes import INTERCEPT
from dra_core.records.tasks import GivenTimes, InitialValues
from dra_core.spec import RunSpec

_ROWS_AT_ONCE = 2**20


def given_records(spec: RunSpec, infolder: Path) -> Iterator[Record]:
    try:
        if spec.initial_table:
            yield _initial_values(
                spec, _open(infolder, spec.initial_table, [*spec.covariates, "_TYPE_"])
            )
        if spec.event_times_table and spec.plan.model.pools_risk_sets:
            yield _event_times(spec, _open(infolder, spec.event_times_table, [spec.outcome]))
    except DataError as error:
        raise ConfigError(f"Run {spec.run_id}: {error.in_full()}") from error


def _open(folder: Path, name: str, wanted: Sequence[str]) -> Source:
    return open_dataset(find_dataset(folder, name), Reading(wanted))


def _read(source: Source, columns: Sequence[str]) -> pa.Table:
    batches = list(source.batches(columns, _ROWS_AT_ONCE))
    if not sum(batch.num_rows for batch in batches):
        raise DataError(source.path, "the table has no rows", "Fill it, or remove it from the run.")
    return pa.Table.from_batches(batches)


def _numbers(source: Source, table: pa.Table, column: str) -> Floats:
    converted = as_numbers(table[column].combine_chunks(), source.decimal_mark(column))
    if flaw := converted.flaw:
        detail = f"first: row {converted.first + 1}"
        raise flaw.error(source.path, column, detail, may_be_class=False)
    return np.asarray(converted.values.to_numpy(zero_copy_only=False), dtype=np.float64)


def _initial_values(spec: RunSpec, source: Source) -> InitialValues:
    """A class variable's columns are named by the variable and the level, as in `model_coeff`."""
    prefixes = tuple(fold(name) for name in spec.class_vars)
    columns = [
        source.column(name) for name in spec.covariates if not spec.plan.model.is_class(name)
    ]
    columns += [
        column
        for column in source.columns
        if column not in columns
        and (fold(column) == fold(INTERCEPT) or fold(column).startswith(prefixes))
    ]
    kinds = [column for column in source.columns if fold(column) == "_type_"]
    table = _read(source, [*columns, *kinds] or source.columns[:1])
    if kinds and len(table) > 1:
        labels = as_labels(table[kinds[0]].combine_chunks(), source.decimal_mark(kinds[0])).values
        table = table.filter(
            [str(label).upper() in ("PARMS", "PARM") for label in labels.to_pylist()]
        )
    if len(table) != 1:
        raise DataError(
            source.path, f"it has {len(table):,} rows of estimates", "Keep exactly one."
        )
    values = np.array([_numbers(source, table, column)[0] for column in columns])
    return InitialValues(tuple(column.strip() for column in columns), np.nan_to_num(values))


def _event_times(spec: RunSpec, source: Source) -> GivenTimes:
    column = source.column(spec.outcome)
    times = _numbers(source, _read(source, [column]), column)
    times = times[~np.isnan(times)]
    times = np.unique(round_up(times, spec.time_unit) if spec.time_unit else times)
    if len(times) > MAX_EVENT_TIMES:
        raise DataError(
            source.path, f"it is over the limit of {MAX_EVENT_TIMES:,} times", "Set time_unit."
        )
    return GivenTimes(times)

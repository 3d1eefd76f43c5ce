"""The reader of a Parquet file, or of a folder of them with `name=value` subfolders."""

import contextlib
import functools
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from dra_core.errors import DataError
from dra_core.reading.flags import packed
from dra_core.reading.locate import parquet_parts, refuse_logged_table
from dra_core.reading.source import Reading, Source, fold
from dra_core.reading.values import plain
from dra_core.text import listing

_VALUES_AT_ONCE = 2**21
_PERCENT_RUN = re.compile(r"(?:%[0-9A-Fa-f]{2})+")
# As file managers, editors and sync tools name them.
_COPY = re.compile(
    r" \(\d+\)\.| copy\b|^copy of |conflict|\.(bak|old|orig|te?mp)$|~$", re.IGNORECASE
)


def _unquoted(text: str) -> str:
    return _PERCENT_RUN.sub(
        lambda m: bytes.fromhex(m[0].replace("%", "")).decode(errors="replace"), text
    )


def _spelled(cell: bytes) -> str:
    """Bytes of a fixed width are a database's CHAR, or else a key, such as a hash."""
    with contextlib.suppress(UnicodeError):
        if (text := cell.rstrip(b"\0").decode()).isprintable() and text.strip():
            return text
    return f"0x{cell.hex()}" if cell.strip(b" ") else ""


def in_plain_type(column: pa.Array) -> pa.Array:
    """UUIDs and fixed binary as text, and any other extension type, such as JSON, as stored."""
    is_uuid = column.type == pa.uuid()
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if not pa.types.is_fixed_size_binary(kind):
        return column
    coded = plain(column).dictionary_encode()
    cells = coded.dictionary.to_pylist()
    text = [str(uuid.UUID(bytes=cell)) if is_uuid else _spelled(cell) for cell in cells]
    return pa.array(text, pa.string()).take(coded.indices)


def _by_columns(file: pq.ParquetFile, group: int, columns: Sequence[str]) -> pa.Table:
    """A row group, read a few columns at a time, so that its flags never all lie unpacked."""
    step = max(1, _VALUES_AT_ONCE // max(file.metadata.row_group(group).num_rows, 1))
    found = {}
    for start in range(0, len(columns), step):
        some = file.read_row_group(group, columns=columns[start : start + step])
        for name, column in zip(some.column_names, some.columns, strict=True):
            found[name] = packed(column.chunk(0)) if column.num_chunks == 1 else column
    return pa.table(found)


def _in_batches(tables: list[pa.Table], rows: int) -> list[pa.RecordBatch]:
    batches = pa.concat_tables(tables).combine_chunks().to_batches(rows) if tables else []
    return [batch for batch in batches if batch.num_rows]


class ParquetSource(Source):
    """A table stored in one or more Parquet files, which are its parts."""

    packs_flags = True

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading)
        if path.is_dir():
            refuse_logged_table(path)
        self._parts = parquet_parts(path)
        copies = [part.name for part in self._parts if _COPY.search(part.name)]
        if path.is_dir() and copies:
            raise DataError(
                path,
                "the folder holds what looks like a second copy of a file",
                "Remove it, or rename it if its rows belong to the data set.",
                listing(copies),
            )
        with self._open(self._parts[0]) as file:
            self.columns = file.schema_arrow.names
        self.columns += [key for key in self._keys(self._parts[0]) if key not in self.columns]

    def _keys(self, part: Path) -> dict[str, str | None]:
        pairs = (name.partition("=") for name in part.relative_to(self.path).parts[:-1])
        return {
            key: None if value == "__HIVE_DEFAULT_PARTITION__" else _unquoted(value)
            for key, equals, value in pairs
            if equals
        }

    @contextlib.contextmanager
    def _open(self, part: Path) -> Iterator[pq.ParquetFile]:
        try:
            # In nanoseconds, Spark's 9999-12-31 would wrap round.
            with pq.ParquetFile(
                part, buffer_size=2**18, pre_buffer=False, coerce_int96_timestamp_unit="us"
            ) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise self.unreadable("Parquet", f"{part.name}: {error}") from error

    def _stored(self, part: Path, file: pq.ParquetFile, columns: Sequence[str]) -> dict[str, str]:
        """Each column's spelling in this part, unless it comes from the folder's name."""
        spelled = {fold(name): name for name in file.schema_arrow.names}
        for column in columns:
            if fold(column) not in spelled and column not in self._keys(part):
                raise DataError(
                    self.path,
                    f'one file of the folder has no column "{column}"',
                    "Give all its files the same columns.",
                    part.name,
                )
        return {column: spelled[fold(column)] for column in columns if fold(column) in spelled}

    def _completed(
        self, part: Path, read: pa.RecordBatch, stored: dict[str, str], columns: Sequence[str]
    ) -> pa.RecordBatch:
        keys = self._keys(part)
        return pa.record_batch(
            {
                column: in_plain_type(read[stored[column]])
                if column in stored
                else pa.repeat(pa.scalar(keys[column], pa.string()), read.num_rows)
                for column in columns
            }
        )

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        for part in self._parts:
            with self._open(part) as file:
                stored = self._stored(part, file, columns)
                for batch in self._batches_of(file, list(stored.values()), rows):
                    yield self._completed(part, batch, stored, columns)

    def _batches_of(
        self, file: pq.ParquetFile, columns: list[str], rows: int
    ) -> Iterator[pa.RecordBatch]:
        is_wide = rows * len(columns) > _VALUES_AT_ONCE
        if not (is_wide and self.reading.of_people):
            yield from file.iter_batches(rows, columns=columns)
            return
        waiting: list[pa.Table] = []  # small row groups, to be joined
        for group in range(file.num_row_groups):
            read = _by_columns(file, group, columns)
            held = sum(table.num_rows for table in waiting)
            if waiting and (held + read.num_rows > rows or read.schema != waiting[0].schema):
                yield from _in_batches(waiting, rows)
                waiting = []
            waiting.append(read)
        yield from _in_batches(waiting, rows)

    def partitions(self, columns: Sequence[str]) -> list[Callable[[], pa.RecordBatch]]:
        readers: list[Callable[[], pa.RecordBatch]] = []
        for part in self._parts:
            with self._open(part) as file:
                readers += [
                    functools.partial(self._row_group, part, group, columns)
                    for group in range(file.num_row_groups)
                    if file.metadata.row_group(group).num_rows
                ]
        return readers

    def _row_group(self, part: Path, group: int, columns: Sequence[str]) -> pa.RecordBatch:
        with self._open(part) as file:
            stored = self._stored(part, file, columns)
            table = _by_columns(file, group, list(stored.values()))
        return self._completed(part, table.combine_chunks().to_batches()[0], stored, columns)

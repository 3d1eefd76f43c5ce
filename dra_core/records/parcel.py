"""Typed records, and the one Parquet file in which a run's records travel.

The file has one row. Its columns are named `Record.field`, and each holds a number, a list or a
list of lists. A field's annotation names its axes. Axes of one name must be of one length within
a record, and the receiver holds those that it knows, such as the terms, to their length.
"""

import contextlib
import dataclasses
import functools
import io
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dra_core.arrays import Floats, Ints, Labels
from dra_core.errors import BadMessage
from dra_core.limits import MAX_FILE_BYTES, MAX_TEXT_PER_FILE, MAX_VALUES_PER_FILE

_BYTES_PER_LABEL = 8  # what even an empty one takes to hold
_ELEMENTS: dict[object, pa.DataType] = {
    float: pa.float64(),
    int: pa.int64(),
    bool: pa.bool_(),
    Floats: pa.float64(),
    Ints: pa.int64(),
    Labels: pa.string(),
}


@dataclasses.dataclass(frozen=True)
class Record:
    """A record's docstring says what it holds. `dra-site show` prints its first paragraph."""

    def check(self) -> None:
        """Raise ValueError for what types and shapes do not rule out."""

    def expect(self, **lengths: int) -> Self:
        """Check that axes of one name agree, with each other and with the lengths given."""
        for axis, length in axes_of(self):
            if lengths.setdefault(axis, length) != length:
                raise BadMessage(
                    f"the message's {type(self).__name__} table has {length} entries "
                    f"for {axis}, not {lengths[axis]}"
                )
        return self


R = TypeVar("R", bound=Record)


@dataclasses.dataclass(frozen=True)
class Column:
    field: str
    element: pa.DataType
    axes: tuple[str, ...]

    @classmethod
    def of(cls, field: dataclasses.Field[Any]) -> Self:
        annotated = typing.get_origin(field.type) is typing.Annotated
        base, *axes = typing.get_args(field.type) if annotated else (field.type,)
        return cls(field.name, _ELEMENTS[base], tuple(axes))

    @functools.cached_property
    def type(self) -> pa.DataType:
        return functools.reduce(lambda inner, _: pa.list_(inner), self.axes, self.element)


# Not functools.cache, since mypy takes a dataclass's class for unhashable.
_COLUMNS: dict[type[Record], tuple[Column, ...]] = {}


def columns_of(kind: type[Record]) -> tuple[Column, ...]:
    if kind not in _COLUMNS:
        _COLUMNS[kind] = tuple(map(Column.of, dataclasses.fields(kind)))
    return _COLUMNS[kind]


def is_finite(record: Record) -> bool:
    numeric = (c.field for c in columns_of(type(record)) if c.element == pa.float64())
    return all(np.isfinite(getattr(record, field)).all() for field in numeric)


def axes_of(record: Record) -> Iterator[tuple[str, int]]:
    for column in columns_of(type(record)):
        value = getattr(record, column.field)
        shape = (len(value),) if isinstance(value, tuple) else np.shape(value)
        for axis, length in zip(column.axes, shape, strict=True):
            yield axis, length
            if length == 0:  # an empty list does not say how long its members would be
                break


class Parcel:
    """One run's records in one message, at most one of each kind."""

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self._records = {type(record): record for record in records}

    def __iter__(self) -> Iterator[Record]:
        return iter(self._records.values())

    def __contains__(self, kind: type[Record]) -> bool:
        return kind in self._records

    def get(self, kind: type[R]) -> R | None:
        return typing.cast(R | None, self._records.get(kind))

    def __getitem__(self, kind: type[R]) -> R:
        record = self.get(kind)
        if record is None:
            raise BadMessage(f"the message lacks its {kind.__name__} table")
        return record

    def expect(self, **lengths: int) -> None:
        for record in self:
            record.expect(**lengths)

    def to_parquet(self) -> bytes:
        arrays, real_valued = {}, []
        for kind, record in self._records.items():
            for column in columns_of(kind):
                name = f"{kind.__name__}.{column.field}"
                arrays[name] = _nested(getattr(record, column.field), column)
                if column.element == pa.float64():
                    real_valued.append(name + ".list.element" * len(column.axes))
        buffer = io.BytesIO()
        pq.write_table(
            pa.table(arrays),
            buffer,
            compression="zstd",
            use_dictionary=False,
            use_byte_stream_split=real_valued,
            write_statistics=False,
            store_schema=False,
        )
        return buffer.getvalue()

    @classmethod
    def from_parquet(cls, content: bytes, kinds: Iterable[type[Record]]) -> Self:
        try:
            parcel = cls(_records(content, {kind.__name__: kind for kind in kinds}))
            parcel.expect()
            for record in parcel:
                record.check()
        except (pa.ArrowException, OSError) as error:
            raise BadMessage("the message holds a file that is not valid Parquet") from error
        except ValueError as error:
            raise BadMessage(f"the message is not valid: {error}") from error
        return parcel


def _nested(value: Any, column: Column) -> pa.Array:
    if column.element == pa.string():
        return pa.array([list(value)], column.type)
    dense = np.asarray(value)
    array = pa.array(dense.ravel(), column.element)
    for depth in reversed(range(dense.ndim)):
        offsets = np.arange(int(np.prod(dense.shape[:depth])) + 1) * dense.shape[depth]
        array = pa.ListArray.from_arrays(offsets.astype(np.int32), array)
    return array


def _records(content: bytes, kinds: Mapping[str, type[Record]]) -> Iterator[Record]:
    file = pq.ParquetFile(pa.BufferReader(content))
    if file.metadata.num_rows != 1 or file.metadata.num_row_groups != 1:
        raise ValueError("its file must have one row")
    _check_column_metadata(content, file.metadata)
    group = file.metadata.row_group(0)
    values = sum(group.column(at).num_values for at in range(group.num_columns))
    if values > MAX_VALUES_PER_FILE or group.total_byte_size > MAX_FILE_BYTES:
        raise ValueError(f"its file is over the limit of {MAX_VALUES_PER_FILE:,} values")
    names = file.schema_arrow.names
    present = dict.fromkeys(name.partition(".")[0] for name in names)
    known = [kinds[name] for name in present if name in kinds]
    if sorted(names) != sorted(f"{k.__name__}.{c.field}" for k in known for c in columns_of(k)):
        raise ValueError("its file does not have the columns of known tables")
    for kind in known:
        for column in columns_of(kind):
            name = f"{kind.__name__}.{column.field}"
            if file.schema_arrow.field(name).type != column.type:
                raise ValueError(f"{name} is of the wrong type")
    table = _read_within_text_limit(content, file.metadata)
    for kind in known:
        fields = {}
        for column in columns_of(kind):
            name = f"{kind.__name__}.{column.field}"
            fields[column.field] = _dense(table[name].combine_chunks(), column, name)
        record = kind(**fields)
        if not is_finite(record):
            raise ValueError(f"{kind.__name__} holds a number that is not finite")
        yield record


def _check_column_metadata(content: bytes, metadata: pq.FileMetaData) -> None:
    """Asked directly for a column's damaged metadata, pyarrow aborts the process.

    It raises an OSError instead while it plans a read. With the source closed, nothing is read.
    """
    if metadata.row_group(0).num_columns != metadata.num_columns:
        raise ValueError("its file's columns do not match its schema")
    with pa.BufferReader(content) as source:
        file = pq.ParquetFile(source, metadata=metadata, pre_buffer=True)
    with contextlib.suppress(pa.ArrowInvalid):
        file.read(use_threads=False)


def _read_within_text_limit(content: bytes, metadata: pq.FileMetaData) -> pa.Table:
    """Parquet can store a label once for a million uses, so labels are measured while coded."""
    group = metadata.row_group(0)
    leaves = [metadata.schema.column(at) for at in range(metadata.num_columns)]
    places = [at for at, leaf in enumerate(leaves) if leaf.physical_type == "BYTE_ARRAY"]
    texts = [group.column(at) for at in places]
    overhead = _BYTES_PER_LABEL * sum(chunk.num_values for chunk in texts)
    _check_text_size(overhead + sum(chunk.total_uncompressed_size for chunk in texts))
    paths = [leaves[at].path for at in places]
    table = pq.ParquetFile(pa.BufferReader(content), read_dictionary=paths).read(use_threads=False)
    written_out = 0
    for column in table.columns:
        for chunk in column.chunks:
            if pa.types.is_list(chunk.type) and pa.types.is_dictionary(chunk.type.value_type):
                written_out += _bytes_written_out(chunk.flatten())
    _check_text_size(overhead + written_out)
    return table


def _bytes_written_out(labels: pa.DictionaryArray) -> int:
    labels.validate(full=True)
    lengths = np.array([len(label) for label in labels.dictionary.cast(pa.binary()).to_pylist()])
    return int(lengths[labels.indices.drop_null().to_numpy()].sum())


def _check_text_size(size: int) -> None:
    if size > MAX_TEXT_PER_FILE:
        raise ValueError(f"its text is over the limit of {MAX_TEXT_PER_FILE:,} bytes")


def _dense(array: pa.Array, column: Column, name: str) -> Any:
    shape = []
    for _ in column.axes:
        lengths = np.diff(array.offsets.to_numpy())
        if array.null_count or (lengths != lengths[:1]).any():
            raise ValueError(f"{name} is ragged")
        shape.append(int(lengths[0]) if len(lengths) else 0)
        array = array.flatten()
    if array.null_count:
        raise ValueError(f"{name} has missing values")
    if column.element == pa.string():
        distinct = array.dictionary.to_pylist()
        return tuple(distinct[code] for code in array.indices.to_pylist())
    dense = array.to_numpy(zero_copy_only=False).reshape(shape)
    if column.element == pa.int64() and (dense < 0).any():
        raise ValueError(f"{name} has a negative count")
    return dense if shape else dense.item()

"""Named arrays as a Parquet file of one row. A column holds a number or nested lists."""

import contextlib
import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dra_core.limits import MAX_FILE_BYTES, MAX_TEXT_PER_FILE, MAX_VALUES_PER_FILE
from dra_core.records.record import Column

_BYTES_PER_LABEL = 8  # what even an empty one takes to hold


def write_columns(values: Mapping[str, tuple[Column, Any]]) -> bytes:
    real_valued = [
        name + ".list.element" * len(column.axes)
        for name, (column, _) in values.items()
        if column.element == pa.float64()
    ]
    buffer = io.BytesIO()
    pq.write_table(
        pa.table({name: _nested(value, column) for name, (column, value) in values.items()}),
        buffer,
        compression="zstd",
        use_dictionary=False,
        use_byte_stream_split=real_valued,
        write_statistics=False,
        store_schema=False,
    )
    return buffer.getvalue()


def _nested(value: Any, column: Column) -> pa.Array:
    if column.element == pa.string():
        return pa.array([list(value)], column.type)
    dense = np.asarray(value)
    array = pa.array(dense.ravel(), column.element)
    for depth in reversed(range(dense.ndim)):
        offsets = np.arange(math.prod(dense.shape[:depth]) + 1, dtype=np.int32) * dense.shape[depth]
        array = pa.ListArray.from_arrays(pa.array(offsets), array)
    return array


def _opened(source: pa.BufferReader, **options: Any) -> pq.ParquetReader:
    """`ParquetFile` would also index the columns' names, which takes as long as reading them."""
    reader = pq.ParquetReader()
    reader.open(source, **{"pre_buffer": False} | options)
    return reader


class OneRow:
    """Raises ValueError for a file that is not of this form, or is over a limit."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._file = file = _opened(pa.BufferReader(content))
        if file.metadata.num_rows != 1 or file.metadata.num_row_groups != 1:
            raise ValueError("its file must have one row")
        _check_column_metadata(content, file.metadata)
        group = file.metadata.row_group(0)
        values = sum(group.column(at).num_values for at in range(group.num_columns))
        if values > MAX_VALUES_PER_FILE or group.total_byte_size > MAX_FILE_BYTES:
            raise ValueError(f"its file is over the limit of {MAX_VALUES_PER_FILE:,} values")
        self._schema = file.schema_arrow
        self.names: list[str] = self._schema.names

    def read(self, columns: Mapping[str, Column]) -> dict[str, Any]:
        if sorted(self.names) != sorted(columns):
            raise ValueError("its file does not have the columns of known tables")
        for name, column in columns.items():
            if self._schema.field(name).type != column.type:
                raise ValueError(f"{name} is of the wrong type")
        table = _read_within_text_limit(self._content, self._file.metadata)
        arrays = dict(zip(self.names, table.combine_chunks().columns, strict=True))
        return {name: _dense(arrays[name].chunk(0), c, name) for name, c in columns.items()}


def _check_column_metadata(content: bytes, metadata: pq.FileMetaData) -> None:
    """Asked directly for a column's damaged metadata, pyarrow aborts the process.

    It raises an OSError instead while it plans a read. With the source closed, nothing is read.
    """
    if metadata.row_group(0).num_columns != metadata.num_columns:
        raise ValueError("its file's columns do not match its schema")
    with pa.BufferReader(content) as source:
        file = _opened(source, metadata=metadata, pre_buffer=True)
    with contextlib.suppress(pa.ArrowInvalid):
        file.read_all(use_threads=False)


def _read_within_text_limit(content: bytes, metadata: pq.FileMetaData) -> pa.Table:
    """Parquet can store a label once for a million uses, so labels are measured while coded."""
    group = metadata.row_group(0)
    leaves = [metadata.schema.column(at) for at in range(metadata.num_columns)]
    places = [at for at, leaf in enumerate(leaves) if leaf.physical_type == "BYTE_ARRAY"]
    texts = [group.column(at) for at in places]
    overhead = _BYTES_PER_LABEL * sum(chunk.num_values for chunk in texts)
    _check_text_size(overhead + sum(chunk.total_uncompressed_size for chunk in texts))
    paths = [leaves[at].path for at in places]
    file = _opened(pa.BufferReader(content), metadata=metadata, read_dictionary=paths)
    table = file.read_all(use_threads=False)
    written_out = 0
    for at, kind in enumerate(table.schema.types):
        if pa.types.is_list(kind) and pa.types.is_dictionary(kind.value_type):
            written_out += sum(_bytes_written_out(chunk.flatten()) for chunk in table[at].chunks)
    _check_text_size(overhead + written_out)
    return table


def _bytes_written_out(labels: pa.DictionaryArray) -> int:
    labels.validate(full=True)
    lengths = pc.binary_length(labels.dictionary).to_numpy()
    return int(lengths[labels.indices.drop_null().to_numpy()].sum(dtype=np.int64))


def _check_text_size(size: int) -> None:
    if size > MAX_TEXT_PER_FILE:
        raise ValueError(f"its text is over the limit of {MAX_TEXT_PER_FILE:,} bytes")


def _dense(array: pa.Array, column: Column, name: str) -> Any:
    shape = []
    if column.axes and len(array) == 1 and not array.null_count:  # one list cannot be ragged
        array = array[0].values
        shape.append(len(array))
    for _ in column.axes[len(shape) :]:
        starts = array.offsets.to_numpy()
        lengths = starts[1:] - starts[:-1]
        if array.null_count or np.count_nonzero(lengths != lengths[:1]):
            raise ValueError(f"{name} is ragged")
        shape.append(int(lengths[0]) if len(lengths) else 0)
        array = array.values[starts[0] : starts[-1]]
    if array.null_count:
        raise ValueError(f"{name} has missing values")
    if column.element == pa.string():
        distinct = array.dictionary.to_pylist()
        return tuple(map(distinct.__getitem__, array.indices.to_numpy().tolist()))
    dense = array.to_numpy(zero_copy_only=False).reshape(shape)
    if column.element == pa.int64() and (dense < 0).any():
        raise ValueError(f"{name} has a negative count")
    return dense if shape else dense.item()

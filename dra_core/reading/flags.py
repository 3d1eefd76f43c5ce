"""Packed flags: columns of 0 and 1, at one bit a row. Claims data hold hundreds of them.

The bits are the one field of a struct, whose name keeps the type that the column had.
"""

import numpy as np
import pyarrow as pa

from dra_core.maths.arrays import Mask

_NUMBER_TYPES = (
    *(pa.int8(), pa.int16(), pa.int32(), pa.int64()),
    *(pa.uint8(), pa.uint16(), pa.uint32(), pa.uint64()),
    *(pa.float32(), pa.float64()),
)
_PACKED = {kind: pa.struct([(f"flag of {kind}", pa.bool_())]) for kind in _NUMBER_TYPES}
_UNPACKED = {packed_kind: kind for kind, packed_kind in _PACKED.items()}


def packed(column: pa.Array) -> pa.Array:
    """The column in bits if it is a flag, and otherwise as it is."""
    kind = _PACKED.get(column.type)
    if kind is None:
        return column
    numbers = (column.fill_null(0) if column.null_count else column).to_numpy()
    is_one = numbers == 1
    if np.count_nonzero(is_one) != np.count_nonzero(numbers != 0):
        return column
    known = column.is_valid().buffers()[1] if column.null_count else None
    buffers = [known, pa.py_buffer(np.packbits(is_one, bitorder="little"))]
    bits = pa.Array.from_buffers(pa.bool_(), len(column), buffers)
    return pa.Array.from_buffers(kind, len(column), [known], children=[bits])


def is_packed(column: pa.Array) -> bool:
    return isinstance(column, pa.StructArray) and column.type in _UNPACKED


def unpacked_type(column: pa.Array) -> pa.DataType:
    return _UNPACKED[column.type] if is_packed(column) else column.type


def unpacked(column: pa.Array) -> pa.Array:
    return column.field(0).cast(unpacked_type(column)) if is_packed(column) else column


def ones(column: pa.Array) -> Mask:
    """The rows in which a packed column is 1."""
    bits = column.field(0)
    stored = np.frombuffer(bits.buffers()[1], dtype=np.uint8)
    first_byte, skipped = divmod(bits.offset, 8)
    found = np.unpackbits(stored[first_byte:], count=skipped + len(bits), bitorder="little")
    return found[skipped:].view(bool)


def flag_labels(column: pa.Array) -> pa.Array | None:
    """The labels of a packed column that has both values and none missing; else None."""
    if not is_packed(column) or column.null_count:
        return None
    is_one = ones(column)
    if is_one.all() or not is_one.any():
        return None
    return pa.DictionaryArray.from_arrays(is_one.astype(np.int32), ["0", "1"], safe=False)

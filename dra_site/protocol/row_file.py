"""The Parquet file of a run's rows, which stays in `dplocal`."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from dra_core import files


def _encodings(schema: pa.Schema, values_repeat: bool) -> dict[str, Any]:
    """A dictionary makes repeated values small. Differences do that sooner for whole numbers.

    Flags need neither.
    """
    if not values_repeat:
        return {"use_dictionary": False}
    whole = {each.name: each.type.bit_width for each in schema if pa.types.is_integer(each.type)}
    wide = (name for name, bits in whole.items() if bits > 8)
    return {
        "use_dictionary": [name for name in schema.names if name not in whole],
        "column_encoding": dict.fromkeys(wide, "DELTA_BINARY_PACKED"),
    }


def write_row_file(path: Path, values_repeat: bool, batches: Iterator[pa.RecordBatch]) -> None:
    first = next(batches)
    options = _encodings(first.schema, values_repeat) | {"write_statistics": False}
    with files.writing(path) as file, pq.ParquetWriter(file, first.schema, **options) as writer:
        for batch in itertools.chain([first], batches):
            writer.write_batch(batch)

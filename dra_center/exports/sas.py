"""A table as a SAS transport file of version 8."""

import re
import tempfile
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyreadstat

_LONGEST_NAME, _LONGEST_LABEL = 32, 256
_RESERVED = ("_N_", "_ERROR_", "_NUMERIC_", "_CHARACTER_", "_ALL_")


def sas_names(names: Iterable[str]) -> list[str]:
    """Names that SAS takes, and that differ in more than case."""
    taken, found = set(_RESERVED), []
    for name in names:
        stem = re.sub(r"^(?=\d|$)|\W", "_", name, flags=re.ASCII)
        choice, number = stem[:_LONGEST_NAME], 1
        while choice.upper() in taken:
            number += 1
            choice = f"{stem[: _LONGEST_NAME - len(str(number)) - 1]}_{number}"
        taken.add(choice.upper())
        found.append(choice)
    return found


def _column(values: pa.ChunkedArray) -> "pd.Series[str] | pd.Series[float]":
    if pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
        return pd.Series([text or "" for text in values.to_pylist()], dtype=object)
    numbers = pd.Series(values.cast(pa.float64(), safe=False).to_numpy(), dtype=float)
    return numbers.where(numbers.abs() < 7e75)  # the format's largest number


def as_xpt(table: pa.Table, name: str) -> bytes:
    """Each column's label is its name in the other formats, which SAS may not allow as a name."""
    columns = dict(zip(sas_names(table.column_names), map(_column, table.columns), strict=True))
    labels = [n.encode()[:_LONGEST_LABEL].decode(errors="ignore") for n in table.column_names]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.xpt")
        pyreadstat.write_xport(
            pd.DataFrame(columns),
            str(path),
            column_labels=labels,
            table_name=sas_names([name])[0],
            file_format_version=8,
        )
        return path.read_bytes()

"""Build result tables, and the tail probabilities that go in them."""

from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import scipy

from dra_core.maths.arrays import Floats
from dra_core.values.labels import is_numeric


class Named(NamedTuple):
    """A column that takes a variable's name. If a fixed column has it, this one gains a "_"."""

    name: str
    values: Any


def table(*columns: tuple[str, Any]) -> pa.Table:
    taken = {column[0].casefold() for column in columns if not isinstance(column, Named)}
    arrays = {}
    for column in columns:
        name, values = column
        if isinstance(column, Named):
            while name.casefold() in taken:
                name += "_"
            taken.add(name.casefold())
        arrays[name] = _without_nan(values if isinstance(values, pa.Array) else pa.array(values))
    return pa.table(arrays)


def _without_nan(column: pa.Array) -> pa.Array:
    """pyarrow's `from_pandas` would leave a list of nothing but NaN without its type."""
    if not pa.types.is_floating(column.type):
        return column
    numbers = column.to_numpy(zero_copy_only=False)
    return pa.array(numbers, mask=np.isnan(numbers))


def noted(table: pa.Table, note: str) -> pa.Table:
    """With these words in every row's Note, which it gains if it has none."""
    if "Note" not in table.column_names:
        return table.append_column("Note", text([note] * len(table)))
    notes = ("; ".join(filter(None, (own, note))) for own in table["Note"].to_pylist())
    return table.set_column(table.column_names.index("Note"), "Note", text(notes))


def by_term(names: Sequence[str], columns: Iterable[Any]) -> list[Named]:
    return [Named(name, column) for name, column in zip(names, columns, strict=True)]


def pairs(heads: tuple[str, str], rows: Iterable[tuple[str, float]]) -> pa.Table:
    names, values = zip(*rows, strict=True)
    return table((heads[0], names), (heads[1], np.array(values, dtype=float)))


def text(values: Iterable[str]) -> pa.Array:
    return pa.array(list(values), pa.string())


def typed(labels: Sequence[str]) -> pa.Array:
    """Labels as numbers if all of them are, as the variable would be in SAS."""
    words = text(labels)
    if not all(is_numeric(label) and len(label) <= 18 for label in labels):
        return words
    return words.cast(pa.float64() if any("." in label for label in labels) else pa.int64())


def chi_square_tail(statistic: Any, df: Any) -> Floats:
    """Missing where there is no degree of freedom."""
    return np.where(np.greater(df, 0), scipy.special.chdtrc(df, np.maximum(statistic, 0)), np.nan)


def normal_quantile(alpha: float) -> float:
    return -NormalDist().inv_cdf(alpha / 2)

"""The evaluator of expressions, which runs a program's steps on one chunk of rows.

Numbers and dates are floats, NaN where missing. Text is an Arrow array. A constant is one value.
"""

import functools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.expressions.program import RESPELLED, ROUNDED, Operation
from dra_core.expressions.tree import COLUMN, Kind
from dra_core.limits import MAX_MAGNITUDE
from dra_core.reading.source import Mark
from dra_core.reading.values import as_labels
from dra_core.values.days import FIRST_DAY, LAST_DAY


def _is_text(values: Any) -> bool:
    return isinstance(values, pa.Array | pa.Scalar)


def _floats(truths: Any) -> Any:
    numbers = truths.cast(pa.float64())
    if isinstance(numbers, pa.Scalar):
        return np.float64(numbers.as_py() if numbers.is_valid else np.nan)
    return numbers.to_numpy(zero_copy_only=False)


def _unless_missing(result: Any, *operands: Any) -> Any:
    return np.where(functools.reduce(operator.or_, map(np.isnan, operands)), np.nan, result)


def _comparison(name: str) -> Callable[[Any, Any], Any]:
    def compare(left: Any, right: Any) -> Any:
        if _is_text(left):
            return _floats(getattr(pc, name)(left, right))
        return _unless_missing(getattr(np, name)(left, right), left, right)

    return compare


def _is_true(value: Any) -> Any:
    return np.abs(value) > 0


def _and(left: Any, right: Any) -> Any:
    return np.where((left == 0) | (right == 0), 0.0, _unless_missing(1.0, left, right))


def _or(left: Any, right: Any) -> Any:
    return np.where(_is_true(left) | _is_true(right), 1.0, _unless_missing(0.0, left, right))


def _missing(values: Any) -> Any:
    return _floats(pc.is_null(values)) if _is_text(values) else np.isnan(values)


def _in(sought: Any, *items: Any) -> Any:
    if not _is_text(sought):
        return _unless_missing(np.isin(sought, items), sought)
    found = pc.is_in(sought, pa.array([item.as_py() for item in items], pa.string()))
    return np.where(_missing(sought), np.nan, _floats(found))


def _coalesce(*values: Any) -> Any:
    if _is_text(values[0]):
        return pc.coalesce(*values)
    return functools.reduce(lambda first, then: np.where(np.isnan(first), then, first), values)


def _ifc(condition: Any, then: Any, otherwise: Any) -> Any:
    if np.ndim(condition):
        truth = pa.array(condition != 0, mask=np.isnan(condition))
    else:
        truth = pa.scalar(None if np.isnan(condition) else bool(condition), pa.bool_())
    return pc.if_else(truth, then, otherwise)


def _year(days: Any) -> Any:
    dates = np.asarray(np.nan_to_num(days)).astype(np.int64).astype("datetime64[D]")
    return _unless_missing(dates.astype("datetime64[Y]").astype(np.int64) + 1970, days)


def _cut(value: Any, *points: Any) -> Any:
    return _unless_missing(sum((value >= point for point in points), 1.0), value, *points)


def _in_one_spelling(text: Any) -> Any:
    if isinstance(text, pa.Scalar):
        return _in_one_spelling(pa.array([text.as_py()], pa.string()))[0]
    return as_labels(text, Mark.POINT).values.cast(pa.string())


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": lambda base, power: _unless_missing(np.power(base, power), base, power),
    "negative": np.negative,
    "=": _comparison("equal"),
    "^=": _comparison("not_equal"),
    "<": _comparison("less"),
    "<=": _comparison("less_equal"),
    ">": _comparison("greater"),
    ">=": _comparison("greater_equal"),
    "in": _in,
    "and": _and,
    "or": _or,
    "not": lambda value: _unless_missing(value == 0, value),
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "floor": np.floor,
    "ceil": np.ceil,
    "min": lambda *values: functools.reduce(np.fmin, values),
    "max": lambda *values: functools.reduce(np.fmax, values),
    "missing": _missing,
    "coalesce": _coalesce,
    "ifn": lambda test, then, other: _unless_missing(np.where(test != 0, then, other), test),
    "ifc": _ifc,
    "year": _year,
    "cut": _cut,
    RESPELLED: _in_one_spelling,
    ROUNDED: lambda value: np.asarray(value, dtype=np.float32),
}


def _on_records(first_day: Callable[[str, Any], Any]) -> dict[str, Callable[..., Any]]:
    def first(patterns: Any, start: Any) -> Any:
        return first_day(patterns.as_py(), start)

    def has(patterns: Any, start: Any, end: Any) -> Any:
        day = first(patterns, start)
        return _unless_missing(day <= end, day, end)

    return {"first": first, "has": has}


def _within_range(values: Any, kind: Kind) -> Any:
    """What has no value, such as 1 / 0, is missing. Adding 0 turns -0 into 0."""
    if kind is Kind.TEXT:
        return values
    if kind is Kind.DATE:
        days = np.floor(values)
        return np.where((days >= FIRST_DAY) & (days <= LAST_DAY), days, np.nan)
    numbers = np.asarray(values, dtype=np.float64)
    return np.where(np.abs(numbers) <= MAX_MAGNITUDE, numbers + 0.0, np.nan)


def _constant(step: Operation) -> Any:
    if step.kind is Kind.TEXT:
        return pa.scalar(step.value, pa.string())
    return np.float64(np.nan if step.value is None else step.value)


def _from_column(column: pa.Array, kind: Kind) -> Any:
    if kind is Kind.TEXT:
        return column.cast(pa.string())
    numbers = column.cast(pa.int32()) if kind is Kind.DATE else column
    return numbers.to_numpy(zero_copy_only=False).astype(np.float64, copy=False)


def _as_column(values: Any, kind: Kind, rows: int) -> pa.Array:
    if kind is Kind.TEXT:
        return pa.repeat(values, rows) if isinstance(values, pa.Scalar) else values
    numbers = np.broadcast_to(values, rows).copy()
    if kind is Kind.NUMBER:
        return pa.array(numbers)
    return pa.array(np.nan_to_num(numbers).astype(np.int32), pa.date32(), mask=np.isnan(numbers))


def evaluate(
    steps: Mapping[int, Operation],
    results: Collection[int],
    read: Callable[[str, Kind], pa.Array],
    rows: int,
    first_day: Callable[[str, Any], Any] | None = None,
) -> dict[int, pa.Array]:
    """`first_day` gives each row's first record of some codes from a day on, or infinity."""
    operations = _OPERATIONS | (_on_records(first_day) if first_day else {})
    last_use = {at: place for place, step in steps.items() for at in step.operands}
    held: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for place, step in steps.items():
            if step.operation == COLUMN:
                held[place] = _from_column(read(str(step.value), step.kind), step.kind)
            elif step.operands:
                values = operations[step.operation](*(held[at] for at in step.operands))
                held[place] = _within_range(values, step.kind)
            else:
                held[place] = _constant(step)
            for at in set(step.operands):
                if last_use[at] == place and at not in results:
                    del held[at]
    return {place: _as_column(held[place], steps[place].kind, rows) for place in results}

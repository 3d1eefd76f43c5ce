"""Records as whole numbers that add across sites, and their totals as records again.

A site's first round is in its own terms, about its own means. Here it becomes raw moments of the
terms that the request declares. In whole numbers that loses nothing, so no centre need be agreed.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dra_core.crypto.masks import POINT
from dra_core.maths.arrays import Floats, Mask, positions
from dra_core.parts.curves import CurveSpans
from dra_core.parts.description import Description, described
from dra_core.plan import Family, Plan
from dra_core.plan.cohort import exclusion_reasons
from dra_core.records.kinds import ColumnKinds
from dra_core.records.record import Column, Reply
from dra_core.records.replies import Moments, RowCounts, Triangle
from dra_core.records.shapes import NUMERIC, every_term
from dra_core.values.labels import in_order

Whole: TypeAlias = NDArray[Any]  # of Python's integers, with POINT bits after the point
Fields: TypeAlias = dict[str, Whole]
Fill: TypeAlias = Callable[[str, Floats], list[int]]

LEAST_VARIANCE = 2.0**-75  # a smaller one would keep fewer digits than a float has
_ONE = 1 << POINT
_ROUNDING = 2 * np.finfo(float).eps
_DEPENDENT = 10**26  # a column's squared length, over what is left of it


def _whole(numbers: Iterable[int], shape: Sequence[int]) -> Whole:
    return np.array(list(numbers), dtype=object).reshape(shape)


def _floats(whole: Whole) -> Floats:
    """What the noise has moved off a whole number is put back on it."""
    values = np.array([number / _ONE for number in np.ravel(whole)]).reshape(np.shape(whole))
    nearest = np.rint(values)
    return np.where(np.abs(values - nearest) <= _ROUNDING * np.abs(values), nearest, values)


def _exactly(values: Floats) -> Whole:
    return _whole((int(math.ldexp(value, POINT)) for value in np.ravel(values)), np.shape(values))


def is_symmetric(column: Column) -> bool:
    return len(column.axes) > 1 and column.axes[-1] == column.axes[-2]


def packed(whole: Whole, column: Column) -> list[int]:
    """Of a symmetric matrix only one half leaves: two copies would halve the noise."""
    whole = np.asarray(whole, dtype=object)
    return list(
        (whole[..., *np.triu_indices(whole.shape[-1])] if is_symmetric(column) else whole).flat
    )


def unpacked(numbers: Sequence[int], column: Column, shape: Sequence[int]) -> Whole:
    if not is_symmetric(column):
        return _whole(numbers, shape)
    rows, columns = np.triu_indices(shape[-1])
    half = _whole(numbers, (*shape[:-2], len(rows)))
    whole = np.zeros(shape, dtype=object)
    whole[..., rows, columns] = whole[..., columns, rows] = half
    return whole


def _moved(sums: Whole, axis: int, shift: Whole) -> Whole:
    """From sums of [1, z] along this axis, to those of [1, z + shift]."""
    sums = np.moveaxis(sums, axis, 0)
    moved: Whole = sums + (np.multiply.outer(np.append(0, shift), sums[0]) >> POINT)
    return np.moveaxis(moved, 0, axis)


@dataclass(frozen=True)
class _Frame:
    """A change of terms: each new one's place among the old or -1, and then a change of centre."""

    plan: Plan
    source: Sequence[int]
    shift: Whole
    constant: Mask | None = None  # terms of which nothing is left once centred

    def _has_ones(self, axis: str) -> bool:
        has_intercept = (
            self.plan.model.family is not Family.COX and not self.plan.model.no_intercept
        )
        return axis != "coef" or has_intercept

    def applied(self, sums: Whole, axes: Sequence[str]) -> Whole:
        for at, axis in enumerate(axes):
            if axis not in ("sum", "coef", "column"):
                continue
            lead, last = int(self._has_ones(axis)), [sums.shape[at] - 1] * (axis == "column")
            places = [*[0] * lead, *(old + lead if old >= 0 else -1 for old in self.source), *last]
            sums = np.insert(sums, sums.shape[at], 0, axis=at).take(places, axis=at)
            if lead:
                sums = _moved(sums, at, self.shift[: len(places) - 1])
            if lead and self.constant is not None:
                np.moveaxis(sums, at, 0)[1:][self.constant[: len(places) - 1]] = 0
        return sums


def _axes(kind: type[Reply], column: Column) -> Sequence[str]:
    return ("sum", "sum") if kind is Moments else column.axes


def raw_fields(plan: Plan, records: Sequence[Reply], fill: Fill) -> dict[type[Reply], Fields]:
    """One piece's records, at a site. `fill` turns floats into whole numbers."""
    by_kind: dict[type[Reply], Any] = {type(record): record for record in records}
    raw = {kind: _filled(plan, record, fill) for kind, record in by_kind.items()}
    if Description in raw:
        fields = raw[Description]
        total = fields["weight"] * fields["mean"] >> POINT
        fields |= {"mean": total, "scatter": fields["scatter"] + (total * fields["mean"] >> POINT)}
    if Moments not in raw:
        return raw
    source = positions(every_term(plan).keys, by_kind[Moments].terms.keys).tolist()
    shift = np.append(raw[Moments].pop("centre"), 0).take(source)
    products = np.zeros((len(raw[Moments]["scatter"]) + 1,) * 2, dtype=object)
    products[0, 0], products[1:, 1:] = raw[RowCounts]["weight"].item(), raw[Moments]["scatter"]
    raw[Moments]["scatter"] = products
    if Triangle in raw:
        shift = np.append(shift, raw[Triangle].pop("outcome_centre"))
        factor = raw[Triangle]["factor"]
        raw[Triangle]["factor"] = factor.T @ factor >> POINT
    return _in_frame(_Frame(plan, source, shift), raw)


def _in_frame(frame: _Frame, raw: Mapping[type[Reply], Fields]) -> dict[type[Reply], Fields]:
    return {
        kind: {
            column.field: frame.applied(fields[column.field], _axes(kind, column))
            for column in kind.columns
            if column.field in fields
        }
        for kind, fields in raw.items()
    }


def _filled(plan: Plan, record: Reply, fill: Fill) -> Fields:
    fields = {}
    for column in record.columns:
        value = getattr(record, column.field)
        if isinstance(record, RowCounts) and column.field == "left_out":
            value = np.array([record.reasons.get(reason, 0) for reason in exclusion_reasons(plan)])
        if column.element == pa.int64():
            fields[column.field] = _whole(
                (int(n) << POINT for n in np.ravel(value)), np.shape(value)
            )
        elif column.element == pa.float64():
            whole = _whole(fill(f"{record.wire}.{column.field}", value), np.shape(value))
            if is_symmetric(column) and not isinstance(record, Triangle):
                whole = unpacked(packed(whole, column), column, whole.shape)
            fields[column.field] = whole
    return fields


def _centred(weight: Whole, total: Whole, square: Whole) -> tuple[Floats, Floats]:
    """Means, and sums of squares about them. Those are 0 where only the noise is left."""
    divisor = np.where(weight > 0, weight, 1)
    mean = _floats((total << POINT) // divisor)
    scatter = _floats(square - total * total // divisor)
    noise = _floats(divisor) * (_ROUNDING * mean) ** 2 + 2.0 ** (12 - POINT) * (1 + np.abs(mean))
    return mean, np.where(scatter > noise, scatter, 0)


def _means(products: Whole) -> tuple[Floats, Floats]:
    return _centred(products[:1, 0], products[0, 1:], products.diagonal()[1:])


def _cholesky(products: Whole) -> Floats:
    """In whole numbers, since floats would square the condition number."""
    rest, factor = products.copy(), np.zeros(products.shape)
    for at, length in enumerate(products.diagonal()):
        row = rest[at, at:].copy()
        if row[0] > (0 if at == len(rest) - 1 else max(length // _DEPENDENT, 1 << 12)):
            factor[at, at:] = [number / _ONE / math.sqrt(row[0] / _ONE) for number in row]
            rest[at:, at:] -= np.multiply.outer(row, row) // row[0]
    return factor


def records_of(
    plan: Plan, piece: str, raw: Mapping[type[Reply], Fields], levels: tuple[str, ...]
) -> list[Reply]:
    """One piece's totals, as if one site held all the rows. `levels` are a description's."""
    given: dict[type[Reply], dict[str, Any]] = {
        RowCounts: {"reason": exclusion_reasons(plan)},
        ColumnKinds: {"column": plan.columns_judged if ColumnKinds in raw else ()},
        CurveSpans: {"levels": tuple(in_order(plan.curve_levels))},
    }
    if Description in raw:
        fields = raw[Description]
        name = next(name for name in plan.compared if described(name) == piece)
        levels = levels or (NUMERIC,)
        mean, scatter = _centred(fields["weight"], fields["mean"], fields["scatter"])
        labels = {"variable": (name,) * len(levels), "level": levels}
        given[Description] = labels | {"mean": mean, "scatter": scatter}
    if Moments in raw:
        raw = _about_the_pooled_means(plan, raw, given)
    return [_record(kind, fields, given.get(kind, {})) for kind, fields in raw.items()]


def _about_the_pooled_means(
    plan: Plan, raw: Mapping[type[Reply], Fields], given: dict[type[Reply], dict[str, Any]]
) -> dict[type[Reply], Fields]:
    every, (centre, scatter) = every_term(plan), _means(raw[Moments]["scatter"])
    # As in the clear, a level that no site has is no term.
    is_held = np.array([not plan.model.is_class(name) for name in every.variable]) | (centre != 0)
    terms, constant = every.centred_on(centre).only(is_held), scatter[is_held] == 0
    shift = terms.centre
    if Triangle in raw:
        means, scatters = _means(raw[Triangle]["factor"])
        shift, constant = np.append(shift, means[-1]), np.append(constant, scatters[-1] == 0)
    frame = _Frame(plan, np.flatnonzero(is_held).tolist(), -_exactly(shift), constant)
    centred = _in_frame(frame, raw)
    given[Moments] = {
        "variable": terms.variable,
        "level": terms.level,
        "centre": terms.centre,
        "scatter": _floats(centred[Moments]["scatter"][1:, 1:]),
    }
    if Triangle in raw:
        factor = _cholesky(centred[Triangle]["factor"])
        given[Triangle] = {"outcome_centre": float(shift[-1]), "factor": factor}
    return centred


def _record(kind: type[Reply], fields: Fields, given: Mapping[str, Any]) -> Reply:
    values = dict(given)
    for column in kind.columns:
        if column.field not in values:
            number = _floats(fields[column.field])
            typed = number.astype(np.int64) if column.element == pa.int64() else number
            values[column.field] = typed if column.axes else typed.item()
    return kind(**values).expect()

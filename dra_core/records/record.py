"""What a record is, and what each must declare about itself.

A field's annotation names its axes. Axes of one name must be of one length within a record, and
the receiver holds those that it knows, such as the terms, to their length.
"""

import dataclasses
import functools
import inspect
import typing
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, Self, TypeVar

import numpy as np
import pyarrow as pa

from dra_core.errors import BadMessage
from dra_core.maths.arrays import Bits, Floats, Ints, Labels

# How the sites' records are pooled: added, merged by their labels, or only ever read one by one.
Combine = Literal["sum", "union", "per_site"]
# What one number is about: all of a site's rows, a group that the gate made, or one event time.
Grain = Literal["site", "group", "event_time"]

_ELEMENTS: dict[object, pa.DataType] = {
    float: pa.float64(),
    int: pa.int64(),
    bool: pa.bool_(),
    Floats: pa.float64(),
    Ints: pa.int64(),
    Bits: pa.uint64(),
    Labels: pa.string(),
}


@dataclasses.dataclass(frozen=True)
class Column:
    """One field of a record, as a file holds it."""

    field: str
    element: pa.DataType
    axes: tuple[str, ...]
    has_default: bool  # so that a file from before the field was added still opens

    @classmethod
    def of(cls, field: dataclasses.Field[Any]) -> Self:
        annotated = typing.get_origin(field.type) is typing.Annotated
        base, *axes = typing.get_args(field.type) if annotated else (field.type,)
        has_default = {field.default, field.default_factory} != {dataclasses.MISSING}
        return cls(field.name, _ELEMENTS[base], tuple(axes), has_default)

    @functools.cached_property
    def type(self) -> pa.DataType:
        return functools.reduce(lambda inner, _: pa.list_(inner), self.axes, self.element)


@typing.dataclass_transform(frozen_default=True)
class Record:
    """A table in a message. Each subclass is a frozen dataclass.

    Files know a record by its class's name, so that must never change.
    """

    wire: ClassVar[str]
    columns: ClassVar[tuple[Column, ...]]

    def __init_subclass__(cls) -> None:
        kind: Any = dataclasses.dataclass(frozen=True, repr=False)(cls)
        cls.wire, cls.columns = cls.__name__, tuple(map(Column.of, dataclasses.fields(kind)))

    def check(self) -> None:
        """Raise ValueError for what types and shapes do not rule out."""

    @functools.cached_property
    def _axes(self) -> tuple[tuple[str, int], ...]:
        return tuple(dict.fromkeys(_axes_of(self)))

    def expect(self, **lengths: int) -> Self:
        """Check that axes of one name agree, with each other and with the lengths given."""
        for axis, length in self._axes:
            if lengths.setdefault(axis, length) != length:
                raise BadMessage(
                    f"the message's {self.wire} table has {length} entries "
                    f"for {axis}, not {lengths[axis]}"
                )
        return self


class Reply(Record):
    """A record that can leave a site. A privacy officer reads its docstring's first line."""

    combine: ClassVar[Combine]
    grain: ClassVar[Grain]

    def __init_subclass__(cls, *, combine: Combine, grain: Grain) -> None:
        """A subclass does not pass on its parent's word: each must say both."""
        super().__init_subclass__()
        cls.combine, cls.grain = combine, grain

    @classmethod
    def words(cls) -> str:
        return (inspect.getdoc(cls) or "").splitlines()[0]

    @classmethod
    def can_be_masked(cls) -> bool:
        """Only what adds, and has a shape that the request alone fixes."""
        return cls.combine == "sum" and cls.grain != "event_time"

    def plus(self, other: Self) -> Self:
        sums = {
            column.field: getattr(self, column.field) + getattr(other, column.field)
            for column in self.columns
            if column.element != pa.string()
        }
        return dataclasses.replace(self, **sums)


R = TypeVar("R", bound=Record)
P = TypeVar("P", bound=Reply)


def is_finite(record: Record) -> bool:
    numeric = (c.field for c in record.columns if c.element == pa.float64())
    return all(np.isfinite(getattr(record, field)).all() for field in numeric)


def _axes_of(record: Record) -> Iterator[tuple[str, int]]:
    for column in record.columns:
        value = getattr(record, column.field)
        shape = (len(value),) if isinstance(value, tuple) else np.shape(value)
        for axis, length in zip(column.axes, shape, strict=True):
            yield axis, length
            if length == 0:  # an empty list does not say how long its members would be
                break


def is_blank(record: Record) -> bool:
    """Whether every number in it is 0."""
    fields = (getattr(record, column.field) for column in record.columns)
    return not any(np.any(values) for values in fields if isinstance(values, np.ndarray))

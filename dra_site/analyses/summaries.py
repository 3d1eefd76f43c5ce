"""Summaries of columns in the two groups, which add across chunks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dra_core.limits import MAX_LEVELS
from dra_core.maths.arrays import Floats, Ints, column_sums
from dra_site.cohort.sample import Block
from dra_site.cohort.sparse import Flags
from dra_site.rows.columns import codes_of, values
from dra_site.rows.table import Form


def _sizes(block: Block) -> Floats:
    return np.array([np.ones(len(block)), block.number("freq"), block.mass])


@dataclass(frozen=True)
class _Arm:
    """One group's rows in a chunk."""

    row: Ints
    sizes: Floats  # what each adds to the rows, the people and the weight
    size: Floats

    @classmethod
    def both(cls, block: Block) -> list["_Arm"]:
        sizes = _sizes(block)
        members = (np.flatnonzero(block.number("treated") == arm) for arm in (0, 1))
        return [cls(block.row[m], own := sizes.take(m, axis=1), own.sum(axis=1)) for m in members]


@dataclass(frozen=True)
class Numbers:
    """By arm and column, of the rows that have a value."""

    rows: Floats
    people: Floats
    weight: Floats
    mean: Floats
    scatter: Floats
    low: Floats
    rows_at_low: Floats
    high: Floats
    rows_at_high: Floats
    is_flag: Floats

    def __add__(self, other: "Numbers") -> "Numbers":
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / np.where(weight > 0, weight, 1)
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Numbers(
            self.rows + other.rows,
            self.people + other.people,
            weight,
            self.mean + share * gap,
            self.scatter + other.scatter + self.weight * share * gap**2,
            low,
            self.rows_at_low * (self.low == low) + other.rows_at_low * (other.low == low),
            high,
            self.rows_at_high * (self.high == high) + other.rows_at_high * (other.high == high),
            self.is_flag * other.is_flag,
        )

    def facts(self) -> Floats:
        return np.array([self.people, self.weight, self.mean, self.scatter])

    def cells(self) -> Floats:
        """All rows, and a flag's zeros and ones; for those, any other column's off an extreme."""
        ones = self.rows_at_high * (self.high == 1)
        inner = self.rows - np.maximum(self.rows_at_low, self.rows_at_high)
        sides = np.where(self.is_flag, [self.rows - ones, ones], inner)
        return np.array([self.rows, *sides])


def _of_column(column: Floats, arm: _Arm) -> list[float]:
    """The fields of `Numbers`. All the zeros are taken as one row, which makes a flag cheap."""
    held = column.take(arm.row)
    others = np.flatnonzero(held != 0)
    value, sizes = held[others].astype(np.float64), arm.sizes.take(others, axis=1)
    if len(others) < len(held):
        value = np.append(value, 0)
        sizes = np.column_stack([sizes, arm.size - sizes.sum(axis=1)])
    known = np.flatnonzero(~np.isnan(value))
    value, sizes = value[known], sizes.take(known, axis=1)
    low, high = value.min(initial=np.inf), value.max(initial=-np.inf)
    mean = low if low == high else value @ sizes[2] / (sizes[2].sum() or 1)
    extremes = (low, sizes[0] @ (value == low), high, sizes[0] @ (value == high))
    is_flag = ((value == 0) | (value == 1)).all()
    return [*sizes.sum(axis=1), mean, (value - mean) ** 2 @ sizes[2], *extremes, float(is_flag)]


def _of_flags(ones: Floats, arm: _Arm) -> Floats:
    """The same for whole flags. `ones` is the size of the rows that have each. The arm has rows."""
    with_it, without = ones[0], arm.size[0] - ones[0]
    mean = np.where(without > 0, ones[2] / (arm.size[2] or 1), 1)
    low = (without == 0, np.where(without > 0, without, with_it))
    high = (with_it > 0, np.where(with_it > 0, with_it, without))
    return np.array(np.broadcast_arrays(*arm.size, mean, ones[2] * (1 - mean), *low, *high, 1))


def _numbers(
    block: Block,
    arms: list[_Arm],
    columns: pa.RecordBatch,
    keys: Sequence[str],
    listed: pa.RecordBatch | None,
) -> Numbers:
    found, left = np.zeros((10, 2, len(keys))), np.arange(len(keys))
    if listed is not None and all(len(arm.row) for arm in arms):
        flags = Flags(block, listed)
        for at, arm in enumerate(arms):
            member = (block.number("treated") == at).astype(np.float64)
            rows = flags.totals(member)
            people = flags.totals(member * block.number("freq")) if block.has("freq") else rows
            weight = rows if (block.mass == 1).all() else flags.totals(member * block.mass)
            ones = np.array([rows, people, weight])
            found[:, at, flags.place] = _of_flags(ones, arm)
        left = flags.others(len(keys))
    for place in left.tolist():
        if keys[place][0] != Form.LABEL:
            column = values(columns[keys[place]])
            found[:, :, place] = np.transpose([_of_column(column, arm) for arm in arms])
    return Numbers(*found)


@dataclass(frozen=True)
class Levels:
    sizes: dict[str, Floats]

    @classmethod
    def of(cls, column: pa.Array, arm: _Arm) -> "Levels":
        codes = codes_of(column).take(arm.row)
        sizes = column_sums(codes + 1, arm.sizes, len(column.dictionary) + 1)[:, 1:]
        present = np.flatnonzero(sizes[0])[: MAX_LEVELS + 1]
        labels = column.dictionary.take(present).to_pylist()
        return cls(dict(zip(labels, sizes[:, present].T, strict=True)))

    def __add__(self, other: "Levels") -> "Levels":
        shared = {at: self.sizes[at] + size for at, size in other.sizes.items() if at in self.sizes}
        return Levels(self.sizes | other.sizes | shared)


def summaries(
    block: Block, columns: pa.RecordBatch, keys: Sequence[str], listed: pa.RecordBatch | None
) -> tuple[object, ...]:
    """Each arm's people, the `Numbers` of all the keys, and each arm's `Levels` of each label."""
    arms = _Arm.both(block)
    levels = (Levels.of(columns[key], arm) for key in keys if key[0] == Form.LABEL for arm in arms)
    people = np.array([arm.size[1] for arm in arms])
    return people, _numbers(block, arms, columns, keys, listed), *levels

"""Each variable's size, mean and spread in the two groups, for `table1` and `balance`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dra_core.arrays import Floats, Ints, column_sums
from dra_core.labels import in_order
from dra_core.limits import MAX_LEVELS
from dra_core.records.shapes import NUMERIC
from dra_core.records.study import Description, described
from dra_core.spec import RunSpec
from dra_core.spec.rows import folded
from dra_site.release.drafts import IfEnough
from dra_site.rows.design import Block, Design
from dra_site.rows.engine import total
from dra_site.rows.library import digest
from dra_site.rows.screening import values
from dra_site.rows.sparse import Flags, rare_flags
from dra_site.rows.table import Form, Table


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
        members = (block.number("treated") == arm for arm in (0, 1))
        return [cls(block.row[m], own := sizes[:, m], own.sum(axis=1)) for m in members]


@dataclass(frozen=True)
class _Numbers:
    """Of the rows that have a value."""

    size: Floats
    mean: float
    scatter: float
    low: tuple[float, float]  # the least value, and the rows that hold it
    high: tuple[float, float]
    is_flag: bool

    @classmethod
    def of(cls, column: Floats, arm: _Arm) -> "_Numbers":
        """All the zeros are taken as one row, which makes a rare flag cheap."""
        held = column.take(arm.row)
        others = np.flatnonzero(held != 0)
        value, sizes = held[others].astype(np.float64), arm.sizes[:, others]
        if len(others) < len(held):
            value = np.append(value, 0)
            sizes = np.column_stack([sizes, arm.size - sizes.sum(axis=1)])
        known = ~np.isnan(value)
        value, sizes = value[known], sizes[:, known]
        low, high = value.min(initial=np.inf), value.max(initial=-np.inf)
        mean = low if low == high else value @ sizes[2] / (sizes[2].sum() or 1)
        return cls(
            sizes.sum(axis=1),
            mean,
            (value - mean) ** 2 @ sizes[2],
            (low, sizes[0] @ (value == low)),
            (high, sizes[0] @ (value == high)),
            bool(((value == 0) | (value == 1)).all()),
        )

    @classmethod
    def of_flag(cls, ones: Floats, arm: _Arm) -> "_Numbers":
        """`ones` is the size of the rows that have it. The arm has rows, and none is missing."""
        zeros = arm.size - ones
        low = (0.0, zeros[0]) if zeros[0] else (1.0, ones[0])
        high = (1.0, ones[0]) if ones[0] else low
        mean = ones[2] / (arm.size[2] or 1) if zeros[0] else 1.0
        return cls(arm.size, mean, ones[2] * (1 - mean), low, high, is_flag=True)

    def __add__(self, other: "_Numbers") -> "_Numbers":
        size, gap = self.size + other.size, other.mean - self.mean
        share = other.size[2] / (size[2] or 1)
        low, high = min(self.low, other.low)[0], max(self.high, other.high)[0]
        return _Numbers(
            size,
            self.mean + share * gap,
            self.scatter + other.scatter + self.size[2] * share * gap**2,
            (low, sum(rows for value, rows in (self.low, other.low) if value == low)),
            (high, sum(rows for value, rows in (self.high, other.high) if value == high)),
            self.is_flag and other.is_flag,
        )

    def cells(self) -> list[float]:
        """All rows, and a flag's zeros and ones; for those, any other column's off an extreme."""
        rows = self.size[0]
        if not self.is_flag:
            return [rows, *[rows - max(self.low[1], self.high[1])] * 2]
        ones = self.high[1] * (self.high[0] == 1)
        return [rows, rows - ones, ones]


@dataclass(frozen=True)
class _Levels:
    sizes: dict[str, Floats]

    @classmethod
    def of(cls, column: pa.Array, arm: _Arm) -> "_Levels":
        codes = column.indices.fill_null(-1).to_numpy().take(arm.row).astype(np.int64)
        sizes = column_sums(codes + 1, arm.sizes, len(column.dictionary) + 1)[:, 1:]
        present = np.flatnonzero(sizes[0])[: MAX_LEVELS + 1]
        labels = column.dictionary.take(present).to_pylist()
        return cls(dict(zip(labels, sizes[:, present].T, strict=True)))

    def __add__(self, other: "_Levels") -> "_Levels":
        shared = {at: self.sizes[at] + size for at, size in other.sizes.items() if at in self.sizes}
        return _Levels(self.sizes | other.sizes | shared)


def _of_flags(block: Block, flags: Flags, arms: list[_Arm]) -> dict[int, list[_Numbers]]:
    """By place, each arm's summary of each rare flag that has no missing value."""
    if not all(len(arm.row) for arm in arms):
        return {}
    sizes = _sizes(block)
    members = (block.number("treated") == arm for arm in (0, 1))
    ones = np.array([[flags.totals(size * member) for size in sizes] for member in members])
    return {
        int(flags.place[at]): [_Numbers.of_flag(ones[a, :, at], arm) for a, arm in enumerate(arms)]
        for at in np.flatnonzero(flags.is_whole)
    }


def _summaries(
    block: Block, columns: pa.RecordBatch, keys: Sequence[str], listed: pa.RecordBatch | None
) -> tuple[object, ...]:
    """Each arm's size, and then each arm's summary of each column."""
    arms = _Arm.both(block)
    of_flags = {} if listed is None else _of_flags(block, Flags(block, listed), arms)
    found: list[object] = [arm.size for arm in arms]
    for place, key in enumerate(keys):
        if place in of_flags:
            found += of_flags[place]
        elif key[0] == Form.LABEL:
            found += [_Levels.of(columns[key], arm) for arm in arms]
        else:
            found += [_Numbers.of(values(columns[key]), arm) for arm in arms]
    return tuple(found)


def _piece(
    name: str, levels: Sequence[str], people: Floats, facts: Floats, cells: Floats
) -> IfEnough:
    """`facts` are the people, weights, means and scatters, by stage and arm, and by level."""
    known, weight, mean, scatter = facts.reshape(4, 2, 2, len(levels))
    known, missing = np.rint([known, people.reshape(2, 2, 1) - known]).astype(np.int64)
    record = Description(
        (name,) * len(levels), tuple(levels), known, missing, weight, mean, scatter
    )
    before, after = rows = np.rint(cells).astype(np.int64).reshape(2, -1)
    unguarded = np.append(before - after, missing)  # what the design left out, and the missing
    return IfEnough(
        described(name), record, rows.ravel(), after[:0], unguarded, (before - after).tolist()
    )


def _of_numbers(name: str, people: Floats, found: Sequence[_Numbers]) -> IfEnough:
    facts = np.array([[*each.size[1:], each.mean, each.scatter] for each in found]).T
    return _piece(name, [NUMERIC], people, facts, np.array([each.cells() for each in found]))


def _of_levels(
    name: str, people: Floats, found: Sequence[_Levels], declared: Sequence[str]
) -> IfEnough:
    present = {level for each in found for level in each.sizes}
    levels, none = in_order(declared or present), np.zeros(3)
    sizes = np.array([[each.sizes.get(level, none) for level in levels] for each in found])
    rows, known, weight = np.moveaxis(sizes.reshape(4, len(levels), 3), 2, 0)
    whole = weight.sum(axis=1, keepdims=True)
    share = weight / np.where(whole > 0, whole, 1)
    facts = np.broadcast_arrays(
        known.sum(axis=1, keepdims=True), whole, share, weight * (1 - share)
    )
    piece = _piece(name, levels, people, np.array(facts), rows)
    is_sound = len(levels) <= MAX_LEVELS and present.issubset(levels)
    return replace(piece, is_sound=is_sound)


def forms_of(spec: RunSpec) -> dict[str, list[Form]]:
    """For each compared variable. One that is in no model is taken as it is found."""
    modelled = folded(spec.covariates) | folded((spec.propensity or spec).covariates)

    def forms(name: str, source: RunSpec) -> list[Form]:
        if source.is_class(name):
            return [Form.LABEL]
        is_number = name.casefold() in modelled or spec.secure_sums  # levels must be declared
        return [Form.NUMBER] if is_number else [Form.NUMBER, Form.LABEL]

    return {name: forms(name, source) for name, source in spec.sources().items()}


def _summed(
    stage: Design, table: Table, keys: Sequence[str], name: str
) -> tuple[Floats, list[object]]:
    if name not in table.shared:
        listed = rare_flags(table, keys)
        table.shared[name] = total(stage.map(_summaries, table.chunks, keys, listed))
    untreated, treated, *found = table.shared[name]
    return np.array([untreated[1], treated[1]]), found


def _pieces(stages: Sequence[Design], table: Table, names: Sequence[str]) -> list[IfEnough]:
    spec = stages[0].spec
    forms, sources = forms_of(spec), spec.sources()
    keys = [_key(name, forms[name], table) for name in names]
    declared = [sources[name].declared_levels(name) for name in names]
    sums = [digest("description", table.name, keys, stage.groups_name) for stage in stages]
    whole = digest(sums, names, declared)
    # Only the latest are remembered: under matching, each outcome may have its own.
    remembered, pieces = table.shared.get("pieces", ("", []))
    if remembered == whole:
        return list(pieces)
    (people, first), (more, second) = map(_summed, stages, (table, table), (keys, keys), sums)
    people, pieces = np.append(people, more), []
    for at, (name, key) in enumerate(zip(names, keys, strict=True)):
        found: list[Any] = [*first[2 * at : 2 * at + 2], *second[2 * at : 2 * at + 2]]
        if key[0] == Form.LABEL:
            pieces.append(_of_levels(name, people, found, declared[at]))
        else:
            piece = _of_numbers(name, people, found)
            pieces.append(replace(piece, is_sound=table.is_sound(Form.NUMBER, name)))
    table.shared["pieces"] = whole, pieces
    return list(pieces)


def descriptions(before: Design, after: Design, tables: Mapping[str, Table]) -> list[IfEnough]:
    """`tables` holds the one in which each compared variable is found."""
    pieces: dict[str, IfEnough] = {}
    for table in {id(table): table for table in tables.values()}.values():
        names = [name for name in tables if tables[name] is table]
        pieces.update(zip(names, _pieces((before, after), table, names), strict=True))
    return [pieces[name] for name in tables]


def _key(name: str, forms: Sequence[Form], table: Table) -> str:
    return next((form.of(name) for form in forms if table.is_sound(form, name)), forms[-1].of(name))

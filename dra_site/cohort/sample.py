"""One run's rows at this site. Runs share their table's columns, and keep only an index each."""

import collections
import copy
import hashlib
import json
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.errors import BadMessage
from dra_core.maths.arrays import Floats, Ints, Labels, Mask
from dra_core.plan import Plan
from dra_core.records.shapes import NUMERIC, Terms
from dra_site.cohort.derived import table_with_columns
from dra_site.cohort.people import People
from dra_site.cohort.roles import CLUSTER, STATUS, STRATUM, Roles
from dra_site.cohort.screening import screen
from dra_site.rows.coded import records_of
from dra_site.rows.columns import codes_of, missing, values
from dra_site.rows.engine import PerChunk, total
from dra_site.rows.ids import Ids, ids_of, persons_of
from dra_site.rows.library import digest
from dra_site.rows.table import Form, Table

T = TypeVar("T")

# A sandwich over fewer ids than this all but gives each id's own sums.
_FEW_CLUSTERS = 6
_FEW_COLUMNS = 6


@dataclass(frozen=True)
class Encoding:
    """How to build each term's column: its source, the level's code if any, and its centre."""

    columns: list[tuple[str, int | None, float]]
    # For a product of a number and a class variable: the key of the number, by that of the level.
    multipliers: dict[str, str] = field(default_factory=dict)

    @cached_property
    def centre(self) -> Floats:
        return np.array([centre for _, _, centre in self.columns])


@dataclass(frozen=True)
class Scores:
    """For each row of a table its `logit`, missing if it has none, and its group, `assigned`.

    Once a design has been applied there are also `weight`, `dropped` and perhaps `set`.
    The name changes with any of them.
    """

    name: str
    chunks: PerChunk
    notices: list[str]
    weighs_each_row_alone: bool = False  # whichever other rows a run uses


@lru_cache(maxsize=4)
def _ones(length: int) -> Floats:
    ones = np.ones(length)
    ones.flags.writeable = False
    return ones


class Block:
    """One chunk's used rows, as the kernels see them."""

    def __init__(
        self, columns: pa.RecordBatch, rows: pa.RecordBatch, codes: dict[str, Ints]
    ) -> None:
        self.columns = columns
        self._rows = rows
        self._schema = rows.schema
        self._codes = codes

    def __len__(self) -> int:
        return int(self._rows.num_rows)

    @cached_property
    def row(self) -> Ints:
        return np.asarray(self._rows["row"].to_numpy())

    @property
    def used(self) -> Mask:
        """For each row of the chunk."""
        if len(self) == self.columns.num_rows:
            return np.ones(len(self), dtype=bool)
        used = np.zeros(self.columns.num_rows, dtype=bool)
        used[self.row] = True
        return used

    @cached_property
    def event(self) -> Mask:
        return np.asarray(self._rows["event"].to_numpy().view(bool))

    def has(self, role: str) -> bool:
        return bool(self._schema.get_field_index(role) >= 0)

    def number(self, role: str) -> Floats:
        """Such as `response`, `entry` or `treated`. A role that the run lacks is 1 in each row."""
        return values(self._rows[role]) if self.has(role) else _ones(len(self))

    def scaled(self, numbers: Floats, role: str) -> Floats:
        """Times `weight` or `freq`. If there are none, the very same array."""
        return numbers * self.number(role) if self.has(role) else numbers

    @cached_property
    def mass(self) -> Floats:
        return self.scaled(self.number("weight"), "freq")

    @cached_property
    def event_rows(self) -> Ints:
        return np.flatnonzero(self.event)

    def counts(self) -> list[Floats]:
        """What each row adds to the guards' people and events, and to its repeats and theirs.

        For the guards a person counts once, so any group of rows has at least so many people.
        """
        freq, first = self.number("freq"), self.number("first")
        return [first, self.event * self.number("first_event"), freq, freq * self.event]

    def local_codes(self, role: str) -> Ints:
        """Into this chunk's own labels; -1 where missing."""
        return codes_of(self._rows[role])

    def codes(self, role: str) -> Ints:
        """Into the site's labels. For clusters: into those that span chunks, or -1."""
        if not self.has(role):
            return np.zeros(len(self), dtype=np.int64)
        return np.append(self._codes[role], -1).take(self.local_codes(role))

    def column(self, key: str) -> Floats:
        whole = values(self.columns[key])
        return whole if len(whole) == len(self) else whole.take(self.row)

    def spread(self, of_used: Floats, otherwise: float) -> Floats:
        """The reverse of `column`: a value for each row of the chunk."""
        if len(self) == self.columns.num_rows:
            return of_used
        whole = np.full(self.columns.num_rows, otherwise, dtype=np.float64)
        whole[self.row] = of_used
        return whole

    def matrix(self, encoding: Encoding) -> Floats:
        """A row of ones, then a row per term. It is new each time, so callers may scale it."""
        Z = np.empty((1 + len(encoding.columns), len(self)))
        Z[0] = 1
        codes: dict[str, Ints] = {}
        for target, (key, code, centre) in zip(Z[1:], encoding.columns, strict=True):
            if code is not None and key not in codes:
                codes[key] = self.codes(key)
            source = self.column(key) if code is None else codes[key] == code
            if key in encoding.multipliers:
                source = source * self.column(encoding.multipliers[key])
            np.subtract(source, centre, out=target, dtype=np.float64)
        return Z


def _on_block(
    function: Callable[..., T],
    columns: pa.RecordBatch,
    rows: pa.RecordBatch,
    codes: dict[str, Ints],
    *more: Any,
) -> T:
    # Overflow is an expected answer to a wild step. Callers test their sums for it.
    with np.errstate(all="ignore"):
        return function(Block(columns, rows, codes), *more)


def _survey(rows: pa.RecordBatch) -> tuple[dict[str, int], dict[str, pa.Array]]:
    coded = (each.name for each in rows.schema if pa.types.is_dictionary(each.type))
    return json.loads(rows.schema.metadata[b"left_out"]), {r: rows[r].dictionary for r in coded}


def _missing(columns: pa.RecordBatch, keys: list[str]) -> tuple[int, ...]:
    return tuple(int(missing(columns[key]).sum()) for key in keys)


def _groups_hash(block: Block, weight_role: str) -> bytes:
    parts = [np.packbits(block.used), np.packbits(block.number("treated") == 1)]
    parts += [np.packbits(block.number("placed") == 1)] if block.has("placed") else []
    for role in ("freq", weight_role):
        is_not_one = block.number(role) != 1
        parts += [np.packbits(is_not_one), block.number(role).compress(is_not_one)]
    return hashlib.sha256(b"".join(part.data for part in parts)).digest()


def _marked(rows: pa.RecordBatch, roles: list[str], marks: Mask) -> pa.RecordBatch:
    for role, mark in zip(roles, marks, strict=True):
        rows = rows.append_column(role, pa.array(mark.astype(np.float64)))
    return rows


def _clustered(rows: pa.RecordBatch, persons: Ints) -> pa.RecordBatch:
    return rows.append_column(
        CLUSTER, pa.array(persons[rows["row"].to_numpy()]).dictionary_encode()
    )


def _chosen(rows: pa.RecordBatch, chosen: Mask) -> pa.RecordBatch:
    return rows.filter(pa.array(chosen))


class Sample:
    """The rows that one run uses at this site, over which all its sums are taken.

    `people` is None where each row is a person. Otherwise the rows have three more roles.

    `first` is 1 in a person's first row, and `first_event` in that of their first event. `placed`
    is as `first` if each person has one score and one group, so that a design can place people.
    """

    def __init__(self, table: Table, roles: Roles, scores: Scores | None = None) -> None:
        self.table = table = table_with_columns(table, roles)
        self.roles = roles
        self.plan = roles.plan
        self.scores = scores
        covariates = {form.of(name) for form, name in roles.covariates}
        for form, name in roles.converted:
            table.require_sound(form, name, may_be_class=form.of(name) in covariates)
        self._name = digest(roles.plan.name, scores and scores.name, table.name)
        is_light = len(covariates) < _FEW_COLUMNS and not self.plan.model.class_terms
        self.engine = table.engine.suited(is_light, is_brief=self.plan.model.one_round)
        self._rows = self.engine.keep(
            self._name, screen, table.chunks, scores and scores.chunks, roles
        )
        if self.plan.rows.person and (persons := persons_of(table, self.plan)) is not None:
            by_chunk = PerChunk(np.split(persons, table.starts[1:]))
            self._rows = self.engine.keep(f"{self._name}-persons", _clustered, self._rows, by_chunk)
        self.left_out: collections.Counter[str] = collections.Counter()
        self._labels: dict[str, pa.Array] = {STRATUM: pa.array([""])}
        self.spanning_clusters = 0
        self.has_few_clusters = False
        found = []
        for left_out, labels in self.engine.map(_survey, self._rows):
            self.left_out.update(left_out)
            found.append(labels)
        self.has_clusters = CLUSTER in found[0]
        codes = {role: self._unify(role, [labels[role] for labels in found]) for role in found[0]}
        self._codes = PerChunk(
            [{role: codes[role][at] for role in codes} for at in range(len(found))]
        )
        self.ids: Ids | None = None
        self.people: People | None = None
        self.changing: str | None = None  # a column of a site's own score that varies within an id
        if self.plan.tells_people_apart:
            self._find_people()

    def _find_people(self) -> None:
        self.ids = ids = ids_of(self.table, self.plan)
        if ids is None or ids.are_clusters:
            return
        used = self.gather(operator.attrgetter("used"))
        people = People.of(ids.number[used], ids.turn[used])
        if self.plan.model.by_site:
            varied = (n for f, n in self.roles.required if not self._is_steady(people, f, n))
            self.changing = next(varied, None) or self._changing_index(people, used)
            if self.changing:
                return
        marks = {"first": people.first, "first_event": people.earliest(self.events())}
        of_scores = (self.gather(Block.number, role) for role in ("logit", "assigned"))
        # Rows with the same covariates can get logits that differ in their last digits.
        if self.scores and all(people.is_steady(each, 1e-9) for each in of_scores):
            marks["placed"] = people.first
        by_chunk = self.scatter(np.array(list(marks.values())))
        name = f"{self._name}-people"
        self._rows = self.engine.keep(name, _marked, self._rows, list(marks), by_chunk)
        self.people = people

    def _changing_index(self, people: People, used: Mask) -> str | None:
        """The codes that are a score's terms change with the index date."""
        layout = self.plan.rows.records
        if not layout or self.plan.model.code_covariates is None:
            return None
        days = records_of(self.table, self.plan).index_day[used]
        return None if people.is_steady(days) else layout.index

    def _is_steady(self, people: People, form: Form, name: str) -> bool:
        if form is Form.NUMBER:
            return people.is_steady(self.gather(Block.column, form.of(name)))
        if name == self.roles.response.status:
            return people.is_steady(self.gather(Block.codes, STATUS))
        is_term = form.of(name) in self._labels
        return not is_term or people.is_steady(self.gather(Block.codes, form.of(name)))

    @property
    def used(self) -> Mask:
        """For each row of the table."""
        return np.asarray(self.gather(operator.attrgetter("used")))

    def events(self) -> Mask:
        return np.asarray(self.gather(operator.attrgetter("event")))

    def only(self, name: str, chosen: Mask) -> "Sample":
        """Some of the used rows, each as a person."""
        view = copy.copy(self)
        for remembered in ("groups_name", "_first_rows", "_unrounded"):
            vars(view).pop(remembered, None)
        view._name, view.people = f"{self._name}-{name}", None
        view._rows = self.engine.keep(view._name, _chosen, self._rows, self.scatter(chosen))
        return view

    def without(self, rows: Ints) -> "Sample":
        """Less these rows of the table, which are all of some people's."""
        if not len(rows):
            return self
        kept = np.ones(self.table.rows, dtype=bool)
        kept[rows] = False
        kept = kept[self.used]
        view = self.only(digest(rows.tobytes()), kept)
        view.people = (
            None
            if self.people is None
            else People.of(self.people.person[kept], self.people.turn[kept])
        )
        if self.plan.rows.time_unit:
            vars(view)["_unrounded"] = self._unrounded.without(rows)
        return view

    def for_plan(self, plan: Plan) -> "Sample":
        """The same rows, for a plan that only describes them otherwise."""
        view = copy.copy(self)
        view.plan = plan
        return view

    @property
    def first_rows(self) -> "Sample":
        """One row for each person: that with the least entry time."""
        return self if self.people is None else self._first_rows

    @cached_property
    def _first_rows(self) -> "Sample":
        assert self.people is not None
        return self.only("first", self.people.first)

    @property
    def at_true_times(self) -> "Sample":
        """As it would be without `time_unit`, with the rows that rounding leaves no time."""
        return self._unrounded if self.plan.rows.time_unit else self

    @cached_property
    def _unrounded(self) -> "Sample":
        plan = self.plan.on_rows(time_unit=None)
        return Sample(self.table.whole or self.table, replace(self.roles, plan=plan), self.scores)

    def _unify(self, role: str, dictionaries: list[pa.Array]) -> list[Ints]:
        """Give the chunks' labels one numbering, which does not depend on the rows' order."""
        labels = pa.concat_arrays(dictionaries)
        if role == CLUSTER and self.plan.design.match:  # the sets' numbers serve as codes
            code = np.asarray(labels, dtype=np.int64)
        else:
            merged = labels.dictionary_encode()
            labels, code = merged.dictionary, np.asarray(merged.indices, dtype=np.int64)
        if role == CLUSTER:
            chunks = np.bincount(code)
            self.has_few_clusters = int(np.count_nonzero(chunks)) < _FEW_CLUSTERS
            spans = chunks > (0 if self.has_few_clusters else 1)  # a few are to be counted
            self.spanning_clusters = int(spans.sum())
            renumbered = np.cumsum(spans) * spans - 1
        else:
            order = pc.sort_indices(labels)
            self._labels[role] = labels.take(order)
            renumbered = np.argsort(np.asarray(order))
        return np.split(renumbered[code], np.cumsum([len(d) for d in dictionaries])[:-1])

    @cached_property
    def groups_name(self) -> str:
        """Of the rows, their groups and weights. Runs that differ only in outcome share it."""
        if self.scores and self.scores.weighs_each_row_alone:  # its name spares hashing them
            return digest(self.scores.name, list(self.map(_groups_hash, "base_weight")))
        return digest(list(self.map(_groups_hash, "weight")))

    def missing_by_column(self) -> dict[str, int]:
        keys = {name: form.of(name) for form, name in self.roles.converted}
        counts = total(self.engine.map(_missing, self.table.chunks, list(keys.values())))
        return dict(zip(keys, counts, strict=True))

    def label_count(self, role: str) -> int:
        return len(self._labels[role])

    def labels(self, role: str) -> Labels:
        return tuple(self._labels[role].to_pylist())

    def map(self, function: Callable[..., T], *more: Any) -> Iterator[T]:
        """`function(block, *more)` for each chunk."""
        arguments = (function, self.table.chunks, self._rows, self._codes, *more)
        return self.engine.map(_on_block, *arguments)

    def keep(self, name: str, make: Callable[..., pa.RecordBatch], *more: Any) -> PerChunk:
        arguments = (make, self.table.chunks, self._rows, self._codes, *more)
        return self.engine.keep(f"{self._name}-{name}", _on_block, *arguments)

    def gather(self, function: Callable[..., Any], *more: Any) -> Any:
        """One value for each used row of the whole site, for work that no chunk can do alone."""
        return np.concatenate(list(self.map(function, *more)), axis=-1)

    def scatter(self, values: Any) -> PerChunk:
        """The reverse of `gather`."""
        ends = np.cumsum(list(self.map(len)))
        return PerChunk(np.split(values, ends[:-1], axis=-1))

    def encoding(self, terms: Terms) -> Encoding:
        allowed = {form.of(name) for form, name in self.roles.covariates}
        codes = {
            key: {label: code for code, label in enumerate(self.labels(key))}
            for key in allowed
            if key[0] == Form.LABEL
        }
        columns: list[tuple[str, int | None, float]] = []
        for variable, level, centre in zip(terms.variable, terms.level, terms.centre, strict=True):
            key = (Form.NUMBER if level == NUMERIC else Form.LABEL).of(variable)
            if key not in allowed:
                raise BadMessage("the message asks for a term that is not in the run")
            # No row has the code -2, which stands for a level that only other sites have.
            columns.append(
                (key, None if level == NUMERIC else codes[key].get(level, -2), float(centre))
            )
        return Encoding(columns, self.multipliers)

    @cached_property
    def multipliers(self) -> dict[str, str]:
        mixed = (each.name for each in self.plan.model.regressors if each.numbers and each.classes)
        return {Form.LABEL.of(name): Form.NUMBER.of(name) for name in mixed}

"""Whom a run's totals are over: its rows as members of the roster, and sketches of their parts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dra_core.maths.arrays import Bits, Floats, Ints, Mask, mixed
from dra_core.plan import Family, Plan
from dra_site.cohort.flags import held
from dra_site.cohort.roles import STATUS
from dra_site.cohort.sample import Block, Encoding, Sample
from dra_site.memory.totals import HAS, IDS, LACKS, Members, Sketch, sketcher
from dra_site.rows.columns import missing
from dra_site.rows.engine import PerChunk
from dra_site.rows.ids import ids_of, persons_of
from dra_site.rows.roster import Roster
from dra_site.rows.table import Table

_MOST_CLINICS = 30
Surveyed = tuple[Members, dict[str, Sketch]]
Marks = NDArray[np.uint8]  # for each row, a bit for each group that it is in


@dataclass(frozen=True)
class Question:
    """Which of a sample's people to take, and which of their parts to sketch."""

    by_group: bool = False
    among: str = ""  # `event`, or else the key of a column in which they have a value
    statuses: tuple[int, ...] | None = None  # the codes of which they have one
    side: Encoding | None = None  # of one flag, which they have
    outcome: bool = False
    terms: Encoding | None = None
    flags: Mapping[str, int] = field(default_factory=dict)  # by name, each one's row in `held`
    flag_columns: Encoding | None = None


def _hash(columns: Iterable[Floats | Mask]) -> Bits:
    """Exact, so that equal values have equal hashes however they are added up."""
    found: Any = np.uint64(0)
    for place, column in enumerate(columns):
        bits = (column + 0.0).astype(np.float64, copy=False).view(np.uint64)
        found = found + (bits ^ bits >> np.uint64(32)) * (
            mixed(np.array([place + 1], np.uint64)) | np.uint64(1)
        )
    return np.asarray(found)


def _role(block: Block, role: str) -> Floats:
    """One that the run lacks is a single 1, which is hashed once for all the rows."""
    return block.number(role) if block.has(role) else np.ones(min(len(block), 1))


def _parts(block: Block, question: Question, plan: Plan) -> dict[str, Bits]:
    """A score's weights differ for all or for none, but for those that are clipped."""
    design, is_weighed = plan.design, block.has("base_weight" if plan.rows.weight else "weight")
    given = _role(block, "base_weight" if is_weighed and not design.match else "weight")
    weights = [given, _role(block, "freq")]
    parts = {"people": _hash(weights)}
    if is_weighed and design.weighs_by_score and plan.score:
        edge = np.log(1 / design.truncate - 1) if design.truncate else np.inf
        parts[f"clipped {plan.score.digest[:8]}"] = _hash([np.abs(block.number("logit")) > edge])
    if question.outcome:
        roles = (_role(block, role) for role in ("response", "entry", "offset"))
        parts["outcome"] = _hash([*weights, block.event, *roles])
        if plan.model.family is not Family.COX:  # alike for a count and for whether there was any
            outcome = block.number("response") if block.has("response") else block.event
            parts["response"] = _hash([*weights, outcome])
    if question.terms:
        parts["terms"] = _hash(block.matrix(question.terms))
    return parts


def _survey(
    block: Block, columns: pa.RecordBatch, persons: Ints | int, question: Question, plan: Plan
) -> tuple[Marks, list[dict[str, Sketch]]]:
    """`persons` has each row's, and any id's. It is the chunk's first row if each is its own."""
    person, *ids = [persons + block.row] if isinstance(persons, int) else persons[:, block.row]
    chosen = np.ones(len(block), dtype=bool)
    if question.among:
        chosen = (
            block.event
            if question.among == "event"
            else ~missing(columns[question.among])[block.row]
        )
    if question.statuses is not None:
        chosen = np.isin(block.codes(STATUS), question.statuses)
    if question.side:
        chosen = held(block, question.side)[1]
    groups = [chosen]
    if question.by_group:
        treated = block.number("treated") == 1 if block.has("treated") else block.event
        groups = [chosen & ~treated, chosen & treated]
    parts, found = _parts(block, question, plan), []
    marks = np.zeros(block.columns.num_rows, dtype=np.uint8)
    for group, rows in enumerate(map(np.flatnonzero, groups)):
        marks[block.row[rows]] = 1 << group
        own = person[rows]
        sketch = sketcher(own)
        sketches = {
            name: sketch(each[rows] if len(each) == len(block) else each)
            for name, each in parts.items()
        }
        if ids:
            sketches[IDS] = sketcher(ids[0][rows])(0)
        if question.flag_columns:
            flags, everyone = held(block, question.flag_columns)[:, rows], sketch(0)
            for name, at in question.flags.items():
                sketches[HAS + name] = sketcher(own[flags[at]])(0)
                sketches[LACKS + name] = everyone - sketches[HAS + name]
        found.append(sketches)
    return marks, found


def _first_rows(numbers: Ints) -> Ints:
    """For each row, the first that has its number."""
    _, first, own = np.unique(numbers, return_index=True, return_inverse=True)
    return first[own]


def _with_ids(places: Ints | None, sample: Sample) -> Ints | None:
    """An id that may be a clinic may also be a person, unless there are only a few."""
    has_rows = sample.plan.rows.id_var and sample.people is None
    ids = ids_of(sample.table, sample.plan) if has_rows else None
    if ids is None or ids.number.max() < _MOST_CLINICS:
        return places
    if places is None:
        places = np.tile(np.arange(len(ids.number)), (2, 1))
    return np.vstack([places, places[1, _first_rows(ids.number)]])


class Surveyor:
    """What turns a table's rows into members of its roster, and back."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster

    def _places(self, sample: Sample) -> Ints | None:
        """All of a person's rows stand for the first."""
        numbers = persons_of(sample.table, sample.plan) if sample.plan.rows.records else None
        if sample.ids and not sample.ids.are_clusters and not sample.changing:
            numbers = sample.ids.number
        places = self._roster.places
        if numbers is None:
            return places
        first = _first_rows(numbers)
        return np.tile(first, (2, 1)) if places is None else places[:, first]

    def survey(
        self, sample: Sample, question: Question, table: Table | None = None
    ) -> list[Surveyed]:
        """For everyone, or for the untreated and the treated. `table` has the column `among`."""
        starts, places = sample.table.starts, _with_ids(self._places(sample), sample)
        persons = PerChunk(starts if places is None else np.split(places[1:], starts[1:], axis=1))
        marks = np.zeros(self._roster.size, dtype=np.uint8)
        sums: list[dict[str, Sketch]] = [{} for _ in range(1 + question.by_group)]
        parts = sample.map(_survey, (table or sample.table).chunks, persons, question, sample.plan)
        for start, (of_rows, by_group) in zip(starts, parts, strict=True):
            rows = slice(start, start + len(of_rows))
            if places is None:
                marks[rows] = of_rows
            else:
                np.bitwise_or.at(marks, places[0, rows], of_rows)
            for at, sketches in enumerate(by_group):
                sums[at] = {
                    name: np.add(each, sums[at].get(name, 0)) for name, each in sketches.items()
                }
        return [(np.packbits(marks & 1 << at), each) for at, each in enumerate(sums)]

    def without(self, sample: Sample, members: Sequence[int]) -> Sample:
        if not members:
            return sample
        places = self._places(sample)
        rows = np.sort(members) if places is None else np.flatnonzero(np.isin(places[0], members))
        return sample.without(rows)

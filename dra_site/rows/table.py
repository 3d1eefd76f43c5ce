"""A data set's columns, read once for all the runs that need them."""

import copy
import functools
import json
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any

import pyarrow as pa

from dra_core.maths.arrays import Bits
from dra_core.plan import SITE_VARIABLE, Plan
from dra_core.reading.flags import flag_labels, is_packed, packed, unpacked
from dra_core.reading.source import Mark, Source, fold
from dra_core.reading.values import (
    Converted,
    Flaw,
    as_labels,
    as_numbers,
    spell_a_number_twice,
    without_error_cells,
)
from dra_core.records.kinds import Doubt, ReadAs
from dra_core.text import counted
from dra_core.values.days import DateOrder
from dra_core.values.notices import Notice, Words
from dra_site.rows.engine import Engine, PerChunk
from dra_site.rows.raw.cohorts import Cohorts
from dra_site.rows.work import Work

LAYOUT = 7  # of the chunks and their notes: those kept in another are read again
_WRITTEN = "~"  # before a label's key: the file's own spellings, in chunks where they differ


class Form(StrEnum):
    """One column may be needed in several forms."""

    NUMBER = "#"
    LABEL = "$"
    ID = "@"
    STORED = "="

    def of(self, variable: str) -> str:
        return self + fold(variable)


@dataclass(frozen=True)
class Origin:
    column: str | None  # None for dp_cd, which the site's config gives
    mark: Mark
    typed: bool = True


def read_columns(
    engine: Engine,
    source: Source,
    keys: Collection[str],
    kept: list[str],
    dp_cd: str,
    width: int | None = None,
) -> PerChunk:
    """`kept` are further variables, which only the residual file shows.

    `width` is the most columns that any model lays out as a dense matrix, if that is known.
    """
    keys = {*keys, *(Form.STORED.of(name) for name in kept)}
    origins = {key: _origin(source, key[1:]) for key in sorted(keys)}
    columns = list(dict.fromkeys(origin.column for origin in origins.values() if origin.column))
    notes = {
        "spellings": {key: origin.column or SITE_VARIABLE for key, origin in origins.items()},
        "marks": {} if source.typed else {key: origin.mark for key, origin in origins.items()},
        "kept": kept,
        "file_notices": source.notices,
        "column_notices": {
            key: source.column_notices(origin.column)
            for key, origin in origins.items()
            if origin.column
        },
    }
    converted = functools.partial(convert, origins, dp_cd, notes)
    return engine.load(source, columns or source.columns[:1], converted, width)


def _origin(source: Source, variable: str) -> Origin:
    if variable == SITE_VARIABLE:
        return Origin(None, Mark.POINT)
    column = source.column(variable)
    return Origin(column, source.decimal_mark(column), source.typed)


def convert(
    origins: dict[str, Origin], dp_cd: str, notes: dict[str, Any], read: pa.RecordBatch
) -> pa.RecordBatch:
    """A flaw is noted, not raised: it fails only the runs that use the column in that form."""
    arrays, flaws, with_errors, respelled = {}, {}, [], {}
    for key, origin in origins.items():
        if origin.column is None:
            stored = pa.repeat(int(dp_cd) if dp_cd.isdigit() else dp_cd, read.num_rows)
        else:
            stored = read[origin.column]
        if not origin.typed and len(stored):
            missing = stored.null_count
            stored = without_error_cells(stored)
            if stored.null_count > missing:
                with_errors.append(key)
        form = Form(key[0])
        if form is Form.STORED:
            converted = Converted(unpacked(stored))
        elif form is Form.LABEL and (labels := flag_labels(stored)) is not None:
            converted = Converted(labels)
        elif form is not Form.NUMBER:
            converted = as_labels(unpacked(stored), origin.mark, verbatim=form is Form.ID)
        elif is_packed(stored):
            converted = Converted(stored)
        else:
            converted = as_numbers(stored, origin.mark)
        arrays[key] = packed(converted.values) if form is Form.NUMBER else converted.values
        if converted.written is not None:
            arrays[_WRITTEN + key] = converted.written
            respelled[key] = origin.mark
        if converted.flaw:
            flaws[key] = (converted.flaw.name, converted.count, converted.first)
    found = {"flaws": flaws, "with_errors": with_errors, "respelled": respelled}
    return pa.record_batch(arrays, metadata={"notes": json.dumps(notes | found)})


def _written(chunk: pa.RecordBatch, key: str) -> pa.Array:
    return chunk[_WRITTEN + key if _WRITTEN + key in chunk.schema.names else key].dictionary


def _notes(chunk: pa.RecordBatch) -> tuple[int, bytes]:
    return chunk.num_rows, chunk.schema.metadata[b"notes"]


@dataclass(frozen=True)
class Habits:
    """How the site writes numbers and dates as text."""

    mark: Mark
    date_order: DateOrder | None


@dataclass
class Findings:
    """How columns were read, and the doubts about that, by each column's folded name."""

    read_as: dict[str, ReadAs] = field(default_factory=dict)
    doubts: set[tuple[str, Doubt]] = field(default_factory=set)


class Table:
    """The columns that were read from one data set, in chunks, with the flaws found in them."""

    def __init__(self, path: Path, engine: Engine, chunks: PerChunk, habits: Habits) -> None:
        self.row_hashes: Callable[[], Bits]  # reads the whole file, so only once it is needed
        self.beside: Callable[[Plan, Collection[str]], Table]  # opens a run's records
        self.raw: Cohorts | None = None  # what made its rows, if they are from the raw tables
        self.fingerprint = ""  # of the file
        self.habits = habits
        self.whole: Table | None = None  # the file's own table, if this one adds columns to it
        self.name = ""  # tells apart the tables that add to one file
        self.date_order = ""  # if the added columns depend on it
        self.findings = Findings()  # on the columns that those were made from
        self.of_records: list[Notice] = []  # the warnings on any records that they were made from
        self._inputs: tuple[str, ...] = ()
        self.path = path
        self.engine = engine
        self.chunks = chunks
        self.rows = 0
        self.starts: list[int] = []  # each chunk's first row
        self.work = Work()  # the tables that add columns to this one share it
        self._flaws: dict[str, tuple[Flaw, int, int]] = {}
        self._with_errors: set[str] = set()
        self._respelled: dict[str, str] = {}
        for rows, raw in engine.map(_notes, chunks):
            notes = json.loads(raw)
            for key, (name, count, first) in notes["flaws"].items():
                flaw, before, row = self._flaws.get(key, (Flaw[name], 0, self.rows + first + 1))
                self._flaws[key] = (flaw, before + count, row)
            self._with_errors.update(notes["with_errors"])
            self._respelled |= notes["respelled"]
            self.starts.append(self.rows)
            self.rows += rows
        self._file_notices: list[str] = notes["file_notices"]
        self._column_notices: dict[str, list[str]] = notes["column_notices"]
        self.spellings: dict[str, str] = notes["spellings"]
        self.kept: list[str] = notes["kept"]
        # Only for a file that stores no types.
        self.marks = {key: Mark(mark) for key, mark in notes["marks"].items()}

    def with_columns(self, name: str, chunks: PerChunk, inputs: Iterable[str]) -> "Table":
        """The same rows, with columns that were made from these keys."""
        more, table = Table(self.path, self.engine, chunks, self.habits), copy.copy(self)
        table.whole, table.name, table._inputs = self, name, tuple(inputs)
        table.chunks = self.engine.beside(self.chunks, chunks)
        table.spellings = self.spellings | more.spellings

        def unhidden(by_key: dict[str, Any]) -> dict[str, Any]:
            return {key: value for key, value in by_key.items() if key not in more.spellings}

        table._flaws = unhidden(self._flaws) | more._flaws
        table._respelled = unhidden(self._respelled) | more._respelled
        table._with_errors = self._with_errors - set(more.spellings)
        table._column_notices = unhidden(self._column_notices)
        table.marks = unhidden(self.marks)
        return table

    def scratch(self) -> "Table":
        """The same rows, for work that is needed only once, and is kept nowhere."""
        table = copy.copy(self)
        table.work, table.engine = self.work.branch(), self.engine.in_memory()
        return table

    def has(self, keys: Iterable[str]) -> bool:
        return all(key in self.spellings for key in keys)

    def notices(self, keys: Iterable[str]) -> list[Notice]:
        """Warnings on the file and on these columns."""
        found = [Notice(Words(words)) for words in self._file_notices] + self.of_records
        for key in (*keys, *self._inputs):
            column = self.spellings[key].strip()
            found += (Notice(Words(words), column) for words in self._column_notices.get(key, []))
            if key in self._with_errors:
                found.append(Notice(Words.ERROR_CELLS, column))
            if key in self._respelled and self._spells_a_number_twice(key):
                found.append(Notice(Words.ONE_LEVEL, column))
        return list(dict.fromkeys(found))

    def _spells_a_number_twice(self, key: str) -> bool:
        distinct = pa.array([], pa.string())
        waiting: list[pa.Array] = []
        for written in self.engine.map(_written, self.chunks, key):
            waiting.append(written)
            # Merging only as the pile doubles keeps a million strata linear in time and memory.
            if sum(map(len, waiting)) > len(distinct):
                distinct, waiting = pa.concat_arrays([distinct, *waiting]).unique(), []
        distinct = pa.concat_arrays([distinct, *waiting]).unique()
        return spell_a_number_twice(distinct, Mark(self._respelled[key]))

    def is_sound(self, form: Form, variable: str) -> bool:
        return form.of(variable) not in self._flaws

    def require_sound(self, form: Form, variable: str, may_be_class: bool) -> None:
        if found := self._flaws.get(form.of(variable)):
            flaw, count, first = found
            detail = f"in {counted(count, 'row')}; first: row {first}"
            raise flaw.error(self.path, variable, detail, may_be_class)

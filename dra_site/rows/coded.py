"""A site's coded records, such as claims, linked to the rows of its cohort.

Each linked record is three numbers: a row of the cohort, a code, and a day counted from that row's
index date. They stay in that form, in chunks that `memory_limit` may put on disk.
"""

import copy
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.errors import DataError
from dra_core.expressions.tree import Kind
from dra_core.limits import MAX_CODES, MAX_RECORDS
from dra_core.maths.arrays import Floats, Ints, Mask
from dra_core.plan import Plan
from dra_core.plan.codes import Patterns, Records, split_patterns
from dra_core.reading.dates import is_far
from dra_core.reading.values import Flaw
from dra_core.records.patterns import RecordDoubt
from dra_site.rows.columns import codes_of, fitting
from dra_site.rows.engine import PerChunk, batches_of
from dra_site.rows.kinds import Readable, readable
from dra_site.rows.library import digest
from dra_site.rows.person_index import PersonIndex, may_be_rounded
from dra_site.rows.table import Form, Table

_LIKE_DATES = 7300  # if every record is over twenty years after its index date
_FAR = 40_000  # days from the index date, which no life spans
_LONG_IDS_TO_JUDGE = 20


def keys_of_cohort(layout: Records) -> set[str]:
    stored = filter(None, (layout.person, layout.index))
    return {Form.ID.of(layout.person), *map(Form.STORED.of, stored)}


def _keys_of_records(layout: Records) -> set[str]:
    stored = map(Form.STORED.of, (layout.person, layout.day))
    return {Form.ID.of(layout.person), Form.ID.of(layout.code), *stored}


@dataclass(frozen=True)
class _Days:
    """How a column is read as days."""

    key: str
    how: Readable
    kind: Kind

    @classmethod
    def of(cls, table: Table, plan: Plan, name: str) -> "_Days":
        how = readable(table, plan, name)
        kind = next((kind for kind in how.kinds if kind is not Kind.TEXT), None)
        if kind is None:
            problem, remedy = (how.flaw or Flaw.NO_DATE).value
            raise DataError(table.path, f'column "{name}" {problem}', remedy)
        return cls(Form.STORED.of(name), how, kind)

    def __call__(self, chunk: pa.RecordBatch) -> Floats:
        column = self.how.read(chunk[self.key], self.kind)
        numbers = column.cast(pa.int32()) if self.kind is Kind.DATE else column
        return np.asarray(numbers.to_numpy(zero_copy_only=False), dtype=np.float64)


def _require_alike(file: Table, layout: Records, days: _Days, index: _Days | None) -> None:
    if days.how.is_empty and file.rows:
        raise DataError(file.path, f'no record has a day in "{layout.day}"', "Correct day_var.")
    if index is None and days.kind is Kind.DATE:
        problem = f'column "{layout.day}" holds dates'
        raise DataError(file.path, problem, "Name the cohort's index date as index_var.")
    if index and days.kind is not index.kind and not (days.how.is_empty or index.how.is_empty):
        problem = f'column "{layout.day}" holds {days.kind}, and "{layout.index}" {index.kind}'
        remedy = "For days from the index date, remove index_var. Otherwise use column_kinds."
        raise DataError(file.path, problem, remedy)


def _require_exact_ids(table: Table, name: str) -> None:
    if any(may_be_rounded(chunk[Form.STORED.of(name)]) for chunk in batches_of(table.chunks)):
        problem = f'column "{name}" has ids too long for the floating-point numbers that hold them'
        remedy = "They may be other people's, so extract them again as text or as integers."
        raise DataError(table.path, problem, remedy)


def _linked(
    chunk: pa.RecordBatch,
    layout: Records,
    people: PersonIndex,
    place_of_code: Ints,
    days: _Days,
    index_day: Floats,
) -> pa.RecordBatch:
    """In the order of the cohort's rows. A person with several rows has each record in each."""
    record, row, in_other_case = people.rows_of(chunk[Form.ID.of(layout.person)])
    code = np.append(place_of_code, -1)[codes_of(chunk[Form.ID.of(layout.code)])][record]
    written = days(chunk)[record]
    day = written - index_day[row]
    kept = np.flatnonzero((code >= 0) & ~np.isnan(day))
    kept = kept[np.argsort(row[kept], kind="stable")]
    is_remote = np.abs(day) > _FAR
    if days.kind is Kind.DATE:
        is_remote |= is_far(written) | is_far(index_day[row])
    facts = {
        "linked": len(row),
        "strangers": chunk.num_rows - np.count_nonzero(np.bincount(record)),
        "in_other_case": in_other_case,
        "undated": np.count_nonzero(np.isnan(written) & (code >= 0)),
        "far": np.count_nonzero(is_remote[kept]),
        "off_day_0": np.count_nonzero(day[kept]),
        "earliest": day[kept].min(initial=np.inf),
    }
    columns = {"row": row[kept].astype(np.int32), "code": code[kept].astype(np.int32)}
    return pa.record_batch(
        columns | {"day": day[kept]}, metadata={k: str(v) for k, v in facts.items()}
    )


class CodedRecords:
    """A file of coded records, each linked to the cohort's rows of its person."""

    def __init__(self, cohort: Table, file: Table, plan: Plan, name: str) -> None:
        layout = plan.rows.records
        assert layout
        self.name = name
        self.meanings: Mapping[str, Patterns] = {}  # of the patterns that stand for others
        if file.rows > MAX_RECORDS:
            problem = f"there are over {MAX_RECORDS:,} records, the limit"
            raise DataError(file.path, problem, "Keep only the cohort's records.")
        cohort.require_sound(Form.ID, layout.person, may_be_class=False)
        for column in (layout.person, layout.code):
            file.require_sound(Form.ID, column, may_be_class=False)
        for table in (cohort, file):
            _require_exact_ids(table, layout.person)
        days = _Days.of(file, plan, layout.day)
        index = _Days.of(cohort, plan, layout.index) if layout.index else None
        _require_alike(file, layout, days, index)
        self.date_order = max(each.how.date_order or "" for each in (days, index or days))
        places = self._number_codes(file, Form.ID.of(layout.code))
        people = PersonIndex(c[Form.ID.of(layout.person)] for c in batches_of(cohort.chunks))
        by_chunk = cohort.engine.map(index, cohort.chunks) if index else [np.zeros(cohort.rows)]
        self.index_day = index_day = np.concatenate(list(by_chunk))
        self.is_placed: Mask = people.has_id & ~np.isnan(index_day)  # or its records are unknown
        arguments = (file.chunks, layout, people, places, days, index_day)
        self._chunks = file.engine.keep(f"linked-{name}", _linked, *arguments)
        self.notices = file.notices(_keys_of_records(layout))
        self.person: Ints = people.person
        if not plan.rows.cohort:
            self._require_linked(cohort, file, layout)
        self.has_strangers = bool(self._total("strangers"))
        is_declared = plan.rows.column_kinds.get(layout.day) is not None
        self.doubts = {*self._count_people(people), *self._doubts_on_days(days, is_declared)}

    def _number_codes(self, file: Table, key: str) -> PerChunk:
        """Sets `codes`, in order. It gives their places for each chunk's own codes."""
        self.codes = pa.array([], pa.string())
        for chunk in batches_of(file.chunks):
            self.codes = pa.concat_arrays([self.codes, chunk[key].dictionary]).unique()
            if len(self.codes) > MAX_CODES:
                problem = f"there are over {MAX_CODES:,} distinct codes, the limit"
                raise DataError(file.path, problem, "Check that code_var names the codes.")
        self.codes = self.codes.sort()
        own = (pc.index_in(chunk[key].dictionary, self.codes) for chunk in batches_of(file.chunks))
        return PerChunk([np.asarray(places, dtype=np.int64) for places in own])

    def _facts(self, name: str) -> list[float]:
        return [float(chunk.schema.metadata[name.encode()]) for chunk in batches_of(self._chunks)]

    def _total(self, fact: str) -> float:
        return sum(self._facts(fact))

    def _require_linked(self, cohort: Table, file: Table, layout: Records) -> None:
        if self._total("in_other_case"):
            problem = f'some "{layout.person}" differ from the cohort\'s only in letter case'
            remedy = "Write them alike in both files, or remove them if they are other people's."
            raise DataError(file.path, problem, remedy)
        if cohort.rows and not self._total("linked"):
            problem = f'no "{layout.person}" in it is that of anyone in the cohort'
            raise DataError(file.path, problem, "Check person_var, and that both use the same ids.")
        if _LIKE_DATES < min(self._facts("earliest")) < np.inf:
            problem = f'column "{layout.day}" has only days long after the index date'
            remedy = "If they are dates, name the cohort's index date as index_var."
            raise DataError(file.path, problem, remedy)

    def _count_people(self, index: PersonIndex) -> Iterator[RecordDoubt]:
        """Sets `people` and `people_with_records`."""
        has_record = np.zeros(len(self.person), dtype=bool)
        for chunk in batches_of(self._chunks):
            has_record[self.person[chunk["row"].to_numpy()]] = True
        everyone = has_record[np.unique(self.person[self.is_placed])]
        long_ids = has_record[np.unique(self.person[self.is_placed & index.is_long])]
        self.people, self.people_with_records = len(everyone), int(everyone.sum())
        judged = [everyone, *[long_ids] * (len(long_ids) >= _LONG_IDS_TO_JUDGE)]
        if any(2 * group.sum() < len(group) for group in judged):
            yield RecordDoubt.FEW_LINKED

    def _doubts_on_days(self, days: _Days, is_declared: bool) -> Iterator[RecordDoubt]:
        if self._total("undated"):
            yield RecordDoubt.UNDATED
        if days.how.in_digits:
            yield RecordDoubt.DIGITS
        far = self._total("far")
        if days.kind is Kind.DATE or 2 * far <= self._total("off_day_0"):
            yield from [RecordDoubt.FAR_DATE] * bool(far)
        elif not is_declared:
            yield RecordDoubt.SECONDS

    def matching(self, patterns: Sequence[str]) -> Mask:
        """For each of `codes`."""
        return fitting(self.codes, [each for pattern in patterns for each in self.meant(pattern)])

    def meant(self, pattern: str) -> Patterns:
        return self.meanings.get(pattern, (pattern,))

    def scan(self, wanted: Mask, rows: range | None = None) -> Iterator[tuple[Ints, Ints, Floats]]:
        """The row, the code and the day of the records with these codes, a part at a time."""
        for chunk in batches_of(self._chunks) if wanted.any() else ():
            row, code, day = (column.to_numpy() for column in chunk.columns)
            low, high = np.searchsorted(row, [rows.start, rows.stop]) if rows else (0, len(row))
            at = low + np.flatnonzero(wanted[code[low:high]])
            yield row[at], code[at], day[at]

    def by_chunk(self, cohort: Table) -> PerChunk:
        ends = [*cohort.starts, cohort.rows]
        return PerChunk([ChunkRecords(self, range(*pair)) for pair in itertools.pairwise(ends)])


@dataclass(frozen=True)
class ChunkRecords:
    """The records of one chunk of the cohort."""

    records: CodedRecords
    rows: range

    def first_day(self, patterns: Sequence[str], start: Floats | float) -> Floats:
        """Each row's first, at or after `start`: infinite if there is none, and NaN if unknown."""
        first, start = np.full(len(self.rows), np.inf), np.broadcast_to(start, len(self.rows))
        wanted = self.records.matching(patterns) & bool(self.rows)
        for row, _, day in self.records.scan(wanted, self.rows):
            own = row - self.rows.start
            is_later = day >= start[own]
            np.minimum.at(first, own[is_later], day[is_later])
        is_known = self.records.is_placed[self.rows.start : self.rows.stop] & ~np.isnan(start)
        return np.where(is_known, first, np.nan)

    def __call__(self, patterns: str, start: Floats) -> Floats:
        return self.first_day(split_patterns(patterns), start)


def records_of(table: Table, plan: Plan) -> CodedRecords:
    """They are read and linked once for all the runs of a request."""
    cohort, layout = table.whole or table, plan.rows.records
    assert layout
    kinds = [plan.rows.column_kinds.get(name) for name in layout.columns]
    try:
        file = cohort.beside(plan, _keys_of_records(layout))
        name = digest(cohort.fingerprint, file.fingerprint, layout, kinds, cohort.habits)
        records = copy.copy(cohort.work.once(name, CodedRecords, cohort, file, plan, name))
    except DataError as error:
        if error.path == cohort.path or cohort.raw:
            raise
        path, problem, *rest = error.args  # the center is told no path, so the data set is named
        raise DataError(path, f'in the records "{layout.dataset}", {problem}', *rest) from error
    records.meanings = cohort.raw.meanings(plan) if cohort.raw else dict(plan.rows.code_sets)
    return records

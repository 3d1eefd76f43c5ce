"""Read the study's people, and no one else's records, from the tables of either data model."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.errors import DataError
from dra_core.limits import MAX_DAYS
from dra_core.maths.arrays import Floats, Ints, Mask
from dra_core.plan.codes import Patterns, Setting, in_setting, setting_of
from dra_core.reading.dates import is_far
from dra_core.records.patterns import RecordDoubt
from dra_site.config import Policy, SiteConfig
from dra_site.release.guards import judge_names, refuse_if_any
from dra_site.rows.columns import codes_of, fitting
from dra_site.rows.raw.cells import Cells
from dra_site.rows.raw.ids import IdList
from dra_site.rows.raw.models import Coded, DataModel
from dra_site.rows.raw.store import Having, Needed, Store
from dra_site.rows.raw.timeline import NEVER, Stretches, moments, observed, person_at

_ROWS_AT_ONCE = 2**20
_BYTES_PER_ROW = 2000  # of memory_limit, for each row that is read at once
_NO_INTS = np.zeros(0, np.int64)


class Chosen(NamedTuple):
    """Some people, and how a store can find them for itself."""

    ids: IdList
    needed: Needed


class Found(NamedTuple):
    """Some records. A person is a place among the ids that were asked for."""

    person: Ints
    code: pa.Array
    day: Ints
    supply: Ints

    def only(self, rows: Mask) -> "Found":
        return Found(self.person[rows], self.code.filter(rows), self.day[rows], self.supply[rows])


@dataclass(frozen=True)
class Histories:
    """Who some people are, and when they were observed."""

    chosen: Chosen
    male: Floats
    birth: Floats
    death: Ints  # a moment
    observed: Stretches

    @property
    def ids(self) -> IdList:
        return self.chosen.ids


def _fits(codes: pa.Array, patterns: Patterns) -> Mask:
    return np.append(fitting(codes.dictionary, patterns), False)[codes_of(codes)]


def _joined(parts: Iterable[Sequence[Ints]], width: int) -> list[Ints]:
    return [np.concatenate(each) for each in zip([_NO_INTS] * width, *parts, strict=True)]


class Reader:
    """One look at the raw tables. It notes what it has read, so that a change can be told."""

    def __init__(self, store: Store, model: DataModel, config: SiteConfig, policy: Policy) -> None:
        self._store, self.model, self._config, self._policy = store, model, config, policy
        self._place = Path("database") if config.database else config.data_in
        self._states: dict[str, object] = {}
        self.columns: dict[str, dict[str, None]] = {}  # that were read, by table
        self.doubts: set[RecordDoubt] = set()

    @contextlib.contextmanager
    def _naming(self, table: str) -> Iterator[None]:
        """The center is told no path, so an error names the table."""
        try:
            yield
        except DataError as error:
            path, problem, *rest = error.args
            raise DataError(path, f'in the table "{table}", {problem}', *rest) from error

    def _begin(self, table: str, columns: Sequence[str] = ()) -> None:
        refuse_if_any(judge_names(self._policy, [table], columns))
        if not self._store.has(table):
            remedy = "Add it, or correct the site's data_model, data_in or database_schema."
            raise DataError(self._place, f'there is no table "{table}"', remedy)
        if table not in self._states:
            with self._naming(table):
                self._states[table] = self._store.state(table)

    def changed_table(self) -> str | None:
        return next((t for t, state in self._states.items() if self._store.state(t) != state), None)

    def require_unchanged(self) -> None:
        if table := self.changed_table():
            problem = f'the table "{table}" changed while it was read'
            raise DataError(self._place, problem, "Let whatever writes it finish, and use --retry.")

    @functools.cached_property
    def tables(self) -> list[Coded]:
        """Those of records that the site has. Each is measured before any is read."""
        model, found = self.model, []
        for name in (model.people, model.observation.name):
            self._begin(name)
        for table in (*model.records, model.death):
            if table.is_optional and not self._store.has(table.name):
                self._states[table.name] = self._store.state(table.name)
            else:
                self._begin(table.name)
                found.append(table)
        return found

    @functools.cached_property
    def population(self) -> int:
        return self._store.count(self.model.people, self.model.person)

    @contextlib.contextmanager
    def _rows(
        self, table: str, columns: Sequence[str], needed: Needed, optional: Sequence[str] = ()
    ) -> Iterator[Iterator[Cells]]:
        self._begin(table, columns)
        with self._naming(table):
            source = self._store.open(table, columns, needed)
            names = list(dict.fromkeys([*columns, *filter(source.columns_named, optional)]))
            self._begin(table, names)
            self.columns.setdefault(table, {}).update(dict.fromkeys(names))
            stored = [source.column(name) for name in names]
            size = min(_ROWS_AT_ONCE, (self._config.memory_limit or NEVER) // _BYTES_PER_ROW)
            batches = (b.select(stored).rename_columns(names) for b in source.batches(stored, size))
            yield (Cells(batch, source.path, self._config.date_order) for batch in batches)

    def _of_people(self, batches: Iterable[Cells], ids: IdList) -> Iterator[tuple[Ints, Cells]]:
        for cells in batches:
            person = ids.places(cells.ids(self.model.person))
            yield person[person >= 0], cells.only(person >= 0)

    def descendants(self, concepts: Sequence[int]) -> dict[int, list[int]]:
        assert self.model.ancestors
        table, ancestor, descendant = self.model.ancestors
        found = {concept: [concept] for concept in concepts}
        with self._rows(
            table, [ancestor, descendant], Needed(Having(table, ancestor, concepts))
        ) as batches:
            for cells in batches:
                own = cells.only(np.isin(cells.numbers(ancestor), concepts))
                pairs = np.column_stack([own.numbers(ancestor), own.numbers(descendant)])
                for parent, child in np.nan_to_num(pairs).astype(np.int64).tolist():
                    found[parent].append(child)
        return found

    def _with_codes(self, codes: Patterns) -> list[tuple[Coded, Having]]:
        """The tables that may have such codes, each with its rows that may."""
        tables = (t for t in self.tables if any(code.startswith(t.kind) for code in codes))
        return [(table, self._having(table, codes)) for table in tables]

    def _having(self, table: Coded, codes: Patterns) -> Having:
        def fits(batch: pa.RecordBatch) -> Mask:
            return _fits(Cells(batch, self._place, None).codes(table), codes)

        if table.code is None:
            return Having(table.name, "", None)
        self._begin(table.name, table.code_columns)
        with self._naming(table.name):
            return self._store.having(table.name, table.code_columns, fits)

    def people_with(self, patterns: Patterns) -> Chosen:
        """Those who have a record of one of these codes."""
        person, codes = self.model.person, tuple(setting_of(each)[1] for each in patterns)
        tables, found = self._with_codes(codes), list[pa.Array]()
        for table, having in tables:
            with self._rows(table.name, [person, *table.code_columns], Needed(having)) as batches:
                found += (
                    cells.only(_fits(cells.codes(table), codes)).ids(person) for cells in batches
                )
        return Chosen(IdList.of(found), Needed(None, person, [having for _, having in tables]))

    def histories(self, chosen: Chosen, enrolment_gap: int, needs_birthday: bool) -> Histories:
        """Anyone who is not among the site's people is passed over."""
        known, male, birth = self._people(chosen, needs_birthday)
        chosen = chosen._replace(ids=IdList(chosen.ids.ids.filter(known)))
        death = np.full(len(chosen.ids), NEVER)
        np.minimum.at(death, *self._deaths(chosen))
        seen = observed(self._spans(chosen), death, enrolment_gap)
        return Histories(chosen, male[known], birth[known], death, seen)

    def _deaths(self, chosen: Chosen) -> tuple[Ints, Ints]:
        moment = self.stretches(chosen, [(self.model.death.kind,)])[0].first
        return person_at(moment), moment

    def _people(self, chosen: Chosen, needs_birthday: bool) -> tuple[Mask, Floats, Floats]:
        model, size = self.model, len(chosen.ids)
        rows, male, birth = np.zeros(size, np.int64), np.full(size, np.nan), np.full(size, np.nan)
        columns, rest = (
            [model.person, model.male.column, model.birth[0]],
            model.birth[1:] * needs_birthday,
        )
        with self._rows(model.people, columns, chosen.needed, rest) as batches:
            for person, cells in self._of_people(batches, chosen.ids):
                np.add.at(rows, person, 1)
                male[person] = np.select(
                    [cells.passes(model.male), cells.passes(model.female)], [1, 0], np.nan
                )
                birth[person] = _birthdays(cells, model.birth)
                if rows[person].max(initial=0) > 1:
                    raise cells.fault(
                        model.person, "has an id twice", "Keep one row for each person."
                    )
        if 2 * np.count_nonzero(rows) < size:
            self.doubts.add(RecordDoubt.STRANGERS)
        return rows > 0, male, birth

    def _spans(self, chosen: Chosen) -> Stretches:
        (name, start, end, tests), parts = self.model.observation, []
        columns = [self.model.person, start, end, *(test.column for test in tests)]
        with self._rows(name, columns, chosen.needed) as batches:
            for person, cells in self._of_people(batches, chosen.ids):
                counts = np.logical_and.reduce([person >= 0, *map(cells.passes, tests)])
                days = {column: cells.only(counts).days(column) for column in (start, end)}
                for column, day in days.items():
                    if (np.isnan(day) | is_far(day)).any():
                        problem = "has no date in some rows, or one such as 9999-12-31"
                        raise cells.fault(
                            column, problem, "Give the first or the last day that the data cover."
                        )
                parts.append([moments(person[counts], day) for day in days.values()])
        return Stretches(*_joined(parts, 2))

    def stretches(self, chosen: Chosen, lists: Sequence[Patterns]) -> list[Stretches]:
        """For each list, its records with their supply. Any but a fill covers one day."""
        parts: list[list[Stretches]] = [[] for _ in lists]
        patterns = tuple(pattern for each in lists for pattern in each)
        for found in self.records(chosen, patterns, any(setting_of(each)[0] for each in patterns)):
            first = moments(found.person, found.day)
            for own, listed in zip(parts, lists, strict=True):
                own.append(
                    Stretches(first, first + found.supply - 1).only(_fits(found.code, listed))
                )
        return [Stretches(*_joined(own, 2)) for own in parts]

    def records(
        self, chosen: Chosen, patterns: Patterns | None, with_settings: bool
    ) -> Iterator[Found]:
        """Those with these codes, or with None all of them, whose supply is then not worked out."""
        model, codes = self.model, tuple(setting_of(each)[1] for each in patterns or ())
        every = ((table, None) for table in self.tables)
        stays = self._stays(chosen) if with_settings else None
        for table, having in every if patterns is None else self._with_codes(codes):
            has_settings = with_settings and table.kind in ("DX", "PX")
            columns = [model.person, *table.code_columns, table.day, table.supply]
            columns += [table.last_day] * (patterns is not None)
            if has_settings:
                columns += [model.visits[1] if model.visits else model.inpatient.column]
                columns += [table.principal and table.principal.column]
            needed = chosen.needed._replace(rows=having)
            with self._rows(table.name, list(filter(None, columns)), needed) as batches:
                fit = (
                    c if patterns is None else c.only(_fits(c.codes(table), codes)) for c in batches
                )
                for person, cells in self._of_people(fit, chosen.ids):
                    found, cells = self._found(table, person, cells)
                    yield found
                    yield from self._in_settings(table, found, cells, stays) if has_settings else ()

    def _found(self, table: Coded, person: Ints, cells: Cells) -> tuple[Found, Cells]:
        """Without the rows that are no record."""
        code, day = cells.codes(table), cells.days(table.day)
        supply = np.nan_to_num(cells.numbers(table.supply)) if table.supply else np.zeros(len(day))
        if table.last_day and table.last_day in cells.batch.schema.names:
            unsaid = supply == 0
            supply[unsaid] = np.nan_to_num(
                cells.only(unsaid).days(table.last_day) - day[unsaid] + 1
            )
        is_coded = codes_of(code) >= 0
        flawed = {RecordDoubt.UNDATED: np.isnan(day), RecordDoubt.NEGATIVE_SUPPLY: supply < 0}
        self.doubts.update(doubt for doubt, rows in flawed.items() if (rows & is_coded).any())
        kept = is_coded & ~np.isnan(day) & (supply >= 0)
        days = (
            np.nan_to_num(each).astype(np.int64)
            for each in (day, np.ceil(supply).clip(1, MAX_DAYS))
        )
        return Found(person, code, *days).only(kept), cells.only(kept)

    def _stays(self, chosen: Chosen) -> IdList | None:
        """The visits that were stays in hospital, if the model keeps that in a table of its own."""
        if not self.model.visits:
            return None
        (table, visit), test = self.model.visits, self.model.inpatient
        with self._rows(table, [self.model.person, visit, test.column], chosen.needed) as batches:
            own = (cells for _, cells in self._of_people(batches, chosen.ids))
            return IdList.of(cells.only(cells.passes(test)).ids(visit) for cells in own)

    def _in_settings(
        self, table: Coded, found: Found, cells: Cells, stays: IdList | None
    ) -> Iterator[Found]:
        if self.model.visits and stays is not None:
            is_stay = stays.places(cells.ids(self.model.visits[1])) >= 0
        else:
            is_stay = cells.passes(self.model.inpatient)
        rows = {Setting.INPATIENT: is_stay}
        if table.principal:
            rows[Setting.PRINCIPAL] = is_stay & cells.passes(table.principal)
        for setting, there in rows.items():
            codes = pc.binary_join_element_wise(in_setting("", setting), found.code.dictionary, "")
            yield found._replace(
                code=pa.DictionaryArray.from_arrays(found.code.indices, codes)
            ).only(there)


def _birthdays(cells: Cells, columns: Sequence[str]) -> Floats:
    """From a date, or from a year with any month and day. Those are 1 July if absent."""
    if len(columns) == 1:
        return cells.days(columns[0])
    year, month, day = (
        cells.numbers(name) if name in cells.batch.schema.names else np.full(len(cells), np.nan)
        for name in columns
    )
    months = 12 * (year - 1970) + np.where(month > 0, month, 7) - 1
    first = np.nan_to_num(months).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    return np.where(year > 0, first + np.where(day > 0, day, 1) - 1, np.nan)

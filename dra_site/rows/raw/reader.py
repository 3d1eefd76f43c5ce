"""Read the study's people, and no one else's records, from the tables of either data model."""

import contextlib
import datetime
import functools
import re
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
from dra_core.reading.source import NO_COLUMN, Source
from dra_core.records.patterns import RecordDoubt
from dra_core.text import counted, listing
from dra_site.config import Policy, SiteConfig
from dra_site.release.guards import judge_names, refuse_if_any
from dra_site.rows.columns import codes_of, fitting, missing
from dra_site.rows.raw.cells import Cells
from dra_site.rows.raw.ids import IdList
from dra_site.rows.raw.models import Coded, DataModel
from dra_site.rows.raw.store import JOIN_PARTS, Having, Needed, Store
from dra_site.rows.raw.timeline import NEVER, Stretches, moments, observed, person_at

_ROWS_AT_ONCE = 2**20
_BYTES_PER_ROW = 2000  # of memory_limit, for each row that is read at once
_NO_INTS = np.zeros(0, np.int64)
_NO_SUPPLY = 999  # from here on, days of supply more likely stand for none
_DAYS_AHEAD = 730  # cover may be paid for ahead, but a later end stands for none
_ROWS_TO_MISS = 5  # if the study's share of a table is fewer, it may have none by chance
_SAME_IDS = "Check that both are whole, and write an id alike."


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


class Visits(NamedTuple):
    every: IdList
    stays: IdList  # in hospital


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


def _is_unset(days: Floats) -> Mask:
    """Whether each date stands for none, as 1900-01-01 and 2099-12-31 do."""
    today = np.datetime64(datetime.date.today(), "D").astype(np.int64)
    return np.asarray(is_far(days) | (days > today + _DAYS_AHEAD))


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
        self.flaws: dict[str, None] = {}  # behind the doubts, for the site's own eyes

    def _note(self, doubt: RecordDoubt | None, table: str, column: str, flaw: str) -> None:
        self.doubts.update([doubt] if doubt else [])
        self.flaws[f'In the table "{table}", column "{column}" {flaw}'] = None

    @contextlib.contextmanager
    def _naming(self, table: str) -> Iterator[None]:
        """The center is told no path, so an error names the table."""
        try:
            yield
        except DataError as error:
            path, problem, remedy, detail = error.args
            if remedy == NO_COLUMN:  # no request names these columns
                remedy = "Add it, or give it the data model's name."
            raise DataError(path, f'in the table "{table}", {problem}', remedy, detail) from error

    def _begin(self, table: str, columns: Sequence[str] = ()) -> None:
        refuse_if_any(judge_names(self._policy, [table], columns))
        if not self._store.has(table):
            raise self._no_table(table)
        if table not in self._states:
            with self._naming(table):
                self._states[table] = self._store.state(table)

    def _named_like(self, table: str) -> list[str]:
        """Sentinel's cause_of_death is a table of its own."""
        like = re.compile(rf"(?!.*cause)(.*[-_. ])?{table}s?(?![a-z])", re.IGNORECASE)
        return list(filter(like.match, self._store.names()))

    def _no_table(self, table: str) -> DataError:
        problem, near = f'there is no table "{table}"', self._named_like(table)
        if near and self._config.database:
            remedy = (
                "Make a view of that name, over any parts or over the table that stands for it."
            )
        elif near:
            remedy = f"Give it that name, and an ending such as .csv. {JOIN_PARTS}"
        else:
            key = "database_schema" if self._config.database else "data_in"
            remedy = f"Add it, or correct the site's data_model or {key}."
        remedy += " If what was found is something else, add an empty table." * bool(near)
        held = listing(near or self._store.names()) or "nothing"
        return DataError(self._place, problem, remedy, f"found: {held}")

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
            is_held = self._store.has(table.name) or self._named_like(table.name)
            if table.is_optional and not is_held:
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
            cells = (Cells(batch, source.path, self._config.date_order) for batch in batches)
            yield self._minding_empty(table, names[0], source, cells)

    def _minding_empty(
        self, table: str, column: str, source: Source, batches: Iterable[Cells]
    ) -> Iterator[Cells]:
        """An export that failed leaves a table with no rows, which would pass for no events."""
        rows = 0
        for cells in batches:
            rows += len(cells)
            yield cells
        if rows or self._store.count(table, column):
            return
        remedy = "Export it again, or let dra's account see its rows."
        coded = next((each for each in self.tables if each.name == table), None)
        if coded is None:
            raise DataError(source.path, "there are no rows", remedy)
        self.doubts.update([] if coded.is_optional else [RecordDoubt.STRANGERS])
        self.flaws[f'The table "{table}" has no rows. Should it have some? {remedy}'] = None

    def _ids(self, table: str, cells: Cells) -> pa.Array:
        ids = cells.ids(column := self.model.person)
        if ids.null_count:
            flaw = "is empty in some rows, which were passed over. Give each its id."
            self._note(RecordDoubt.STRANGERS, table, column, flaw)
        return ids

    def _of_people(
        self, table: str, batches: Iterable[Cells], ids: IdList, is_whole: bool = True
    ) -> Iterator[tuple[Ints, Cells]]:
        """`is_whole` unless the rows were chosen by their codes, so that none may well be left."""
        is_linked, column = False, self.model.person
        for cells in batches:
            person = ids.places(self._ids(table, cells))
            is_linked |= bool((person >= 0).any())
            yield person[person >= 0], cells.only(person >= 0)
        if is_linked or not is_whole or not len(ids):
            return
        if len(ids) * self._store.count(table, column) > _ROWS_TO_MISS * self.population:
            flaw = "has none of the study's people. Check that every table writes an id alike."
            self._note(RecordDoubt.STRANGERS, table, column, flaw)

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
                fit = (cells.only(_fits(cells.codes(table), codes)) for cells in batches)
                found += (self._ids(table.name, cells) for cells in fit)
        return Chosen(IdList.of(found), Needed(None, person, [having for _, having in tables]))

    def histories(self, chosen: Chosen, enrolment_gap: int, needs_birthday: bool) -> Histories:
        """Anyone who is not among the site's people is passed over."""
        known, male, birth = self._people(chosen, needs_birthday)
        chosen = chosen._replace(ids=IdList(chosen.ids.ids.filter(known)))
        death = np.full(len(chosen.ids), NEVER)
        np.minimum.at(death, *self._deaths(chosen))
        seen = observed(self._spans(chosen), death, enrolment_gap)
        return Histories(chosen, male[known], birth[known], death, seen)

    def note_deaths_before(self, people: Histories, fills: Ints) -> None:
        if dead := len(np.unique(person_at(fills[fills > people.death[person_at(fills)]]))):
            flaw = f"is before a fill for {counted(dead, 'person', 'people')}. Later fills do not "
            death = self.model.death
            self._note(None, death.name, death.day, f"{flaw}count, so remove any false death.")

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
            for person, cells in self._of_people(model.people, batches, chosen.ids):
                np.add.at(rows, person, 1)
                male[person] = np.select(
                    [cells.passes(model.male), cells.passes(model.female)], [1, 0], np.nan
                )
                birth[person] = _birthdays(cells, model.birth)
                if rows[person].max(initial=0) > 1:
                    raise cells.fault(
                        model.person, "has an id twice", "Keep one row for each person."
                    )
        if lacking := size - np.count_nonzero(rows):
            flaw = f"lacks {lacking:,} of the {size:,} who have the study's codes, and they were "
            flaw += "passed over. Check that it is whole, and that every table writes an id alike."
            self._note(RecordDoubt.STRANGERS, model.people, model.person, flaw)
        birth[_is_unset(birth)] = np.nan
        for column, values in ((model.male.column, male), (model.birth[0], birth)):
            if unknown := int(np.isnan(values[rows > 0]).sum()):
                flaw = f"is unknown for {counted(unknown, 'person', 'people')}."
                self._note(None, model.people, column, f"{flaw} A model that needs it drops them.")
        return rows > 0, male, birth

    def _spans(self, chosen: Chosen) -> Stretches:
        (name, start, end, tests), parts = self.model.observation, []
        columns = [self.model.person, start, end, *(test.column for test in tests)]
        with self._rows(name, columns, chosen.needed) as batches:
            for person, cells in self._of_people(name, batches, chosen.ids):
                for column in (test.column for test in tests if cells.is_ever_empty(test.column)):
                    flaw = "is empty in some rows, which count as no cover. Fill them in."
                    self._note(None, name, column, flaw)
                counts = np.logical_and.reduce([person >= 0, *map(cells.passes, tests)])
                days = {column: cells.only(counts).days(column) for column in (start, end)}
                for column, day in days.items():
                    if (np.isnan(day) | _is_unset(day)).any():
                        problem = "has no date in some rows, or one such as 2099-12-31"
                        raise cells.fault(
                            column, problem, "Give the first or the last day that the data cover."
                        )
                if (days[end] < days[start] - 1).any():  # a cancelled span ends the day before
                    problem = f'is before "{start}" in some rows'
                    raise cells.fault(end, problem, "Correct those rows, or remove them.")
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
        visits = self._visits(chosen) if with_settings else None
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
                is_whole = patterns is None or table.code is None
                for person, cells in self._of_people(table.name, fit, chosen.ids, is_whole):
                    found, cells = self._found(table, person, cells, patterns is not None)
                    yield found
                    yield from (
                        self._in_settings(table, found, cells, visits) if has_settings else ()
                    )

    def _found(
        self, table: Coded, person: Ints, cells: Cells, needs_supply: bool
    ) -> tuple[Found, Cells]:
        """Without the rows that are no record."""
        code, day = cells.codes(table), cells.days(table.day)
        supply = np.nan_to_num(cells.numbers(table.supply)) if table.supply else np.zeros(len(day))
        if table.last_day and needs_supply:
            unsaid = supply == 0
            last = cells.only(unsaid).days(table.last_day)
            supply[unsaid] = np.nan_to_num(
                np.where(_is_unset(last), np.nan, last) - day[unsaid] + 1
            )
        is_coded, is_dated = codes_of(code) >= 0, ~(np.isnan(day) | _is_unset(day))
        if (is_coded & ~is_dated).any():
            flaw = "has no date in some rows, or one such as 1900-01-01, and they were passed over."
            self._note(RecordDoubt.UNDATED, table.name, table.day, f"{flaw} Give each its day.")
        if table.supply:
            for flaw in _flaws_of_supply(supply[is_coded & is_dated], needs_supply):
                self._note(RecordDoubt.NEGATIVE_SUPPLY, table.name, table.supply, flaw)
        kept = is_coded & is_dated & (supply >= 0)
        days = (
            np.nan_to_num(each).astype(np.int64)
            for each in (day, np.ceil(supply).clip(1, MAX_DAYS))
        )
        return Found(person, code, *days).only(kept), cells.only(kept)

    def _visits(self, chosen: Chosen) -> Visits | None:
        """If the model keeps the setting in a table of its own."""
        if not self.model.visits:
            return None
        (table, visit), test = self.model.visits, self.model.inpatient
        with self._rows(table, [self.model.person, visit, test.column], chosen.needed) as batches:
            own = (cells for _, cells in self._of_people(table, batches, chosen.ids))
            parts = [(cells.ids(visit), cells.passes(test)) for cells in own]
        stays = IdList.of(ids.filter(is_stay) for ids, is_stay in parts)
        return Visits(IdList.of(ids for ids, _ in parts), stays)

    def _in_settings(
        self, table: Coded, found: Found, cells: Cells, visits: Visits | None
    ) -> Iterator[Found]:
        if self.model.visits and visits:
            listed_in, column = self.model.visits
            visit = cells.ids(column)
            is_stay = visits.stays.places(visit) >= 0
            if (~missing(visit) & (visits.every.places(visit) < 0)).any():
                flaw = f'has visits that "{listed_in}" lacks, which count as no stay. {_SAME_IDS}'
                self._note(RecordDoubt.STRANGERS, table.name, column, flaw)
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


def _flaws_of_supply(supply: Floats, is_needed: bool) -> Iterator[str]:
    if (supply < 0).any():
        yield (
            "is negative for some fills, or they end before they start, and they were passed over. "
            "If they undo earlier fills, take both out of the table."
        )
    if is_needed and (supply == 0).any():
        yield "is 0 or missing for some fills, which then cover one day. Give each its supply."
    if is_needed and (supply >= _NO_SUPPLY).any():
        yield f"gives some fills {_NO_SUPPLY} days or more. If that stands for unknown, correct it."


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

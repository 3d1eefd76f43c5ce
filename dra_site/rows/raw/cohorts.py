"""The cohorts that one request has made from the raw tables, kept while those stay as they are."""

import hashlib
import re
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from dra_core.errors import ConfigError, RunError
from dra_core.maths.arrays import Ints, mixed
from dra_core.plan import Plan
from dra_core.plan.codes import CONTROLS, Patterns, first_overlap, in_setting, setting_of
from dra_core.plan.raw import INDEX, PASSED, PERSON, CaseSeries, NewUsers
from dra_core.reading.source import Reading, Source
from dra_core.records.patterns import RecordDoubt
from dra_site.config import Policy, SiteConfig
from dra_site.rows.raw.cells import standard
from dra_site.rows.raw.ids import IdList
from dra_site.rows.raw.models import MODELS
from dra_site.rows.raw.new_users import new_users
from dra_site.rows.raw.reader import Chosen, Reader
from dra_site.rows.raw.series import Cases, Series
from dra_site.rows.raw.store import Files, Store
from dra_site.rows.work import Work

_WITH_DESCENDANTS = re.compile(r"(.*:)(\d+)\+")


class Made(Source):
    """Rows that were made here, and are read as a file's would be."""

    def __init__(
        self,
        name: str,
        columns: list[str],
        parts: Callable[[], Iterator[pa.RecordBatch]],
        fingerprint: str,
    ) -> None:
        super().__init__(Path(name), Reading())
        self.columns, self._parts, self.fingerprint = columns, parts, fingerprint

    @classmethod
    def of(cls, name: str, rows: pa.RecordBatch) -> "Made":
        fingerprint = hashlib.sha256(rows.serialize()).hexdigest()[:16]
        return cls(name, rows.schema.names, lambda: iter([rows]), fingerprint)

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        for part in self._parts():
            yield from (
                part.select(columns).slice(at, rows) for at in range(0, len(part) or 1, rows)
            )


@dataclass
class Cohort:
    """A cohort's rows, and what was found on the way to them."""

    rows: Made
    followed: Chosen  # those whose records are of use
    passed: Ints  # how many lines of attrition each person gets past
    doubts: set[RecordDoubt]


class Cohorts:
    """It reads the tables once for each cohort, and once more for its records."""

    def __init__(self, config: SiteConfig, cache: Path) -> None:
        assert config.data_model
        self._config, self._cache, self._model = config, cache, MODELS[config.data_model]
        self._store = self._opened()
        self._reader: Reader | None = None

    def _opened(self) -> Store:
        config = self._config
        if config.database is None:
            return Files(config)
        try:
            from dra_site.rows.raw.database import Database
        except ImportError:
            raise ConfigError(
                'database needs SQLAlchemy. Run `pip install ".[database]"` in the folder of dra.'
            ) from None
        return Database(config.database.get_secret_value(), config.database_schema, self._model)

    def begin(self, plans: Sequence[Plan], policy: Policy) -> None:
        """For each message. What was made is forgotten if the tables may have changed."""
        self._plans = plans
        if self._store.look_again() or self._reader is None or self._reader.changed_table():
            self._reader = Reader(self._store, self._model, self._config, policy)
            self._work, self._descendants = Work(), dict[int, list[int]]()

    @property
    def _read(self) -> Reader:
        assert self._reader
        return self._reader

    def spelled(self, plan: Plan, patterns: Patterns) -> Patterns:
        """As this site's codes are written, with each set and each concept's descendants."""
        return tuple(code for each in plan.members(patterns) for code in self._spelled(each, plan))

    def _spelled(self, pattern: str, plan: Plan) -> list[str]:
        setting, code = setting_of(pattern)
        concept = _WITH_DESCENDANTS.fullmatch(code)
        if not (concept and self._model.ancestors):
            return [in_setting(standard(pa.array([code]))[0].as_py(), setting)]
        if int(concept[2]) not in self._descendants:  # one pass serves all the message's runs
            asked = (each for run in (plan, *self._plans) for each in run.members(run.patterns))
            found = filter(None, map(_WITH_DESCENDANTS.fullmatch, (code, *asked)))
            self._descendants |= self._read.descendants(sorted({int(each[2]) for each in found}))
        below = sorted(set(self._descendants[int(concept[2])]))
        return [in_setting(f"{concept[1]}{each}", setting) for each in below]

    def meanings(self, plan: Plan) -> dict[str, Patterns]:
        """Of each of a run's patterns."""
        return self._work.once((plan.pattern_lists, plan.rows.code_sets), self._meanings, plan)

    def _meanings(self, plan: Plan) -> dict[str, Patterns]:
        meanings = {pattern: self.spelled(plan, (pattern,)) for pattern in plan.patterns}
        outcome = self.spelled(plan, plan.model.outcome_codes)
        for control in plan.study.negative_controls:
            if first_overlap([outcome, meanings[control]]):
                raise RunError(
                    f'by this site\'s vocabulary, {CONTROLS} has "{control}", which overlaps the '
                    "outcome. Remove it."
                )
        return meanings

    def cohort(self, plan: Plan) -> Cohort:
        rules = plan.rows.cohort
        if not isinstance(rules, NewUsers):
            series = self.series(plan, plan.model.outcome_codes)
            return self._work.once(series, self._split, plan.rows.dataset, series)
        drugs = tuple(self.spelled(plan, patterns) for _, patterns in rules.pattern_lists)
        return self._work.once((rules, drugs), self._new_users, plan.rows.dataset, rules, drugs)

    def _new_users(self, name: str, rules: NewUsers, drugs: Sequence[Patterns]) -> Cohort:
        read = self._read
        read.doubts = set()
        people = read.histories(read.people_with(sum(drugs, ())), rules.enrolment_gap, False)
        treated, untreated = read.stretches(people.chosen, drugs)
        rows = new_users(people, treated, untreated, rules)
        read.note_deaths_before(people, np.append(treated.first, untreated.first))
        read.require_unchanged()
        followed = people.chosen._replace(ids=IdList(rows[PERSON].filter(rows[INDEX].is_valid())))
        return Cohort(Made.of(name, rows), followed, rows[PASSED].to_numpy(), read.doubts)

    def series(self, plan: Plan, outcome: Patterns) -> Series:
        """Of a run's outcome, or of one of its negative controls."""
        rules, meanings = plan.rows.cohort, self.meanings(plan)
        assert isinstance(rules, CaseSeries)
        outcomes = self.spelled(plan, (*plan.model.outcome_codes, *plan.study.negative_controls))
        asked = outcomes, tuple(meanings.items()), rules.enrolment_gap, bool(rules.age_bands)
        cases = self._work.once(asked, self._cases, *asked)
        if outcome != plan.model.outcome_codes:
            return Series(cases, rules, outcome)
        return self._work.once((cases, rules, outcome), Series, cases, rules, outcome)

    def _cases(
        self, outcomes: Patterns, meanings: Iterable[tuple[str, Patterns]], gap: int, aged: bool
    ) -> Cases:
        read, (patterns, lists) = self._read, zip(*meanings, strict=True)
        read.doubts = set()
        people = read.histories(read.people_with(outcomes), gap, aged)
        records = dict(zip(patterns, read.stretches(people.chosen, lists), strict=True))
        cases = Cases(people, records, read.population, read.doubts)
        read.require_unchanged()
        return cases

    def _split(self, name: str, series: Series) -> Cohort:
        rows, passed, cases = Made.of(name, series.rows()), series.passed, series.cases
        return Cohort(rows, cases.people.chosen, passed[passed >= 0], cases.doubts)

    def fingerprint(self, plan: Plan) -> tuple[object, str]:
        """Of what a run reads, with all that decides what that is."""
        rules = plan.rows.cohort
        assert rules
        if plan.reads_records:
            drugs = [plan.members(patterns) for _, patterns in rules.pattern_lists]
            return (rules, drugs, plan.has_settings), self.records(plan).fingerprint
        return (rules, plan.members(plan.patterns)), self.cohort(plan).rows.fingerprint

    def records(self, plan: Plan) -> Made:
        cohort = self.cohort(plan)
        return self._work.once((id(cohort), plan.has_settings), self._records, cohort, plan)

    def _records(self, cohort: Cohort, plan: Plan) -> Made:
        """They wait in a file that has no name, since they may not fit in memory."""
        layout, read, ids = plan.rows.records, self._read, cohort.followed.ids.ids
        assert layout
        self._cache.mkdir(parents=True, exist_ok=True)
        file, total = tempfile.TemporaryFile(dir=self._cache), 0  # noqa: SIM115
        names, read.doubts = [layout.person, layout.code, layout.day], cohort.doubts
        schema = pa.schema(
            zip(names, (ids.type, pa.dictionary(pa.int32(), pa.string()), pa.date32()), strict=True)
        )
        with pa.ipc.new_stream(file, schema) as writer:
            for person, code, day, _ in read.records(cohort.followed, None, plan.has_settings):
                dates = pa.array(day.astype(np.int32), pa.date32())
                writer.write_batch(pa.record_batch([ids.take(person), code, dates], schema=schema))
                of_code = np.array(
                    [zlib.crc32(each.encode()) for each in code.dictionary.to_pylist()], np.uint64
                )
                hashes = (
                    mixed(((person << 32) + day).view(np.uint64)) ^ of_code[code.indices.to_numpy()]
                )
                total += int(mixed(hashes).sum())  # so that their order does not matter
        read.require_unchanged()

        def parts() -> Iterator[pa.RecordBatch]:
            file.seek(0)
            yield from pa.ipc.open_stream(file)

        return Made(layout.dataset, names, parts, f"{cohort.rows.fingerprint}{total % 2**64:x}")

    @property
    def columns_read(self) -> dict[str, list[str]]:
        """So far, by the site's own table."""
        return {table: list(columns) for table, columns in self._read.columns.items()}

    def lines(self, plan: Plan) -> Iterator[str]:
        """For the site's own eyes."""
        read, rules = self._read, plan.rows.cohort
        assert rules
        if absent := [
            t.name for t in (*self._model.records, self._model.death) if t not in read.tables
        ]:
            yield f"There is no table {' or '.join(absent)}, so no one has such a record."
        if not self._model.ancestors and any(p.endswith("+") for p in plan.members(plan.patterns)):
            yield "A pattern with + fits nothing in this data model."
        passed = self.cohort(plan).passed
        yield f"{rules.everyone}: {len(passed):,}."
        for at, reason in enumerate(rules.reasons):
            yield f'Left after "{reason}": {np.count_nonzero(passed > at):,}.'
        yield from (f"Warning: {flaw}" for flaw in read.flaws)

"""The data sets that one request has opened, kept between rounds and between cron calls."""

import functools
import hashlib
import shutil
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from dra_core import __version__, files
from dra_core.console.journal import Journal
from dra_core.errors import DataError, RunError
from dra_core.maths.arrays import Bits
from dra_core.plan import SITE_VARIABLE, Plan
from dra_core.plan.raw import PASSED
from dra_core.reading.locate import file_facts, find_dataset, open_dataset, parquet_parts
from dra_core.reading.source import Mark, Reading, Source, fold
from dra_core.text import counted
from dra_site.config import Policy, SiteConfig
from dra_site.rows.engine import Allowance, Engine, LocalEngine
from dra_site.rows.lots import row_hashes
from dra_site.rows.raw.cohorts import Cohorts, Made
from dra_site.rows.table import LAYOUT, Form, Habits, Table, read_columns

# Decimal points are read beside decimal commas, as a sheet's own numbers always have them.
_MARKS: dict[str | None, Mark] = {"point": Mark.ONLY_POINT, "comma": Mark.COMMA}
_NO_CLUSTER = "the site's Dask cluster cannot read {}. Ask it to remove dask_scheduler."


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


class Library:
    """The site's data sets as one request has read them, each with its fingerprint."""

    def __init__(self, config: SiteConfig, cache: Path, lasting: bool, journal: Journal) -> None:
        self._journal = journal
        self._config = config
        self._cache = cache
        self._lasting = lasting
        self._allowance = Allowance(config.memory_limit)
        self._mark = _MARKS.get(config.decimal_mark)
        self._habits = Habits(self._mark or Mark.POINT, config.date_order)
        self._cluster: Engine | None = None
        self._contents: dict[str, str] = {}
        self._hashes: dict[str, Bits] = {}
        self._tables: dict[str, list[Table]] = {}
        self._cohorts: Cohorts | None = None

    def close(self) -> None:
        self._cohorts = None
        self._tables.clear()
        if self._cluster:
            self._cluster.close()
        if not self._lasting:
            shutil.rmtree(self._cache, ignore_errors=True)

    def fingerprint(self, dataset: str | Made) -> str:
        """Of the file's bytes and of how they are read. It is hashed again only once touched."""
        if isinstance(dataset, Made):
            return dataset.fingerprint
        path = find_dataset(self._config.data_in, dataset)
        try:
            stamp = digest(file_facts(path))
            if stamp not in self._contents:
                noted = files.read(self._cache / f"{stamp}.stamp", 16)
                self._contents[stamp] = noted.decode() if noted else self._hash(path)
        except OSError as error:
            raise DataError(
                path,
                "the file cannot be opened",
                "Let dra's account read it.",
                error.strerror or "",
            ) from error
        if self._lasting:
            self._cache.mkdir(parents=True, exist_ok=True)
            files.ensure(self._cache / f"{stamp}.stamp", self._contents[stamp].encode())
        return digest(self._contents[stamp], self._config.encoding, self._config.decimal_mark)

    @staticmethod
    def _hash(path: Path) -> str:
        hashes = []
        for part in parquet_parts(path):
            with part.open("rb") as file:
                name = part.relative_to(path).as_posix()
                hashes.append((name, hashlib.file_digest(file, "sha256").hexdigest()))
        return digest(hashes)

    def begin(self, plans: Sequence[Plan], policy: Policy) -> None:
        """For each message, with its runs."""
        if self._config.data_model and any(plan.rows.cohort for plan in plans):
            self._cohorts = self._cohorts or Cohorts(self._config, self._cache)
            self._cohorts.begin(plans, policy)

    @property
    def _raw(self) -> Cohorts:
        if self._cohorts is None:
            raise RunError("treated_codes needs the site's own tables. Ask it to set data_model.")
        if self._config.dask_scheduler:
            raise RunError(_NO_CLUSTER.format("raw tables"))
        return self._cohorts

    def fingerprints(self, plan: Plan) -> dict[str, str]:
        """Of all that a run reads, each under a name that means the same in any run."""
        if not plan.rows.cohort:
            records = plan.records_read if plan.rests_on_records else ()
            names = (plan.rows.dataset, *(each.dataset for each in records))
            return {name.casefold(): self.fingerprint(name) for name in names}
        rules, fingerprint = self._raw.fingerprint(plan)
        return {
            digest(rules): fingerprint,
            digest(plan.members(plan.patterns)): digest(self._raw.meanings(plan)),
        }

    def table_of(
        self,
        plan: Plan,
        keys: Collection[str],
        others: Iterable[Collection[str]],
        widths: Iterable[int],
    ) -> Table:
        """A run's rows: those of its data set, or those that it makes from the raw tables."""
        if not plan.rows.cohort:
            return self.table(plan.rows.dataset, keys, others, widths)
        table = self.table(
            self._raw.cohort(plan).rows, {*keys, Form.NUMBER.of(PASSED)}, others, widths
        )
        table.raw = self._raw
        return table

    def table(
        self,
        dataset: str | Made,
        keys: Collection[str],
        others: Iterable[Collection[str]],
        widths: Iterable[int] = (),
        of_people: bool = True,
    ) -> Table:
        """A table with these keys. If it must be read, the other runs' keys are read along."""
        fingerprint, config = self.fingerprint(dataset), self._config
        found = dataset if isinstance(dataset, Made) else find_dataset(config.data_in, dataset)
        path = found.path if isinstance(found, Made) else found
        shelf = digest(fingerprint, __version__, LAYOUT, config.keep_vars, config.dp_cd)
        if shelf not in self._tables:
            self._tables[shelf] = self._left_by_earlier_calls(shelf, path)
        table = next((table for table in self._tables[shelf] if table.has(keys)), None)
        if table is None:
            more = {key for of_run in others for key in of_run}
            table = self._read(shelf, found, keys, more, max(widths, default=None), of_people)
            if self.fingerprint(dataset) != fingerprint:
                shutil.rmtree(self._cache / shelf, ignore_errors=True)
                raise DataError(
                    path, "the file changed while it was read", "Let whatever writes it finish."
                )
            self._tables[shelf].append(table)
            self._journal.say(f"Read {path.name}: {counted(table.rows, 'row')}.")
        table.row_hashes = functools.partial(self._row_hashes, shelf, found, keys)
        table.beside, table.fingerprint = self._records, fingerprint
        return table

    def _records(self, plan: Plan, keys: Collection[str]) -> Table:
        assert plan.rows.records
        if self._config.dask_scheduler:
            raise RunError(_NO_CLUSTER.format("records_in"))
        dataset = self._raw.records(plan) if plan.rows.cohort else plan.rows.records.dataset
        return self.table(dataset, keys, (), of_people=False)

    def _row_hashes(self, shelf: str, found: Path | Made, keys: Collection[str]) -> Bits:
        if shelf not in self._hashes:
            self._hashes[shelf] = row_hashes(self._open(found, keys))
        return self._hashes[shelf]

    def _open(self, found: Path | Made, keys: Iterable[str], of_people: bool = True) -> Source:
        if isinstance(found, Made):
            return found
        config = self._config
        reading = Reading(
            wanted=[key[1:] for key in keys],
            encoding=config.encoding,
            decimal_mark=self._mark,
            streaming=config.memory_limit is not None,
            of_people=of_people,
        )
        return open_dataset(found, reading)

    def _left_by_earlier_calls(self, shelf: str, path: Path) -> list[Table]:
        engines = [
            self._local(self._cache / shelf / name) for name in files.names_in(self._cache / shelf)
        ]
        stored = ((engine, engine.stored("columns")) for engine in engines)
        return [Table(path, engine, chunks, self._habits) for engine, chunks in stored if chunks]

    def _local(self, folder: Path) -> LocalEngine:
        return LocalEngine(folder, self._allowance, self._lasting)

    def _read(
        self,
        shelf: str,
        found: Path | Made,
        keys: Collection[str],
        more: set[str],
        width: int | None,
        of_people: bool,
    ) -> Table:
        config, source = self._config, self._open(found, (*keys, *more), of_people)
        everything = [fold(name) for name in config.keep_vars] == ["all"]
        further = map(fold, source.columns if everything else config.keep_vars)
        kept = [name for name in further if of_people and _holds(source, name)]
        wanted = {*keys, *(key for key in more if _holds(source, key[1:]))}
        engine = self._engine(
            self._cache / shelf / digest(sorted(wanted), config.memory_limit, width)
        )
        chunks = read_columns(engine, source, wanted, kept, config.dp_cd, width)
        return Table(source.path, engine, chunks, self._habits)

    def _engine(self, folder: Path) -> Engine:
        config = self._config
        if config.engine == "local":
            return self._local(folder)
        from dra_site.rows.dask_engine import DaskEngine, memory_of_this_machine

        if config.dask_scheduler is None:  # no cluster, and so no port: rows spill into dplocal
            self._allowance.limit = config.memory_limit or memory_of_this_machine()
            return self._local(folder)
        if self._cluster is None:
            self._cluster = DaskEngine(config.dask_scheduler, config.wait_time_max)
        return self._cluster


def _holds(source: Source, variable: str) -> bool:
    found = len(source.columns_named(variable))
    return variable == SITE_VARIABLE or (bool(variable) and found == 1)

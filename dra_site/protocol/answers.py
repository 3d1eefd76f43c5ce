"""Answer the runs of one message: prepare each run's rows, do its sums, and pass the gate."""

import functools
import itertools
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from dra_core import files
from dra_core.errors import BadMessage, ConfigError, DataError, DraError, RunError, explain
from dra_core.exchange.message import Attachment, Entry
from dra_core.journal import Journal
from dra_core.records.parcel import Parcel
from dra_core.records.tasks import TASKS, Ask, Propensity
from dra_core.spec import Family, RunSpec
from dra_core.startup import spare_pandas
from dra_site.analyses import scores as propensity
from dra_site.analyses.families import FAMILIES
from dra_site.analyses.glm import LogisticSite
from dra_site.analyses.model import SiteModel
from dra_site.config import Policy, SiteConfig
from dra_site.protocol.dplocal import Attempt, RequestFiles, RunNotes
from dra_site.release.gate import Answer, Gate, Refused, error_answer, refuse_if_any
from dra_site.rows.design import Design
from dra_site.rows.hashing import signature
from dra_site.rows.library import Library, digest
from dra_site.rows.roles import Roles
from dra_site.rows.table import Table


@dataclass(frozen=True)
class Job:
    spec: RunSpec
    propensity: RunSpec | None = None

    @classmethod
    def of(cls, entry: Entry) -> "Job":
        try:
            spec = RunSpec.parse(entry.spec or {}, "its specification")
            given = entry.propensity_spec
            scored = RunSpec.parse(given, "its propensity run") if given else None
        except ConfigError as error:
            raise BadMessage(
                f"the site cannot read the run (is its dra older?): {error}"
            ) from error
        fits = scored is None or (
            scored.family is Family.LOGISTIC
            and scored.dataset.casefold() == spec.dataset.casefold()
        )
        if spec.run_id != entry.run_id or bool(spec.ps_runid) != bool(scored) or not fits:
            raise BadMessage("the message's runs do not fit together")
        return cls(spec, scored)

    @property
    def roles(self) -> Roles:
        return Roles(self.spec, FAMILIES[self.spec.family].response(self.spec), self.propensity)

    @property
    def keys(self) -> set[str]:
        return self.roles.keys | (Job(self.propensity).keys if self.propensity else set())

    @property
    def name(self) -> str:
        return digest(self.spec.digest(), self.propensity and self.propensity.digest())

    def model(self, table: Table, fitted: Propensity | None) -> SiteModel:
        scores = None
        if self.propensity:
            scorer = LogisticSite(Design(table, Job(self.propensity).roles))
            scores = propensity.score(scorer, fitted, self.spec)
        return FAMILIES[self.spec.family](Design(table, self.roles, scores))

    def gate(self, policy: Policy) -> Gate:
        return Gate(policy, self.spec, self.propensity)

    @property
    def notes(self) -> RunNotes:
        more = self.propensity.variables if self.propensity else ()
        variables = tuple(dict.fromkeys((*self.spec.variables, *more)))
        return RunNotes(dataset=self.spec.dataset, model=self.spec.family, variables=variables)


def table_for(job: Job, jobs: Sequence[Job], library: Library, policy: Policy) -> Table:
    """Columns that the policy forbids are not read along with those it allows."""
    others = [
        other.keys
        for other in jobs
        if other.spec.dataset.casefold() == job.spec.dataset.casefold()
        and not any(verdict.refusal for verdict in other.gate(policy).judge_access())
    ]
    return library.table(job.spec.dataset, job.keys, others)


class Responder:
    def __init__(
        self,
        config: SiteConfig,
        policy: Policy,
        request: RequestFiles,
        journal: Journal,
        lasting: bool,
    ) -> None:
        spare_pandas()
        self._config = config
        self._policy = policy
        self._request = request
        self._journal = journal
        self._library = Library(config, request.cache, lasting, journal)
        self._models: dict[str, tuple[str, SiteModel]] = {}

    def close(self) -> None:
        self._models.clear()
        self._library.close()

    def respond(
        self, entries: Sequence[Entry], read: Callable[[Attachment], bytes]
    ) -> Iterator[tuple[Answer, RunNotes]]:
        jobs: dict[str, Job | RunError] = {}
        for entry in entries:
            try:
                jobs[entry.run_id] = Job.of(entry)
            except RunError as error:
                jobs[entry.run_id] = error
        valid = [job for job in jobs.values() if isinstance(job, Job)]
        self._models = {name: kept for name, kept in self._models.items() if name in jobs}
        for entry in entries:
            job = jobs[entry.run_id]
            try:
                if isinstance(job, RunError):
                    raise job
                task = Parcel.from_parquet(read(entry.file) if entry.file else b"", TASKS)
                answer = self._answer(job, valid, entry.attempt, task)
            except Exception as error:
                if isinstance(error, OSError | DraError) and not isinstance(error, RunError):
                    raise  # this machine's trouble, not the run's: mend it and go on
                self._tell(entry.run_id, error)
                answer = error_answer(error)
            notes = job.notes if isinstance(job, Job) else RunNotes()
            yield answer, notes.model_copy(update={"fewest": answer.fewest})

    def _tell(self, run_id: str, error: Exception) -> None:
        if isinstance(error, RunError):
            self._journal.say(f"Run {run_id}: {explain(error)}")
            return
        # Its text might quote a cell, so only its kind and its place are logged.
        self._journal.say(f"Run {run_id}: {error_answer(error).error}")
        self._journal.record("".join(traceback.format_tb(error.__traceback__)))

    def _answer(self, job: Job, jobs: Sequence[Job], attempt: int, task: Parcel) -> Answer:
        gate = job.gate(self._policy)
        if any(verdict.refusal for verdict in gate.judge_access()):
            refuse_if_any([*gate.judge_access(), gate.judge_event_times()])
        first = task[Ask].describe
        path = self._request.attempt(job.spec.run_id, attempt)
        before = files.load(Attempt, path)
        if before and not self._config.data_in.is_dir():
            raise DraError(
                f"{self._config.data_in} is out of reach. Reconnect it, then run this again."
            )
        if (before is None and not first) or (before and before.spec != job.name):
            raise RunError(
                "the site has no record of this run as it now stands. Start it again with --retry."
            )
        try:
            fingerprint = self._library.fingerprint(job.spec.dataset)
            if before and not first and before.fingerprint != fingerprint:
                raise RunError(
                    f'the data set "{job.spec.dataset}" changed between rounds. '
                    "Once it is final, start the run again with --retry."
                )
            model = self._model(job, jobs, f"{attempt} {fingerprint}", task)
        except DataError as error:
            if refusal := gate.judge_event_times().refusal:
                self._tell(job.spec.run_id, error)
                raise Refused(f"{error}\nrefused by allow_event_times: {refusal}") from error
            raise
        gate.admit(model.census)
        if first:
            may_score = job.spec.family is Family.LOGISTIC
            values = signature(model.design) if may_score else ""
            record = Attempt(spec=job.name, fingerprint=fingerprint, signature=values)
            path.parent.mkdir(exist_ok=True)
            files.ensure(path, record.to_bytes())
        drafts = model.answer(
            task, functools.partial(_write_rows, self._request.residuals(job.spec.run_id))
        )
        if first and job.propensity:
            drafts.append(propensity.balance(model.design, task[Propensity]))
        return gate.release(model.census, drafts)

    def _model(self, job: Job, jobs: Sequence[Job], data: str, task: Parcel) -> SiteModel:
        fitted = task[Propensity] if job.propensity else None
        stamp = digest(job.name, data, fitted and Parcel([fitted]).to_parquet())
        kept = self._models.get(job.spec.run_id)
        if kept and kept[0] == stamp:
            return kept[1]
        table = table_for(job, jobs, self._library, self._policy)
        if job.propensity:
            self._require_data_of_fit(job.propensity, table)
        model = job.model(table, fitted)
        self._models[job.spec.run_id] = (stamp, model)
        return model

    def _require_data_of_fit(self, scored: RunSpec, table: Table) -> None:
        remedy = "Fit that model again under a new RunID."
        then = self._request.last_attempt(scored.run_id)
        if then is None:
            raise RunError(
                f"the site has no record of the propensity run {scored.run_id}, so the data may "
                f"have changed since it was fitted. {remedy}"
            )
        if then.fingerprint == self._library.fingerprint(scored.dataset):
            return
        if then.signature != signature(Design(table, Job(scored).roles)):
            raise RunError(
                f"the data changed after the propensity run {scored.run_id} was fitted. {remedy}"
            )


def _write_rows(path: Path, batches: Iterator[pa.RecordBatch]) -> None:
    first = next(batches)
    with (
        files.writing(path) as file,
        pq.ParquetWriter(
            file, first.schema, use_dictionary=False, write_statistics=False
        ) as writer,
    ):
        for batch in itertools.chain([first], batches):
            writer.write_batch(batch)

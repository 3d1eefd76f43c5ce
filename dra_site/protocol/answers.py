"""Answer the runs of one message: prepare each run's rows, do its sums, and pass the gate."""

import base64
import functools
import itertools
import json
import traceback
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from dra_core import files
from dra_core.catalogue import TASKS
from dra_core.console.journal import Journal
from dra_core.console.startup import spare_pandas
from dra_core.errors import BadMessage, ConfigError, DataError, DraError, RunError, explain
from dra_core.exchange.message import Attachment, Ending, Entry, Message, Outcome
from dra_core.parts import variants_of
from dra_core.plan import Family, Plan
from dra_core.plan.obstacles import clash_with_score
from dra_core.records.masked import RelayedNotes
from dra_core.records.parcel import Parcel
from dra_core.records.replies import RowCounts
from dra_core.records.tasks import Ask, Propensity
from dra_core.spec import RunSpec
from dra_site.analyses.model import KeepRows
from dra_site.analyses.run import SiteRun, roles_of, write_rows
from dra_site.analyses.scores import Scorer
from dra_site.cohort.derived import table_with_columns
from dra_site.cohort.hashing import signature
from dra_site.cohort.sample import Sample
from dra_site.config import Policy, SiteConfig
from dra_site.memory.store import memories
from dra_site.parts import Asked, pieces_of
from dra_site.protocol.dplocal import Attempt, RequestFiles, RunNotes
from dra_site.protocol.row_file import write_row_file
from dra_site.protocol.sections import findings
from dra_site.protocol.tables import Tables
from dra_site.release.admission import Admission
from dra_site.release.gate import Answer, Gate, answer_of, error_answer, withheld
from dra_site.release.guards import Guards, Refused, refusal_of, refuse_if_any
from dra_site.release.judge import Judge
from dra_site.release.rule import Asker
from dra_site.rows.library import Library, digest
from dra_site.rows.table import Table

if TYPE_CHECKING:
    from dra_core.crypto.keys import Keyring
    from dra_site.masks.masking import MaskedRound

Read = Callable[[Attachment], bytes]


@functools.lru_cache(maxsize=16)
def _propensity_run(keys: str) -> RunSpec:
    """Each outcome of a study comes with the same one, which may name thousands of columns."""
    return RunSpec.parse(json.loads(keys), "its propensity run")


def spec_of(entry: Entry) -> RunSpec:
    try:
        spec = RunSpec.parse(entry.spec or {}, "its specification")
        given = entry.propensity_spec
        scored = _propensity_run(json.dumps(given)) if given else None
    except ConfigError as error:
        raise BadMessage(f"the site cannot read the run: {error}") from error
    fits = scored is None or (
        scored.family is Family.LOGISTIC and scored.dataset.casefold() == spec.dataset.casefold()
    )
    if spec.run_id != entry.run_id or bool(spec.ps_runid) != bool(scored) or not fits:
        raise BadMessage("the message's runs do not fit together")
    linked = spec.scored_by(scored)
    if clash := clash_with_score(linked.plan):
        raise BadMessage(clash)
    return linked


def notes_on(plan: Plan) -> RunNotes:
    named = (*plan.variables, *(plan.score.variables if plan.score else ()))
    return RunNotes(
        dataset=plan.rows.dataset,
        records=tuple(each.dataset for each in plan.records_read),
        model=Family.SCCS if plan.rows.are_split else plan.model.family,
        variables=plan.columns_read if plan.formulas else tuple(dict.fromkeys(named)),
        formulas=plan.formulas,
        masked_among=plan.network,
    )


def _datasets_read(plan: Plan) -> list[str]:
    records = plan.records_read if plan.rests_on_records else ()
    return [plan.rows.dataset, *(each.dataset for each in records)]


def _identity(plan: Plan) -> str:
    return digest(plan.digest, plan.score and plan.score.digest)


class Responder:
    """The maker of one request's answers. It keeps the data and each run's rows between rounds."""

    def __init__(
        self,
        config: SiteConfig,
        policy: Policy,
        request: RequestFiles,
        journal: Journal,
        lasting: bool,
        keyring: "Keyring | None",
    ) -> None:
        spare_pandas()
        self._config = config
        self._policy = policy
        self._keyring = keyring
        self._request = request
        self._journal = journal
        self._library = Library(config, request.cache, lasting, journal)
        self._runs: dict[Hashable, SiteRun] = {}  # kept for the next round
        self._earlier: dict[Hashable, SiteRun] = {}
        self.approved: Sequence[Plan] = ()  # among the runs of the message in hand

    def close(self) -> None:
        self._runs.clear()
        self._library.close()

    def respond(
        self, instruction: Message, entries: Sequence[Entry], aside: Sequence[Entry], read: Read
    ) -> Iterator[tuple[Answer, RunNotes]]:
        """For each entry, and then for each run that is only to be judged."""
        self._earlier, self._runs = self._runs, {}

        def answer(spec: RunSpec, entry: Entry) -> Answer:
            return self._answer(spec.plan, entry.attempt, _task(entry, read), instruction)

        # What those would need must be known before their scores' first round is answered.
        answers = self._each([*((e, self._judge) for e in aside), *((e, answer) for e in entries)])
        judged = list(itertools.islice(answers, len(aside)))
        yield from answers
        self._earlier = {}
        yield from judged

    def recall(self, instruction: Message, entries: Sequence[Entry], read: Read) -> None:
        """After a restore: remember whom a reply that has left was about. Nothing is sent."""

        def judge(spec: RunSpec, entry: Entry) -> Answer:
            if (task := _task(entry, read))[Ask].describe:
                self._answer(spec.plan, entry.attempt, task, instruction, has_left=True)
            return Answer()

        list(self._each([(entry, judge) for entry in entries]))

    def write_rows(self, entries: Sequence[Entry], read: Read) -> None:
        """At the closing message. Nothing leaves, so a fault is only logged."""

        def write(spec: RunSpec, entry: Entry) -> Answer:
            task = _task(entry, read)
            table = self._table(spec.plan, entry.attempt, first=False)
            write_rows(spec.plan, table, task, self._keeper(spec.plan))
            return Answer()

        self._runs.clear()
        list(self._each([(entry, write) for entry in entries]))

    def _each(
        self, actions: Sequence[tuple[Entry, Callable[[RunSpec, Entry], Answer]]]
    ) -> Iterator[tuple[Answer, RunNotes]]:
        parsed = [_parsed(entry) for entry, _ in actions]
        plans = [spec.plan for spec in parsed if isinstance(spec, RunSpec)]
        self._admission = Admission(
            self._policy,
            has_keys=self._keyring is not None,
            memory_of=memories(self._config.dplocal, keeps=True),
            first_network=self._request.network,
            approved=self.approved,
        )
        self._tables = Tables(plans, self._library, self._admission)
        for (entry, action), spec in zip(actions, parsed, strict=True):
            try:
                if isinstance(spec, RunError):
                    raise spec
                answer = action(spec, entry)
            except Exception as error:
                if isinstance(error, OSError | DraError) and not isinstance(error, RunError):
                    raise  # this machine's trouble, not the run's: mend it and go on
                self._tell(entry.run_id, error)
                answer = error_answer(error)
            notes = notes_on(spec.plan) if isinstance(spec, RunSpec) else RunNotes()
            unmasked = base64.b64encode(answer.unmasked).decode()
            yield answer, notes.model_copy(update={"fewest": answer.fewest, "unmasked": unmasked})

    def _tell(self, run_id: str, error: Exception) -> None:
        if isinstance(error, RunError):
            self._journal.say(f"Run {run_id}: {explain(error)}")
            return
        # Its text might quote a cell, so only its kind and its place are logged.
        self._journal.say(f"Run {run_id}: {error_answer(error).error}")
        self._journal.record("".join(traceback.format_tb(error.__traceback__)))

    def _judge(self, spec: RunSpec, entry: Entry) -> Answer:
        """A run that waits for pooled scores, as far as it can be judged without them."""
        plan, admission = spec.plan, self._admission
        refuse_if_any(admission.before_reading(plan))
        counts = SiteRun(plan.unweighted(), self._tables.of(plan), None).counts
        admission.foresee(plan, counts)
        return Answer()

    def _keeper(self, plan: Plan) -> KeepRows:
        if not self._config.row_files:
            return None
        path = self._request.residuals(plan.run_id)
        return functools.partial(write_row_file, path, plan.model.one_round)

    def _answer(
        self, plan: Plan, attempt: int, task: Parcel, instruction: Message, has_left: bool = False
    ) -> Answer:
        header, admission = instruction.header, self._admission
        refuse_if_any(admission.before_reading(plan))
        first = task[Ask].describe and RelayedNotes not in task
        fitted = task[Propensity] if plan.awaits_scores else None
        masked = self._masked(plan, attempt, task, instruction) if plan.secure_sums else None
        plan, cuts = (masked.agreed.plan, masked.agreed.cuts) if masked else (plan, None)
        try:
            table = self._tables.of(plan) if has_left else self._table(plan, attempt, first)
            run = self._prepared(plan, table, fitted)
        except DataError as error:
            if refusal := refusal_of([Guards(self._policy, plan).judge_event_times()]):
                self._tell(plan.run_id, error)
                raise Refused(f"{error}\n{refusal}") from error
            raise
        refuse_if_any(admission.on_rows(plan, run.counts))
        if first and not has_left:
            self._note_attempt(run, table, attempt)
        for notice in run.fit.notices() if masked and first else ():
            self._journal.say(f"Run {plan.run_id}: Warning: {notice}")
        asked = Asked(task, None if has_left else self._keeper(plan), cuts)
        if masked and masked.agreed.awaits_levels:
            named = pieces_of(run, asked, to_name_levels=True)
            return masked.answer({"": run.found(named, task, asked.allowed)})
        sections, failed = {"": (run, asked)}, {}
        for tag, variant in variants_of(plan):
            try:
                if tag in task.sections:
                    own = Asked(task.sections[tag], None if has_left else self._keeper(variant))
                    sections[tag] = self._prepared(variant, table, fitted), own
            except RunError as error:
                if plan.secure_sums:
                    raise
                failed[tag] = withheld(error)
        asker = Asker(header.request_id, header.request_token, plan, attempt, table.fingerprint)
        surveyor = functools.partial(self._tables.surveyor, plan)
        found = findings(admission, asker, sections, surveyor, masked.network if masked else None)
        if task[Ask].describe and self._has_changed(plan, header.outcomes):
            drafts = (
                replace(d, changed=1) if isinstance(d, RowCounts) else d for d in found[""].drafts
            )
            found[""] = replace(found[""], drafts=list(drafts))
        if masked:
            return masked.answer(found)
        decided = Judge(self._policy, found).decide().items()
        released = {tag: Gate(self._policy, decision).release() for tag, decision in decided}
        return answer_of(released | failed)

    def _prepared(self, plan: Plan, table: Table, fitted: Propensity | None) -> SiteRun:
        key = plan, id(table), fitted and Parcel([fitted]).to_parquet()
        run = self._earlier.pop(key, None) or SiteRun(plan, table, fitted)
        if plan.secure_sums or not plan.model.one_round:
            self._runs[key] = run
        return run

    def _masked(
        self, plan: Plan, attempt: int, task: Parcel, instruction: Message
    ) -> "MaskedRound":
        from dra_site.masks.masking import MaskedRound
        from dra_site.masks.network_counts import PadSource

        assert self._keyring is not None
        header = instruction.header
        occasion = PadSource(
            self._keyring, header.request_token, header.round, instruction.digest, attempt
        )
        return MaskedRound(self._policy, occasion, plan, task, self._request.levels)

    def _note_attempt(self, run: SiteRun, table: Table, attempt: int) -> None:
        plan, is_logistic = run.plan, run.plan.model.family is Family.LOGISTIC
        record = Attempt(
            spec=_identity(plan),
            fingerprint=self._fingerprint(plan),
            signature=_signature(table, run.after, plan) if is_logistic else "",
            datasets=self._datasets(plan),
        )
        path = self._request.attempt(plan.run_id, attempt)
        path.parent.mkdir(exist_ok=True)
        files.ensure(path, record.to_bytes())

    def _datasets(self, plan: Plan) -> dict[str, str]:
        return self._library.fingerprints(plan)

    def _fingerprint(self, plan: Plan) -> str:
        """With date_order, but only if the run's columns depend on it."""
        of_files = "".join(self._datasets(plan).values())
        if not plan.formulas:
            return of_files
        return of_files + table_with_columns(self._tables.of(plan), roles_of(plan)).date_order

    def _changes(self, plan: Plan, then: Attempt) -> str:
        """The data sets that have changed, in words. Otherwise it is how the cohort is read."""
        changed = then.differs(self._datasets(plan))
        names = [name for name in _datasets_read(plan) if name.casefold() in changed]
        return " and ".join(f'the data set "{name}"' for name in names or [plan.rows.dataset])

    def _table(self, plan: Plan, attempt: int, first: bool) -> Table:
        """The run's table, if it is still the one that the attempt and its scores began with."""
        before = files.load(Attempt, self._request.attempt(plan.run_id, attempt))
        is_in_database = plan.rows.cohort and self._config.database
        if before and not (is_in_database or self._config.data_in.is_dir()):
            raise DraError(
                f"{self._config.data_in} is out of reach. Reconnect it, then run this again."
            )
        if (before is None and not first) or (before and before.spec != _identity(plan)):
            raise RunError(
                "the site has no record of this run as it now stands. Start it again with --retry."
            )
        table = self._tables.of(plan)
        if plan.score:  # first, since --retry alone would not mend this
            self._require_data_of_fit(plan.score, table)
        if before and not first and before.fingerprint != self._fingerprint(plan):
            raise RunError(
                f"{self._changes(plan, before)} changed between rounds. "
                "Once it is final, start the run again with --retry."
            )
        return table

    def _has_changed(self, plan: Plan, outcomes: Iterable[Outcome]) -> bool:
        """Whether a run whose result stands has read another file under one of this run's names."""
        ended = (outcome for outcome in outcomes if outcome.ending is not Ending.FAILED)
        attempts = (files.load(Attempt, self._request.attempt(o.run_id, o.attempt)) for o in ended)
        now = self._datasets(plan)
        return any(then.differs(now) for then in attempts if then)

    def _require_data_of_fit(self, scored: Plan, table: Table) -> None:
        remedy = "Add that model again under a new RunID, name it in ps_runid, and use --retry."
        then = self._request.last_attempt(scored.run_id)
        if then is None and scored.model.keeps_scores_at_sites:  # it is fitted afresh
            return
        if then is None:
            raise RunError(
                f"the site has no record of the propensity run {scored.run_id}, so the data may "
                f"have changed since it was fitted. {remedy}"
            )
        if then.fingerprint == self._fingerprint(scored):
            return
        if then.signature != _signature(table, Sample(table, roles_of(scored)), scored):
            raise RunError(
                f"the data changed after the propensity run {scored.run_id} was fitted, in "
                f"{self._changes(scored, then)}. {remedy}"
            )


def _signature(table: Table, sample: Sample, plan: Plan) -> str:
    """Of the values that a logistic model is fitted to, with any codes that are its terms."""
    codes = None if plan.model.code_covariates is None else Scorer.of(table, plan, None).codes
    return signature(sample) + (codes.signature if codes else "")


def _parsed(entry: Entry) -> RunSpec | RunError:
    try:
        return spec_of(entry)
    except RunError as error:
        return error


def _task(entry: Entry, read: Read) -> Parcel:
    return Parcel.from_parquet(read(entry.file) if entry.file else b"", TASKS)

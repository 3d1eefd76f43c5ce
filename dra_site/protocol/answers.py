"""Answer the runs of one message: prepare each run's rows, do its sums, and pass the gate."""

import base64
import functools
import json
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import pyarrow as pa

from dra_core import files
from dra_core.console.journal import Journal
from dra_core.console.startup import spare_pandas
from dra_core.errors import BadMessage, ConfigError, DataError, DraError, RunError, explain
from dra_core.exchange.message import Attachment, Ending, Entry, Message, Outcome
from dra_core.formats import FORMAT, newest_format, release_of
from dra_core.records.catalogue import TASKS
from dra_core.records.masked import RelayedNotes
from dra_core.records.parcel import Parcel
from dra_core.records.replies import RowCounts
from dra_core.records.tasks import Ask, Propensity
from dra_core.spec import Family, RunSpec
from dra_site.analyses.run import SiteRun, columns_of_run, dense_width, roles_of, write_rows
from dra_site.config import Policy, SiteConfig
from dra_site.protocol.dplocal import Answered, Attempt, RequestFiles, RunNotes
from dra_site.protocol.row_file import write_row_file
from dra_site.release.admission import Admission
from dra_site.release.drafts import Found
from dra_site.release.footprints import Footprints
from dra_site.release.gate import Answer, Gate, answer_of, error_answer, withheld
from dra_site.release.guards import Guards, Refused, refusal_of, refuse_if_any
from dra_site.rows.derived import table_with_columns
from dra_site.rows.design import Design
from dra_site.rows.differences import Differences
from dra_site.rows.hashing import signature
from dra_site.rows.library import Library, digest
from dra_site.rows.table import Table

if TYPE_CHECKING:
    from dra_core.crypto.keys import Keyring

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
        raise BadMessage(f"the site cannot read the run (is its dra older?): {error}") from error
    fits = scored is None or (
        scored.family is Family.LOGISTIC and scored.dataset.casefold() == spec.dataset.casefold()
    )
    if spec.run_id != entry.run_id or bool(spec.ps_runid) != bool(scored) or not fits:
        raise BadMessage("the message's runs do not fit together")
    linked = spec.scored_by(scored)
    if clash := linked.clash_with_propensity():
        raise BadMessage(clash)
    return linked


def notes_on(spec: RunSpec) -> RunNotes:
    more = spec.propensity.variables if spec.propensity else ()
    variables = spec.columns_read if spec.formulas else dict.fromkeys((*spec.variables, *more))
    return RunNotes(
        dataset=spec.dataset,
        model=spec.family,
        variables=tuple(variables),
        formulas=spec.formulas,
        masked_among=spec.network,
    )


def table_for(spec: RunSpec, specs: Sequence[RunSpec], library: Library, policy: Policy) -> Table:
    """Columns that the policy forbids are not read along with those it allows."""
    others = (
        columns_of_run(other)
        for other in specs
        if other.dataset.casefold() == spec.dataset.casefold()
        and not any(verdict.refusal for verdict in Guards(policy, other).judge_access())
    )
    widths = map(dense_width, (spec, *specs))
    return library.table(spec.dataset, columns_of_run(spec), others, widths)


def differences_for(specs: Sequence[RunSpec], library: Library, policy: Policy) -> Differences:
    def table_of(spec: RunSpec) -> Table:
        refuse_if_any(Guards(policy, spec).judge_access())
        return table_for(spec, specs, library, policy)

    return Differences(table_of, roles_of)


def _identity(spec: RunSpec) -> str:
    return digest(spec.digest(), spec.propensity and spec.propensity.digest())


class Responder:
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
        self._footprints = Footprints(request.footprints)
        self._specs: list[RunSpec] = []  # of the message in hand
        self._runs: dict[str, SiteRun] = {}
        self._answered: list[RunSpec] | None = None  # all the request's, once they are needed
        self._differences = differences_for([], self._library, policy)

    def close(self) -> None:
        self._runs.clear()
        self._library.close()

    def respond(
        self, instruction: Message, entries: Sequence[Entry], aside: Sequence[Entry], read: Read
    ) -> Iterator[tuple[Answer, RunNotes]]:
        """For each entry, and then for each run that is only to be judged."""
        earlier, self._runs = self._runs, {}

        def answer(spec: RunSpec, entry: Entry) -> Answer:
            asked = spec.asked_by(newest_format(instruction.header.dra_version))
            return self._answer(asked, entry.attempt, _task(entry, read), earlier, instruction)

        actions = [*((entry, answer) for entry in entries), *((e, self._judge) for e in aside)]
        return self._each(actions)

    def write_rows(self, entries: Sequence[Entry], read: Read) -> None:
        """At the closing message. Nothing leaves, so a fault is only logged."""

        def write(spec: RunSpec, entry: Entry) -> Answer:
            task = _task(entry, read)
            table = self._table(spec, entry.attempt, first=False)
            write_rows(spec, table, task, self._keeper(spec))
            return Answer()

        self._runs.clear()
        list(self._each([(entry, write) for entry in entries]))

    def _each(
        self, actions: Sequence[tuple[Entry, Callable[[RunSpec, Entry], Answer]]]
    ) -> Iterator[tuple[Answer, RunNotes]]:
        parsed = [_parsed(entry) for entry, _ in actions]
        self._specs = [spec for spec in parsed if isinstance(spec, RunSpec)]
        self._answered = None
        self._footprints = Footprints(self._request.footprints)
        self._differences = differences_for(self._specs, self._library, self._policy)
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
            notes = notes_on(spec) if isinstance(spec, RunSpec) else RunNotes()
            unmasked = base64.b64encode(answer.unmasked).decode()
            masking = {"unmasked": unmasked, "awaits_counts": answer.awaits_counts}
            yield answer, notes.model_copy(update={"fewest": answer.fewest, **masking})

    def _tell(self, run_id: str, error: Exception) -> None:
        if isinstance(error, RunError):
            self._journal.say(f"Run {run_id}: {explain(error)}")
            return
        # Its text might quote a cell, so only its kind and its place are logged.
        self._journal.say(f"Run {run_id}: {error_answer(error).error}")
        self._journal.record("".join(traceback.format_tb(error.__traceback__)))

    def _judge(self, spec: RunSpec, entry: Entry) -> Answer:
        """A run that waits for pooled scores, as far as it can be judged without them."""
        guards = self._require_access(spec)
        table = table_for(spec, self._specs, self._library, self._policy)
        guards.admit(SiteRun(spec.unweighted(), table, None).counts)
        self._require_apart(spec, guards)
        return Answer()

    def _require_access(self, spec: RunSpec) -> Guards:
        guards = Guards(self._policy, spec)
        if any(verdict.refusal for verdict in guards.judge_access()):
            refuse_if_any([*guards.judge_access(), guards.judge_event_times()])
        networks = {run.network for run in (spec, spec.propensity) if run}
        if networks != {self._request.network(spec.network)}:
            raise Refused(
                "refused by secure_sums: that key and the list of sites hold for the whole "
                "request, since two totals that differ by a site reveal it. Start a new request."
            )
        if spec.secure_sums and spec.reply_format < FORMAT:
            raise Refused(
                f"refused by secure_sums: the center must upgrade to dra {release_of(FORMAT)} or "
                "later, since the masks must be the same everywhere."
            )
        if spec.secure_sums and self._keyring is None:
            raise Refused("refused by secure_sums: the site has no known_keys. Set up the keys.")
        return guards

    def _require_apart(self, spec: RunSpec, guards: Guards) -> None:
        """From every run of the request that has been answered, in this message or before it."""
        if self._answered is None:
            self._answered = [_spec_answered(run) for run in self._request.answered()]
        apart = self._differences.rows_apart(spec, self._answered)
        refuse_if_any([guards.judge_differences(apart)])

    def _keeper(self, spec: RunSpec) -> Callable[[Iterator[pa.RecordBatch]], None]:
        path = self._request.residuals(spec.run_id)
        return functools.partial(write_row_file, path, spec.one_round)

    def _answer(
        self,
        spec: RunSpec,
        attempt: int,
        task: Parcel,
        earlier: dict[str, SiteRun],
        instruction: Message,
    ) -> Answer:
        guards = self._require_access(spec)
        first = task[Ask].describe and RelayedNotes not in task
        waits = spec.propensity and not spec.propensity.keeps_scores_at_sites
        fitted = task[Propensity] if waits else None

        def prepared(each: RunSpec) -> SiteRun:
            scores = fitted and Parcel([fitted]).to_parquet()
            name = digest(_identity(each), each.reply_format, id(table), scores)
            run = earlier.pop(name, None) or SiteRun(each, table, fitted)
            if not each.one_round:
                self._runs[name] = run
            return run

        try:
            table = self._table(spec, attempt, first)
            run = prepared(spec)
        except DataError as error:
            if refusal := guards.judge_event_times().refusal:
                self._tell(spec.run_id, error)
                raise Refused(f"{error}\nrefused by allow_event_times: {refusal}") from error
            raise
        guards.admit(run.counts)
        if first:
            self._require_apart(spec, guards)
            self._remember(run, attempt)
        found, failed = {"": self._found(run, task)}, {}
        if task[Ask].describe and self._has_changed(spec, instruction.header.outcomes):
            drafts = (
                replace(d, changed=1) if isinstance(d, RowCounts) else d for d in found[""].drafts
            )
            found[""] = replace(found[""], drafts=list(drafts))
        for tag, subgroup in spec.in_subgroups():
            try:
                if tag in task.sections:
                    found[tag] = self._found(prepared(subgroup), task.sections[tag])
            except RunError as error:
                if spec.secure_sums:
                    raise
                failed[tag] = withheld(error)
        admission = Admission(self._policy, self._footprints, attempt, found)
        if not spec.secure_sums:
            decided = admission.decide().items()
            released = {tag: Gate(self._policy, decision).release() for tag, decision in decided}
            return answer_of(released | failed, spec.reply_format)
        from dra_site.release.masking import masked_answer
        from dra_site.release.network_counts import Occasion

        assert self._keyring is not None
        for notice in run.fit.notices() if task[Ask].describe else ():
            self._journal.say(f"Run {spec.run_id}: Warning: {notice}")
        header = instruction.header
        occasion = Occasion(
            self._keyring, header.request_token, header.round, instruction.digest, attempt
        )
        return masked_answer(self._policy, occasion, task, admission)

    def _found(self, run: SiteRun, task: Parcel) -> Found:
        verdicts = Guards(self._policy, run.spec).judge_rows(run.counts)
        is_refused = not run.spec.secure_sums and refusal_of(verdicts)  # so no work is spent on it
        return run.found([] if is_refused else run.answer(task, self._keeper(run.spec)), task)

    def _remember(self, run: SiteRun, attempt: int) -> None:
        spec = run.spec
        values = signature(run.after) if spec.family is Family.LOGISTIC else ""
        fingerprint = self._fingerprint(spec)
        record = Attempt(spec=_identity(spec), fingerprint=fingerprint, signature=values)
        path = self._request.attempt(spec.run_id, attempt)
        path.parent.mkdir(exist_ok=True)
        files.ensure(path, record.to_bytes())
        scored = spec.propensity.as_keys() if spec.propensity else None
        answered = Answered(spec=spec.as_keys(), propensity_spec=scored)
        self._request.note_answered(_identity(spec), answered)
        self._answered = [*(self._answered or ()), spec]

    def _fingerprint(self, spec: RunSpec) -> str:
        """With date_order, but only if the run's columns depend on it."""
        of_file = self._library.fingerprint(spec.dataset)
        if not spec.formulas:
            return of_file
        table = table_for(spec, self._specs, self._library, self._policy)
        return of_file + table_with_columns(table, roles_of(spec)).date_order

    def _table(self, spec: RunSpec, attempt: int, first: bool) -> Table:
        """The run's table, if it is still the one that the attempt and its scores began with."""
        before = files.load(Attempt, self._request.attempt(spec.run_id, attempt))
        if before and not self._config.data_in.is_dir():
            raise DraError(
                f"{self._config.data_in} is out of reach. Reconnect it, then run this again."
            )
        if (before is None and not first) or (before and before.spec != _identity(spec)):
            raise RunError(
                "the site has no record of this run as it now stands. Start it again with --retry."
            )
        table = table_for(spec, self._specs, self._library, self._policy)
        if spec.propensity:  # first, since --retry alone would not mend this
            self._require_data_of_fit(spec.propensity, table)
        if before and not first and before.fingerprint != self._fingerprint(spec):
            raise RunError(
                f'the data set "{spec.dataset}" changed between rounds. '
                "Once it is final, start the run again with --retry."
            )
        return table

    def _has_changed(self, spec: RunSpec, outcomes: Iterable[Outcome]) -> bool:
        """Whether a run whose result stands has read another file under this data set's name."""
        now = self._library.fingerprint(spec.dataset)
        for ended in (outcome for outcome in outcomes if outcome.ending is not Ending.FAILED):
            footprint = self._footprints.by_attempt.get(
                f"{ended.run_id.casefold()}.{ended.attempt}"
            )
            if footprint and footprint.dataset == spec.dataset.casefold():
                then = files.load(Attempt, self._request.attempt(ended.run_id, ended.attempt))
                if then and not then.fingerprint.startswith(now):
                    return True
        return False

    def _require_data_of_fit(self, scored: RunSpec, table: Table) -> None:
        remedy = "Add that model again under a new RunID, name it in ps_runid, and use --retry."
        then = self._request.last_attempt(scored.run_id)
        if then is None and scored.keeps_scores_at_sites:  # it is fitted afresh
            return
        if then is None:
            raise RunError(
                f"the site has no record of the propensity run {scored.run_id}, so the data may "
                f"have changed since it was fitted. {remedy}"
            )
        if then.fingerprint == self._fingerprint(scored):
            return
        if then.signature != signature(Design(table, roles_of(scored))):
            raise RunError(
                f"the data changed after the propensity run {scored.run_id} was fitted. {remedy}"
            )


def _parsed(entry: Entry) -> RunSpec | RunError:
    try:
        return spec_of(entry)
    except RunError as error:
        return error


def _spec_answered(run: Answered) -> RunSpec:
    where = "the site's record of an earlier run"
    scored = RunSpec.parse(run.propensity_spec, where) if run.propensity_spec else None
    return RunSpec.parse(run.spec, where).scored_by(scored)


def _task(entry: Entry, read: Read) -> Parcel:
    return Parcel.from_parquet(read(entry.file) if entry.file else b"", TASKS)

"""The center's work between rounds: end the runs that are done, and set the others' tasks."""

from collections.abc import Iterator
from dataclasses import replace

from dra_center.analyses.effect import doubt_of_exposure
from dra_center.findings.part import Finding, Status
from dra_center.protocol import popmednet, unkept
from dra_center.protocol.analysis import first_task
from dra_center.protocol.blinding import StudyDesign
from dra_center.protocol.compose import Task, compose
from dra_center.protocol.endings import EndedRun
from dra_center.protocol.folder import RequestFolder
from dra_center.protocol.given_tables import given_records
from dra_center.protocol.replay import Replay, analysing
from dra_center.protocol.results import RunRecord, as_parquet
from dra_center.protocol.state import RequestState, RunState
from dra_core import __version__
from dra_core.catalogue import TASKS
from dra_core.console.journal import Journal, now
from dra_core.console.startup import spare_pandas
from dra_core.errors import ConfigError, DraError, RunError
from dra_core.exchange.message import Ending
from dra_core.records.parcel import Parcel
from dra_core.records.tasks import InitialValues, Propensity
from dra_core.text import counted, listing

_FAILED = -1  # in place of a fit's status

_STOPPED = "it was stopped in an earlier round. The log says why."


def _failure(reason: str) -> Finding:
    return Finding(status=Status(_FAILED, reason))


def _ending_of(status: Status) -> Ending:
    return {0: Ending.CONVERGED, _FAILED: Ending.FAILED}.get(status.code, Ending.NOT_CONVERGED)


class Planner:
    """The maker of the center's messages, which starts, continues and ends each run."""

    def __init__(self, folder: RequestFolder, journal: Journal) -> None:
        spare_pandas()
        self._folder = folder
        self._journal = journal
        self._replay = Replay(folder)

    def plan(self, state: RequestState, retry: set[str]) -> bool:
        """Whether there is a message to send."""
        if state.latest is None:  # a faulty table is better found before anyone is asked
            for run in state.runs.values():
                self._first_task(run)
        if state.is_designing:
            StudyDesign.of(self._folder.request.runs).keep_in(self._folder.path)
        self._tell_foreseen(state)
        state = replace(state, runs=dict(state.runs))
        tasks = list(self._next_tasks(state, retry))
        if tasks:
            compose(self._folder, state, tasks, self._to_be_judged(state, tasks))
        return bool(tasks)

    def _next_tasks(self, state: RequestState, retry: set[str]) -> Iterator[Task]:
        """The runs that end on the way get their records in `state`."""
        for key, run in state.runs.items():
            scored = state.runs.get((run.spec.ps_runid or "").casefold())
            if key in retry or (not run.steps and scored and scored.record is None):
                run = state.runs[key] = replace(run, record=None)
            following: Task | Finding | None = None
            try:
                if key in retry or not (run.steps or run.record):
                    following = self._start(run, scored, state)
                elif run.is_running:
                    following = self._go_on(run, scored, state)
            except RunError as error:
                is_final = popmednet.ends_for_good(self._folder)
                following = _failure(
                    popmednet.without_retry(str(error)) if is_final else str(error)
                )
            if isinstance(following, Task):
                yield following
            elif following is not None:
                state.runs[key] = self._end(run, following, state)

    def close(self, state: RequestState) -> None:
        """A fit of one round has yet to tell the sites its estimate, for their row files."""
        aside = []
        for run in state.runs.values():
            if run.as_sent.one_round and (handover := self._handover(run)):
                aside.append(Task(run.as_sent, run.attempt, handover))
        compose(self._folder, state, [], aside)

    def restore(self, state: RequestState) -> None:
        for run in state.damaged:
            assert run.record is not None
            if kept := self._folder.endings.get(run.spec.run_id, run.attempt):
                msoc = self._folder.msoc
                lacks_record = msoc.file_names(run.record)[-1] not in msoc.names()
                msoc.write(run.record, kept.tables, anew=lacks_record)
            else:
                unkept.restore(self._folder, self._replay, run, run.record, state)

    def _first_task(self, run: RunState) -> Parcel:
        if doubt := doubt_of_exposure(run.spec.plan):
            raise ConfigError(f"{self._folder.request.path}: run {run.spec.run_id}: {doubt}")
        return first_task(
            run.spec.plan, given_records(run.spec, self._folder.request.settings.infolder)
        )

    def _handover(self, run: RunState) -> Parcel | None:
        kept = self._folder.endings.get(run.spec.run_id, run.attempt)
        if kept is None:
            return None
        return Parcel.from_parquet(kept.handover, TASKS) if kept.handover else Parcel()

    def _start(self, run: RunState, scored: RunState | None, state: RequestState) -> Task | None:
        """None while the run's pooled propensity model is still being fitted."""
        task = self._first_task(run)
        if scored is None:
            return Task(run.spec, run.next_attempt, task)
        # One that is being started in this same message has no record, and is sent as it now is.
        scoring = scored.as_sent if scored.record else scored.spec
        if scoring.plan.model.keeps_scores_at_sites and scored.ending is not Ending.FAILED:
            return Task(run.spec.scored_by(scoring), run.next_attempt, task)
        if scored.record is None:
            return None
        scores = None if scored.ending is Ending.FAILED else self._scores(scored, state)
        if scores is None:
            raise RunError(
                f"its propensity run {scored.spec.run_id} gave no scores. Mend that run, then use"
                " --retry."
            )
        return Task(run.spec.scored_by(scoring), run.next_attempt, task.having(scores))

    def _scores(self, scored: RunState, state: RequestState) -> Propensity | None:
        handover = self._handover(scored)
        if handover is None:
            return unkept.scores(self._folder, self._replay, scored, state)
        return handover.get(Propensity)

    def _go_on(self, run: RunState, scored: RunState | None, state: RequestState) -> Task | Finding:
        arrivals, spec = state.arrivals, run.as_sent
        if told := state.told.get((spec.key, run.attempt)):
            return self._as_told(run, told, state)
        # The site whose code was taken will never answer, so no run can wait for it.
        if arrivals.doubled and {*arrivals.doubled, *arrivals.awaited} & set(spec.sites):
            raise RunError(
                f"two sites answer as dp_cd {listing(arrivals.doubled)} (or one has lost its "
                "dplocal). Give each site its own dp_cd, then use --retry."
            )
        if run.is_of_earlier_release:
            return self._restart(run)
        with analysing():
            analysis, news = self._replay.analysis(run, state)
            if not (task := analysis.ask()):
                return analysis.finish(self._about_scores(scored))
            if analysis.early_estimate:
                self._journal.say(f"Run {spec.run_id}: {analysis.early_estimate}")
            for warning in news:
                self._journal.say(f"Run {spec.run_id}: Warning: {warning}")
        return Task(spec, run.attempt, task)

    def _as_told(self, run: RunState, told: Ending, state: RequestState) -> Finding:
        """It has ended, and its record has been deleted. Its replies may still give it again."""
        if told is Ending.FAILED and run.is_of_earlier_release:
            raise RunError(_STOPPED)
        if told is Ending.FAILED:
            try:
                with analysing():
                    self._replay.analysis(run, state)[0].ask()
            except RunError:
                raise
            except DraError:
                pass
            raise RunError(_STOPPED)
        finding = unkept.replayed(self._replay, run, state)
        if finding and finding.status and _ending_of(finding.status) is told:
            return finding
        return Finding(
            status=Status(int(told is not Ending.CONVERGED), f"Its tables {unkept.LOST}")
        )

    def _restart(self, run: RunState) -> Task:
        self._journal.say(
            f"Run {run.spec.run_id} was begun by an earlier release, so it starts again from its "
            "last coefficients."
        )
        first, last = (self._folder.task_of(*run.steps[at]) for at in (0, -1))
        reached = InitialValues.reached_in(last)
        return Task(run.as_sent, run.next_attempt, first.having(reached) if reached else first)

    @staticmethod
    def _about_scores(scored: RunState | None) -> list[str]:
        if not scored or scored.ending is not Ending.NOT_CONVERGED or scored.as_sent.by_site:
            return []
        return [
            f"The scores come from run {scored.spec.run_id}, which did not converge. Some may be "
            "near 0 or 1: read that run's status."
        ]

    def _to_be_judged(self, state: RequestState, tasks: list[Task]) -> list[Task]:
        """The runs that wait for scores, once each."""
        judged = [entry.spec for message in state.instructions for entry in message.header.aside]
        sent = {task.spec.key for task in tasks}
        return [
            Task(run.spec, run.next_attempt)
            for key, run in state.runs.items()
            if not (run.steps or run.record or key in sent) and run.spec.as_keys() not in judged
        ]

    def _tell_foreseen(self, state: RequestState) -> None:
        asked = state.latest.header.aside if state.latest and not state.is_closed else ()
        for entry in asked:
            if refusals := self._folder.foreseen_refusals(entry.run_id):
                self._journal.say(
                    f"Run {entry.run_id}: Warning: it will fail once its scores exist, unless this "
                    f"is mended first.\n{refusals}"
                )

    def _end(self, run: RunState, finding: Finding, state: RequestState) -> RunState:
        assert state.latest is not None and finding.status is not None
        traffic, spec = self._replay.traffic(run, state), run.as_sent
        record = RunRecord(
            request_id=state.latest.header.request_id,
            request_token=state.latest.header.request_token,
            run_id=spec.run_id,
            position=list(state.runs).index(spec.key),
            attempt=run.attempt,
            spec=spec.as_keys(),
            ending=_ending_of(finding.status),
            reason=finding.status.reason,
            warnings=tuple(finding.warnings),
            tables=tuple(sorted(finding.tables)),
            rounds=traffic.rounds,
            bytes_sent=traffic.bytes_sent,
            site_versions=traffic.versions,
            dra_version=__version__,
            written=now(),
        )
        tables = {name: as_parquet(table) for name, table in finding.tables.items()}
        if run.steps:
            handover = Parcel(finding.handover).to_parquet() if finding.handover else b""
            self._folder.endings.keep(EndedRun(record, tables, handover))
        self._folder.msoc.write(record, tables)
        reason = "" if record.ending is Ending.CONVERGED else f"\n{record.reason}"
        rounds = counted(record.rounds, "round")
        ending = "described" if spec.blind and not reason else record.ending
        self._journal.say(f"Run {spec.run_id}: {ending} after {rounds}.{reason}")
        return replace(run, record=record)

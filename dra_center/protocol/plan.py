"""Once a round's replies are in: end the runs that are done, and gather the others' next tasks."""

from dataclasses import dataclass, replace

from dra_center.analyses.part import Result
from dra_center.protocol.folder import Office
from dra_center.protocol.replay import Runner
from dra_center.protocol.results import RunRecord
from dra_center.protocol.state import Run, Standing
from dra_core import __version__
from dra_core.errors import DraError, RunError
from dra_core.exchange.message import Ending, Outcome
from dra_core.journal import Journal, now
from dra_core.records.parcel import Parcel
from dra_core.records.tasks import Propensity
from dra_core.spec import RunSpec
from dra_core.startup import spare_pandas
from dra_core.text import counted, listing


@dataclass(frozen=True)
class Task:
    spec: RunSpec
    attempt: int
    propensity: RunSpec | None
    parcel: Parcel


class Planner:
    def __init__(self, office: Office, journal: Journal) -> None:
        spare_pandas()
        self._office = office
        self._journal = journal
        self._runner = Runner(office)

    def plan(self, standing: Standing, retry: set[str]) -> tuple[list[Task], Standing]:
        if standing.latest is None:  # a faulty table is better found before anyone is asked
            for run in standing.runs.values():
                self._runner.first_task(run.spec, None)
        standing = replace(standing, runs=dict(standing.runs))
        tasks = []
        for key, run in standing.runs.items():
            scored = standing.runs.get((run.spec.ps_runid or "").casefold())
            if key in retry or (not run.steps and scored and scored.record is None):
                run = standing.runs[key] = replace(run, record=None)
            following: Parcel | Result | RunError | None = None
            try:
                if key in retry or not (run.steps or run.record):
                    following = self._start(run, scored, standing)
                elif run.is_running:
                    following = self._go_on(run, standing)
            except RunError as error:
                following = error
            if isinstance(following, Parcel):
                anew = key in retry or not run.steps
                spec = run.spec if anew else run.as_sent
                propensity = scored.as_sent if scored and spec.ps_runid else None
                tasks.append(Task(spec, run.attempt + anew, propensity, following))
            elif following is not None:
                standing.runs[key] = self._end(run, following, standing)
        return tasks, standing

    def _start(self, run: Run, scored: Run | None, standing: Standing) -> Parcel | None:
        """None while the run's propensity model is still being fitted."""
        if scored is None:
            return self._runner.first_task(run.spec, None)
        if scored.record is None:
            return None
        scores: Propensity | None = None
        if scored.ending is not Ending.FAILED:
            result = self._runner.advance(scored, standing)
            scores = result.propensity if isinstance(result, Result) else None
        if scores is None:
            raise RunError(
                f"its propensity run {scored.spec.run_id} gave no scores. Mend that run, then use"
                " --retry."
            )
        return self._runner.first_task(run.spec, scores)

    def _go_on(self, run: Run, standing: Standing) -> Parcel | Result:
        arrivals, entry = standing.arrivals, run.steps[-1][1]
        # The site whose code was taken will never answer, so no run can wait for it.
        if arrivals.doubled and {*arrivals.doubled, *arrivals.awaited} & set(run.as_sent.sites):
            raise RunError(
                f"two sites answer as dp_cd {listing(arrivals.doubled)} (or one has lost its "
                "dplocal). Give each site its own dp_cd, then use --retry."
            )
        failed = Outcome(run_id=entry.run_id, attempt=entry.attempt, ending=Ending.FAILED)
        if not any(failed in message.header.outcomes for message in standing.instructions):
            return self._runner.advance(run, standing)
        # It failed earlier, and its record has been deleted. Its replies may still say why.
        try:
            self._runner.advance(run, standing)
        except RunError:
            raise
        except DraError:
            pass
        raise RunError("it was stopped in an earlier round. The log says why.")

    def _end(self, run: Run, result: Result | RunError, standing: Standing) -> Run:
        assert standing.latest is not None
        traffic, spec = self._runner.traffic(run, standing), run.as_sent
        if isinstance(result, RunError):
            ending, result = Ending.FAILED, Result({}, converged=False, reason=str(result))
        else:
            ending = Ending.CONVERGED if result.converged else Ending.NOT_CONVERGED
        scored = standing.runs.get((spec.ps_runid or "").casefold())
        unsettled = scored and scored.ending is Ending.NOT_CONVERGED and not scored.as_sent.by_site
        if unsettled and result.tables:
            result.warnings.append(
                f"The scores come from run {spec.ps_runid}, which did not converge. Some may be "
                "near 0 or 1: read that run's status."
            )
        record = RunRecord(
            request_id=standing.latest.header.request_id,
            request_token=standing.latest.header.request_token,
            run_id=spec.run_id,
            position=list(standing.runs).index(spec.key),
            attempt=run.attempt,
            spec=spec.as_keys(),
            ending=ending,
            reason=result.reason,
            warnings=tuple(result.warnings),
            tables=tuple(sorted(result.tables)),
            rounds=traffic.rounds,
            bytes_sent=traffic.bytes_sent,
            site_versions=traffic.versions,
            dra_version=__version__,
            written=now(),
        )
        self._office.msoc.write(record, result.tables)
        reason = "" if result.converged else f"\n{result.reason}"
        self._journal.say(
            f"Run {spec.run_id}: {ending} after {counted(record.rounds, 'round')}.{reason}"
        )
        return replace(run, record=record)

"""Where each run of a request stands, read from the files alone. Looking changes nothing."""

from dataclasses import dataclass
from functools import cached_property

from dra_center.protocol.folder import Arrivals, Office
from dra_center.protocol.results import DONE, FAILED, RunRecord
from dra_core.errors import ConfigError
from dra_core.exchange.message import Ending, Entry, Message, Outcome
from dra_core.spec import RunSpec
from dra_core.text import listing


@dataclass(frozen=True)
class Run:
    spec: RunSpec  # as the request file has it now
    steps: list[tuple[Message, Entry]]  # the tasks of its latest attempt
    record: RunRecord | None

    @property
    def attempt(self) -> int:
        return self.steps[-1][1].attempt if self.steps else 0

    @cached_property
    def as_sent(self) -> RunSpec:
        return (
            RunSpec.parse(self.steps[0][1].spec or {}, self.steps[0][0].name)
            if self.steps
            else self.spec
        )

    @property
    def is_running(self) -> bool:
        return bool(self.steps) and self.record is None

    @property
    def dropped_sites(self) -> tuple[str, ...]:
        """The sites that it started with and now lacks, if that is the only edit."""
        if not set(self.spec.sites) < set(self.as_sent.sites):
            return ()
        narrowed = self.as_sent.model_copy(update={"sites": self.spec.sites})
        if narrowed.digest() != self.spec.digest():
            return ()
        return tuple(site for site in self.as_sent.sites if site not in self.spec.sites)

    @property
    def is_narrowed(self) -> bool:
        """Edited under way, but only to do without some sites: they may never answer."""
        return self.is_running and bool(self.dropped_sites)

    @property
    def ending(self) -> Ending | None:
        return self.record.ending if self.record else None


@dataclass(frozen=True)
class Standing:
    instructions: list[Message]
    runs: dict[str, Run]
    stale: list[RunRecord]  # of attempts and runs that are no more
    arrivals: Arrivals

    @property
    def latest(self) -> Message | None:
        return self.instructions[-1] if self.instructions else None

    @property
    def is_closed(self) -> bool:
        return self.latest is not None and self.latest.header.closing

    @property
    def round(self) -> int:
        return max((m.header.round for m in self.instructions if not m.header.closing), default=0)

    @property
    def all_ended(self) -> bool:
        return all(run.record for run in self.runs.values())

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        return tuple(run.record.outcome for run in self.runs.values() if run.record)

    @property
    def marker(self) -> str:
        return FAILED if any(run.ending is Ending.FAILED for run in self.runs.values()) else DONE

    def retryable(self) -> set[str]:
        """A run that did not converge stays as it is once another has taken its scores."""
        used = {(run.as_sent.ps_runid or "").casefold() for run in self.runs.values() if run.steps}
        return {
            key
            for key, run in self.runs.items()
            if run.steps
            and (
                run.ending is Ending.FAILED
                or run.is_narrowed
                or (run.ending is Ending.NOT_CONVERGED and key not in used)
            )
        }


def look(office: Office, retry: bool = False, thorough: bool = False) -> Standing:
    instructions = office.instructions()
    token = instructions[0].header.request_token if instructions else None
    office.require_no_strangers(token)
    steps: dict[str, list[tuple[Message, Entry]]] = {}
    for message in instructions:
        for entry in message.header.runs:
            earlier = steps.get(entry.run_id.casefold(), [])
            steps[entry.run_id.casefold()] = [
                *(s for s in earlier if s[1].attempt == entry.attempt),
                (message, entry),
            ]
    records = {record.run_id.casefold(): record for record in office.msoc.records()}
    for record in records.values():
        if record.request_token != token:
            raise ConfigError(
                f'{office.msoc.folder} holds the results of an old request ("{record.request_id}" '
                f"of {record.written}). Move them away, or name a new request_dir."
            )
    runs: dict[str, Run] = {}
    for spec in office.request.runs:
        run, found = Run(spec, steps.get(spec.key, []), None), records.get(spec.key)
        if (
            found
            and found.attempt == run.attempt
            and office.msoc.is_whole(found)
            and _still_holds(found, run, runs)
        ):
            run = Run(spec, run.steps, found)
        runs[spec.key] = run
    stale = [
        r
        for key, r in records.items()
        if key not in runs
        or r.attempt != runs[key].attempt
        or (not r.attempt and not runs[key].record)
    ]
    standing = Standing(instructions, runs, stale, _arrivals(office, instructions, runs, thorough))
    _refuse_edits(office, standing, steps, records, retry)
    return standing


def _still_holds(record: RunRecord, run: Run, earlier: dict[str, Run]) -> bool:
    """A run that was never started has failed only for as long as its propensity run has."""
    scored = earlier.get((run.spec.ps_runid or "").casefold())
    return bool(run.steps) or (scored is not None and scored.ending not in (None, Ending.CONVERGED))


def _arrivals(
    office: Office, instructions: list[Message], runs: dict[str, Run], thorough: bool
) -> Arrivals:
    asked = [
        run for run in runs.values() if run.is_running and run.steps[-1][0] == instructions[-1]
    ]
    if not asked:
        return Arrivals()
    specs = (run.spec if run.is_narrowed else run.as_sent for run in asked)
    sites = list(dict.fromkeys(site for spec in specs for site in spec.sites))
    since = min(run.steps[0][0].header.round for run in asked)
    return office.arrivals(instructions[-1], sites, since, thorough)


def _refuse_edits(
    office: Office,
    standing: Standing,
    steps: dict[str, list[tuple[Message, Entry]]],
    records: dict[str, RunRecord],
    retry: bool,
) -> None:
    told = {
        o.run_id.casefold(): o for message in standing.instructions for o in message.header.outcomes
    }
    for key, sent in steps.items():
        entry, run = sent[-1][1], standing.runs.get(key)
        endings = [
            known[key].ending
            for known in (records, told)
            if key in known and known[key].attempt == entry.attempt
        ]
        where = f"{office.request.path}: run {entry.run_id}"
        if Ending.FAILED in endings or (run and run.spec.digest() == run.as_sent.digest()):
            continue
        if run is None:
            raise ConfigError(f"{where} has been started, and cannot be removed. Put it back.")
        if key in standing.retryable() and retry:
            continue
        dropped = set(run.dropped_sites)
        if endings and dropped and dropped.isdisjoint(office.request.sites):
            continue  # it ended before they left the request, and keeps them
        before, now = run.as_sent.as_keys(), run.spec.as_keys()
        changed = listing(name for name in before | now if before.get(name) != now.get(name))
        remedy = (
            "Add --retry to start it again"
            if key in standing.retryable()
            else "Undo that, and add the new model under a new RunID"
        )
        raise ConfigError(f"{where} was edited after it started ({changed} changed). {remedy}.")

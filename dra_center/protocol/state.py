"""Where each run of a request stands, read from the files alone. Looking changes nothing."""

from dataclasses import dataclass, field
from functools import cached_property

from dra_center.protocol.folder import Arrivals, RequestFolder
from dra_center.protocol.moves import Facts
from dra_center.protocol.popmednet import turn_of
from dra_center.protocol.results import DONE, FAILED, RunRecord
from dra_core.errors import ConfigError
from dra_core.exchange.message import Ending, Entry, Message, Outcome
from dra_core.formats import FORMAT
from dra_core.plan import Family
from dra_core.plan.blinding import propensity_runs
from dra_core.spec import RunSpec
from dra_core.spec.request import Request
from dra_core.text import listing

Steps = list[tuple[Message, Entry]]


@dataclass(frozen=True)
class RunState:
    """One run of the request: its keys, the tasks sent for it, and its record if it has ended."""

    spec: RunSpec  # as the request file has it now
    steps: Steps  # the tasks of its latest attempt
    record: RunRecord | None
    replaced: Steps = field(default_factory=list)  # those of an attempt that an edit has set aside

    @property
    def attempt(self) -> int:
        return self.steps[-1][1].attempt if self.steps else 0

    @property
    def next_attempt(self) -> int:
        return 1 + max((entry.attempt for _, entry in (*self.steps, *self.replaced)), default=0)

    @cached_property
    def as_sent(self) -> RunSpec:
        if not self.steps:
            return self.spec
        message, entry = self.steps[0]
        scores = self.spec.propensity.as_keys() if self.spec.propensity else None
        if entry.spec == self.spec.as_keys() and entry.propensity_spec == scores:
            return self.spec
        scored = entry.propensity_spec and RunSpec.parse(entry.propensity_spec, message.name)
        return RunSpec.parse(entry.spec or {}, message.name).scored_by(scored or None)

    @property
    def is_running(self) -> bool:
        return bool(self.steps) and self.record is None

    @property
    def is_of_earlier_release(self) -> bool:
        """Whether its attempt was asked for in an older format, and so cannot be replayed."""
        return bool(self.steps) and self.steps[0][0].header.format_version < FORMAT

    @property
    def is_edited(self) -> bool:
        return self.as_sent is not self.spec and self.spec.digest() != self.as_sent.digest()

    @property
    def is_outdated(self) -> bool:
        """Whether it or its propensity run has been edited since it was sent."""
        now, then = (each.propensity for each in (self.spec, self.as_sent))
        return self.is_edited or bool(now and then and now.plan.digest != then.plan.digest)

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
class RequestState:
    """A whole request at one moment: its messages, its runs, and the replies that have come."""

    instructions: list[Message]
    runs: dict[str, RunState]
    stale: list[RunRecord]  # of attempts and runs that are no more
    arrivals: Arrivals
    damaged: list[RunState]  # ended, but some of their files have gone from the results
    is_designing: bool = False  # it is or was blind, and has yet to ask for a result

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
    def summary(self) -> bytes:
        """Of what a report would now be made from."""
        return "\n".join(outcome.model_dump_json() for outcome in self.outcomes).encode()

    @property
    def marker(self) -> str:
        return FAILED if any(run.ending is Ending.FAILED for run in self.runs.values()) else DONE

    @cached_property
    def told(self) -> dict[tuple[str, int], Ending]:
        """The endings that the sites have been told of, by run and attempt."""
        outcomes = (o for message in self.instructions for o in message.header.outcomes)
        return {(o.run_id.casefold(), o.attempt): o.ending for o in outcomes}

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


def look(folder: RequestFolder, retry: bool = False, thorough: bool = False) -> RequestState:
    request = folder.request
    if request.runs[0].secure_sums and not request.settings.known_keys:
        raise ConfigError(
            f"{request.path}: secure_sums needs known_keys. Make each party's key with `keygen`,"
            " and list their public lines in a file."
        )
    instructions = folder.instructions()
    token = instructions[0].header.request_token if instructions else None
    if instructions:
        _require_same_network(request, instructions[0])
    if instructions and instructions[-1].header.closing:  # no reply is awaited, so none is opened
        folder.require_known_formats()
    else:
        folder.require_no_strangers(token)
    steps: dict[str, Steps] = {}
    for message in instructions:
        for entry in message.header.runs:
            earlier = steps.get(entry.run_id.casefold(), [])
            steps[entry.run_id.casefold()] = [
                *(s for s in earlier if s[1].attempt == entry.attempt),
                (message, entry),
            ]
    present = folder.msoc.names()
    records = {record.run_id.casefold(): record for record in folder.msoc.records()}
    for record in records.values():
        if record.request_token != token:
            raise ConfigError(
                f'{folder.msoc.folder} holds the results of an old request ("{record.request_id}" '
                f"of {record.written}). Move them away, or name a new request_dir."
            )
    kept = folder.endings.names()
    blind_rounds = _blind_rounds(request, instructions)
    is_designing = blind_rounds > len(instructions)
    runs: dict[str, RunState] = {}
    for spec in folder.request.runs:
        run, found = RunState(spec, steps.get(spec.key, []), None), records.get(spec.key)
        if run.is_outdated and (is_designing or run.as_sent.blind):
            run = RunState(spec, [], None, replaced=run.steps)
        if not found or found.attempt != run.attempt:
            is_kept = folder.endings.name(spec.run_id, run.attempt) in kept
            ending = folder.endings.get(spec.run_id, run.attempt) if is_kept else None
            found = ending.record if ending and ending.record.request_token == token else None
        holds = found and _still_holds(run, runs)
        runs[spec.key] = RunState(spec, run.steps, found, run.replaced) if holds else run
    stale = [r for key, r in records.items() if key not in runs or runs[key].record != r]
    damaged = [
        run
        for run in runs.values()
        if run.record and not present.issuperset(folder.msoc.file_names(run.record))
    ]
    arrivals = _arrivals(folder, instructions, runs, thorough)
    state = RequestState(instructions, runs, stale, arrivals, damaged, is_designing)
    # A run that ended blind may be removed.
    binding = {
        key: sent
        for key, sent in steps.items()
        if key in runs
        or sent[-1][0].header.round > blind_rounds
        or folder.endings.name(key, sent[-1][1].attempt) not in kept
    }
    _refuse_edits(folder, state, binding, records, retry)
    return state


def _require_same_network(request: Request, first: Message) -> None:
    """Every site would refuse, a round later."""
    then = RunSpec.parse(first.header.runs[0].spec or {}, first.name).plan.network
    if then != request.runs[0].plan.network:
        began = f"under secure_sums at site {listing(then, 1000)}" if then else "in the clear"
        raise ConfigError(
            f"{request.path}: this request began {began}. secure_sums and its dp_cd_list hold for "
            "the whole request, since two totals that differ by a site reveal it. Undo the change, "
            "or start a new request, with a new request_id and request_dir."
        )


def _blind_rounds(request: Request, instructions: list[Message]) -> int:
    """The rounds before a result was first asked for, and the next if none has been. Or 0."""
    sent = [(m.header.round, e, e.spec or {}) for m in instructions for e in m.header.runs]
    if not (request.is_blind or any(keys.get("blind") for _, _, keys in sent)):
        return 0
    scoring = propensity_runs([run.plan for run in request.runs])
    outcomes = {run.key for run in request.runs} - scoring
    for round_, entry, keys in sent:
        has_outcome = entry.run_id.casefold() in outcomes or keys["regr_type_cd"] != Family.LOGISTIC
        if has_outcome and not keys.get("blind"):
            if request.is_blind:
                raise ConfigError(
                    f"{request.path}: run {entry.run_id} has asked for its result, so the request "
                    "cannot be blind any more. Remove blind, or start a new request."
                )
            return round_ - 1
    return len(instructions) + 1


def facts_of(folder: RequestFolder, state: RequestState, has_retries: bool) -> Facts:
    runs, arrivals, marker = state.runs.values(), state.arrivals, folder.msoc.marker()
    return Facts(
        has_new_work=has_retries or any(not run.steps and not run.record for run in runs),
        has_running=any(run.is_running for run in runs),
        awaits_replies=bool(arrivals.awaited) and not arrivals.doubled,
        is_unpublished=state.latest is not None and not folder.is_out(state.latest),
        has_stale_results=bool(state.stale),
        has_damaged_results=bool(state.damaged),
        should_close=folder.request.closes,
        is_reported=folder.request.closes or folder.was_reported(state.summary),
        is_closed=state.is_closed,
        is_marked=marker is not None,
        is_marked_rightly=marker == state.marker,
        turn=turn_of(folder, arrivals),
    )


def _still_holds(run: RunState, earlier: dict[str, RunState]) -> bool:
    """A run that was never started has failed only for as long as its propensity run has."""
    scored = earlier.get((run.spec.ps_runid or "").casefold())
    return bool(run.steps) or (scored is not None and scored.ending not in (None, Ending.CONVERGED))


def _arrivals(
    folder: RequestFolder, instructions: list[Message], runs: dict[str, RunState], thorough: bool
) -> Arrivals:
    asked = [
        run for run in runs.values() if run.is_running and run.steps[-1][0] == instructions[-1]
    ]
    # A round under way is seen out, since a site may be answering it.
    set_aside = [r for r in runs.values() if r.replaced and r.replaced[-1][0] == instructions[-1]]
    if not (asked or set_aside) or instructions[-1].header.format_version < FORMAT:
        return Arrivals()
    specs = (run.spec if run.is_narrowed else run.as_sent for run in asked)
    sites = [site for spec in specs for site in spec.sites]
    for run in set_aside:
        then = RunState(run.spec, run.replaced, None).as_sent
        sites += [site for site in then.sites if site in run.spec.sites]
    sites = list(dict.fromkeys(sites))
    since = min((run.steps or run.replaced)[0][0].header.round for run in (*asked, *set_aside))
    return folder.arrivals(instructions[-1], sites, since, thorough)


def _refuse_edits(
    folder: RequestFolder,
    state: RequestState,
    steps: dict[str, Steps],
    records: dict[str, RunRecord],
    retry: bool,
) -> None:
    for key, sent in steps.items():
        entry, run = sent[-1][1], state.runs.get(key)
        record = records.get(key)
        recorded = record.ending if record and record.attempt == entry.attempt else None
        ending = (run and run.ending) or recorded or state.told.get((key, entry.attempt))
        where = f"{folder.request.path}: run {entry.run_id}"
        if ending is Ending.FAILED or (run and not run.is_edited):
            continue
        if run is None:
            raise ConfigError(f"{where} has been started, and cannot be removed. Put it back.")
        if key in state.retryable() and retry:
            continue
        dropped = set(run.dropped_sites)
        if ending and dropped and dropped.isdisjoint(folder.request.sites):
            continue  # it ended before they left the request, and keeps them
        before, now = run.as_sent.as_keys(), run.spec.as_keys()
        changed = listing(name for name in before | now if before.get(name) != now.get(name))
        remedy = (
            "Add --retry to start it again"
            if key in state.retryable()
            else "Undo that, and add the new model under a new RunID"
        )
        raise ConfigError(f"{where} was edited after it started ({changed} changed). {remedy}.")

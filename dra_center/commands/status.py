"""`dra-center status`: where a request and its runs stand, and what to do next."""

from typing import Any

from dra_center.protocol import refusals
from dra_center.protocol.folder import RequestFolder
from dra_center.protocol.moves import Move, next_move
from dra_center.protocol.popmednet import CANNOT_REOPEN, ends_for_good
from dra_center.protocol.state import RequestState, RunState, facts_of, look
from dra_center.protocol.step import WHILE_BLIND
from dra_core.config.settings import Transfer
from dra_core.console.command import STATUS_FORMAT
from dra_core.exchange.message import Ending
from dra_core.text import listing


def _state(folder: RequestFolder, state: RequestState) -> tuple[str, str]:
    """And what to do next."""
    run = "Run `dra-center run`."
    if state.latest is None:
        return "not started", run
    if any(each.is_narrowed for each in state.runs.values()):
        return "ready", "Run `dra-center run --retry`, to start again without the dropped sites."
    retry = " Mend the runs that did not finish, then run `dra-center run --retry`."
    retry = f" {CANNOT_REOPEN}" if ends_for_good(folder) else retry
    retry = retry if state.retryable() else ""
    match next_move(facts_of(folder, state, has_retries=False)):
        case Move.AWAIT_REPLIES if folder.request.settings.transfer is Transfer.MANUAL:
            outbox = folder.outbox.folder
            return "waiting", (
                f"Carry the files in {outbox} to the sites, and their replies back; or as zips,"
                " with `dra-center step`."
            )
        case Move.AWAIT_REPLIES:
            return "waiting", "Wait for the sites, or remind them to run `dra-site run`."
        case Move.AWAIT_TURN:
            return "waiting", "Wait for PopMedNet to deliver the sites' turn."
        case Move.DONE:
            return "ended", f"Read the results in {folder.msoc.folder}.{retry}"
        case Move.STAY_OPEN if folder.request.is_blind:
            return "open", f"Read the design in {folder.msoc.folder}. {WHILE_BLIND}{retry}"
        case Move.STAY_OPEN:
            return "open", f"Add runs, or close the request with last_runid_in: 1.{retry}"
    return "ready", run


def _current_estimates(folder: RequestFolder, run: RunState) -> dict[str, float]:
    """Those that the sites were last asked to try."""
    if not run.is_running or len(run.steps) < 2:
        return {}
    from dra_core.records.tasks import InitialValues

    reached = InitialValues.reached_in(folder.task_of(*run.steps[-1]))
    return dict(zip(reached.name, reached.value.tolist(), strict=True)) if reached else {}


def _code(site: str) -> int | str:
    return int(site) if site.isdigit() else site


def _of_run(folder: RequestFolder, run: RunState, state: RequestState) -> dict[str, Any]:
    entries = {
        site: reply.header.entry(run.spec.run_id) for site, reply in state.arrivals.replies.items()
    }
    errors = refusals.of_entries(dict.fromkeys(run.as_sent.sites) | entries)
    errors = errors if run.steps else folder.foreseen_refusals(run.spec.run_id)
    kept = run.dropped_sites if run.ending in (Ending.CONVERGED, Ending.NOT_CONVERGED) else ()
    return {
        "run_id": run.spec.run_id,
        "state": run.ending or ("running" if run.steps else "not started"),
        "blind": run.as_sent.blind,
        "attempt": run.attempt,
        "rounds": len(run.steps),
        "sites": [_code(site) for site in run.as_sent.sites],
        "keeps_dropped_sites": [_code(site) for site in kept],
        "reason": run.record.reason if run.record else errors or None,
        "estimates": _current_estimates(folder, run),
    }


def status(folder: RequestFolder) -> dict[str, Any]:
    state = look(folder, retry=True, thorough=True)
    word, next_step = _state(folder, state)
    awaited = state.arrivals.awaited
    return {
        "format_version": STATUS_FORMAT,
        "request_id": folder.request.settings.request_id,
        "state": word,
        "round": state.round,
        "awaiting": [_code(site) for site in awaited],
        "since": state.latest and state.latest.header.written,
        "incomplete": [name for names in awaited.values() for name in names],
        "runs": [_of_run(folder, run, state) for run in state.runs.values()],
        "ignored": folder.ignored(),
        "next": next_step,
    }


def in_words(report: dict[str, Any]) -> str:
    lines = [f"Request {report['request_id']}, round {report['round']}: {report['state']}."]
    if report["awaiting"]:
        sites = ", ".join(f"site {site}" for site in report["awaiting"])
        lines.append(f"  Awaiting: {sites} since {report['since']}")
    lines += [f"  Incomplete: {name}" for name in report["incomplete"]]
    lines += [f"  {line}" for line in report["ignored"]]
    for run in report["runs"]:
        state = "described" if run["blind"] and run["state"] == "converged" else run["state"]
        lines.append(f"  Run {run['run_id']}: {state}")
        if kept := ", ".join(f"site {site}" for site in run["keeps_dropped_sites"]):
            lines.append(f"    It keeps {kept}: it ended before dp_cd_list was narrowed.")
        if run["estimates"]:
            current = (f"{name} {value:.6g}" for name, value in run["estimates"].items())
            lines.append(f"    Current estimates, not final: {listing(current)}")
        if run["state"] != "converged":
            lines += [f"    {line}" for line in (run["reason"] or "").splitlines()]
    return "\n".join([*lines, f"  Next: {report['next']}"])

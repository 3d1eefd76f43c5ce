"""`dra-center status`."""

from typing import Any

from dra_center.protocol.folder import Office
from dra_center.protocol.state import Run, Standing, look
from dra_core.exchange.message import Ending
from dra_core.files import FORMAT_VERSION
from dra_core.settings import Transfer


def _state(office: Office, standing: Standing) -> tuple[str, str]:
    """And what to do next."""
    run = "Run `dra-center run`."
    if standing.latest is None:
        return "not started", run
    if any(each.is_narrowed for each in standing.runs.values()):
        return "ready", "Run `dra-center run --retry`, to start again without the dropped sites."
    if (
        standing.arrivals.awaited
        and not standing.arrivals.doubled
        and office.is_out(standing.latest)
    ):
        if office.request.settings.transfer is Transfer.MANUAL:
            return (
                "waiting",
                f"Carry the files in {office.outbox.folder} to the sites, and their replies back.",
            )
        return "waiting", "Wait for the sites, or remind them to run `dra-site run`."
    retry = " Mend the runs that did not finish, then run `dra-center run --retry`." * bool(
        standing.retryable()
    )
    if standing.all_ended and standing.is_closed and office.msoc.marker() == standing.marker:
        return "ended", f"Read the results in {office.msoc.folder}.{retry}"
    if standing.all_ended and not office.request.closes:
        return "open", f"Add runs, or close the request with last_runid_in: 1.{retry}"
    if office.turns and not office.turns.is_ours():
        return "waiting", "Wait for PopMedNet to deliver the sites' turn."
    return "ready", run


def _code(site: str) -> int | str:
    return int(site) if site.isdigit() else site


def _of_run(run: Run, standing: Standing) -> dict[str, Any]:
    entries = {
        site: reply.header.entry(run.spec.run_id)
        for site, reply in standing.arrivals.replies.items()
    }
    errors = "\n".join(
        f"site {site}: {entry.error}" for site, entry in entries.items() if entry and entry.error
    )
    kept = run.dropped_sites if run.ending in (Ending.CONVERGED, Ending.NOT_CONVERGED) else ()
    return {
        "run_id": run.spec.run_id,
        "state": run.ending or ("running" if run.steps else "not started"),
        "attempt": run.attempt,
        "rounds": len(run.steps),
        "sites": [_code(site) for site in run.as_sent.sites],
        "keeps_dropped_sites": [_code(site) for site in kept],
        "reason": run.record.reason if run.record else errors or None,
    }


def status(office: Office) -> dict[str, Any]:
    standing = look(office, retry=True, thorough=True)
    state, next_step = _state(office, standing)
    awaited = standing.arrivals.awaited
    return {
        "format_version": FORMAT_VERSION,
        "request_id": office.request.settings.request_id,
        "state": state,
        "round": standing.round,
        "awaiting": [_code(site) for site in awaited],
        "since": standing.latest and standing.latest.header.written,
        "incomplete": [name for names in awaited.values() for name in names],
        "runs": [_of_run(run, standing) for run in standing.runs.values()],
        "next": next_step,
    }


def in_words(report: dict[str, Any]) -> str:
    lines = [f"Request {report['request_id']}, round {report['round']}: {report['state']}."]
    if report["awaiting"]:
        sites = ", ".join(f"site {site}" for site in report["awaiting"])
        lines.append(f"  Awaiting: {sites} since {report['since']}")
    lines += [f"  Incomplete: {name}" for name in report["incomplete"]]
    for run in report["runs"]:
        lines.append(f"  Run {run['run_id']}: {run['state']}")
        if kept := ", ".join(f"site {site}" for site in run["keeps_dropped_sites"]):
            lines.append(f"    It keeps {kept}: it ended before dp_cd_list was narrowed.")
        if run["state"] != "converged":
            lines += [f"    {line}" for line in (run["reason"] or "").splitlines()]
    return "\n".join([*lines, f"  Next: {report['next']}"])

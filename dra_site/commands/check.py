"""`dra-site check`: read the data and apply the policy to a request, and send nothing."""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from dra_core.command import show
from dra_core.errors import ExitCode, RunError, explain
from dra_core.journal import Journal
from dra_core.reading.source import fold
from dra_core.spec import SITE_VARIABLE, RunSpec
from dra_core.spec.request import Request
from dra_core.text import listing
from dra_site.analyses.run import SiteRun
from dra_site.config import Policy, SiteConfig
from dra_site.protocol.answers import spec_of, table_for
from dra_site.protocol.folder import RequestFolder
from dra_site.release.disclosure import what_leaves
from dra_site.release.guards import Guards, Verdict
from dra_site.rows.library import Library


def runs_in_request(request: Request, dp_cd: str) -> list[RunSpec]:
    return [run for run in request.runs if dp_cd in run.sites]


def runs_in_inbox(folder: RequestFolder) -> tuple[str, list[RunSpec]] | None:
    """Each run as the center last sent it."""
    folder.look()
    messages = folder.inbox.list_headers().messages
    entries = {
        entry.run_id: entry
        for message in messages
        for entry in (*folder.tasks(message), *folder.aside(message))
    }
    return (
        (messages[0].header.request_id, [spec_of(e) for e in entries.values()])
        if messages
        else None
    )


def check_runs(config: SiteConfig, request_id: str, specs: Sequence[RunSpec]) -> ExitCode:
    policy = config.policy_for(request_id)
    if exception := config.exception_for(request_id):
        show(f"An exception applies to {request_id}: {listing(exception)}.")
    config.dplocal.mkdir(parents=True, exist_ok=True)
    faults, silent = 0, Journal(None, quiet=True)
    with (
        tempfile.TemporaryDirectory(
            dir=config.dplocal, prefix=".check", ignore_cleanup_errors=True
        ) as cache,
        contextlib.closing(
            Library(config, Path(cache) / "cache", lasting=False, journal=silent)
        ) as library,
    ):
        for spec in specs:
            show(f"\nRun {spec.run_id}: {spec.family} model of {spec.dataset}")
            try:
                faults += not _check(spec, specs, library, policy, config.keep_vars)
            except RunError as error:
                show(f"  Error: {explain(error)}")
                faults += 1
    show(f"\n{faults} of {len(specs)} runs would fail or be refused. Nothing was sent.")
    return ExitCode.FAILED if faults else ExitCode.DONE


def _check(
    spec: RunSpec, specs: Sequence[RunSpec], library: Library, policy: Policy, keep: Sequence[str]
) -> bool:
    guards = Guards(policy, spec)
    verdicts = guards.judge_access()
    if not any(verdict.refusal for verdict in verdicts):
        table = table_for(spec, specs, library, policy)
        run = SiteRun(spec.unweighted(), table, None)
        model = run.fit
        design, census = model.design, model.census
        show(f"  File: {table.path}")
        show(
            f"  Rows read: {table.rows:,}. Rows used: {census.rows:,}."
            + (f" Events: {census.events:,}." if design.roles.response.status else "")
        )
        if spec.censoring and 0 < census.events == census.rows:
            show("  Warning: no row is censored. Check censoring_lev.")
        for notice in model.notices():
            show(f"  Warning: {notice}")
        missing = design.missing_by_column()
        show(
            f"  Missing values: {', '.join(f'{name} {count:,}' for name, count in missing.items())}"
        )
        for reason, count in design.left_out.items():
            if count:
                show(f"  Left out, {reason}: {count:,}")
        absent = [n for n in keep if fold(n) not in (*table.kept, "all", SITE_VARIABLE)]
        if absent:
            show(f"  keep_vars that the file lacks: {listing(absent)}")
        verdicts += guards.judge_rows(run.counts)
    verdicts.append(guards.judge_event_times())
    for line in _verdict_lines(verdicts):
        show(line)
    for line in what_leaves(spec, policy):
        show(f"  {line}")
    return not any(verdict.refusal for verdict in verdicts)


def _verdict_lines(verdicts: Sequence[Verdict]) -> Iterator[str]:
    refusing = {verdict.guard for verdict in verdicts if verdict.refusal}
    for verdict in verdicts:
        if verdict.refusal:
            yield f"  {verdict.guard}: REFUSED: {verdict.refusal}"
        elif verdict.guard not in refusing:
            yield f"  {verdict.guard}: passes"

"""`dra-site check`: read the data and apply the policy to a request, and send nothing."""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from dra_core.command import show
from dra_core.errors import ExitCode, RunError, explain
from dra_core.journal import Journal
from dra_core.reading.source import fold
from dra_core.spec import SITE_VARIABLE
from dra_core.spec.request import Request
from dra_core.text import listing
from dra_site.analyses.families import FAMILIES
from dra_site.config import Policy, SiteConfig
from dra_site.protocol.answers import Job, table_for
from dra_site.protocol.state import Post
from dra_site.release.gate import Verdict
from dra_site.rows.library import Library


def jobs_in_request(request: Request, dp_cd: str) -> list[Job]:
    return [Job(run, request.propensity_of(run)) for run in request.runs if dp_cd in run.sites]


def jobs_in_inbox(post: Post) -> tuple[str, list[Job]] | None:
    """Each run as the center last sent it."""
    post.look()
    messages = post.inbox.list_headers().messages
    entries = {entry.run_id: entry for message in messages for entry in post.tasks(message)}
    return (
        (messages[0].header.request_id, [Job.of(e) for e in entries.values()]) if messages else None
    )


def check_jobs(config: SiteConfig, request_id: str, jobs: Sequence[Job]) -> ExitCode:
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
        for job in jobs:
            show(f"\nRun {job.spec.run_id}: {job.spec.family} model of {job.spec.dataset}")
            try:
                faults += not _check(job, jobs, library, policy, config.keep_vars)
            except RunError as error:
                show(f"  Error: {explain(error)}")
                faults += 1
    show(f"\n{faults} of {len(jobs)} runs would fail or be refused. Nothing was sent.")
    return ExitCode.FAILED if faults else ExitCode.DONE


def _check(
    job: Job, jobs: Sequence[Job], library: Library, policy: Policy, keep: Sequence[str]
) -> bool:
    gate, family = job.gate(policy), FAMILIES[job.spec.family]
    verdicts = gate.judge_access()
    if not any(verdict.refusal for verdict in verdicts):
        table = table_for(job, jobs, library, policy)
        model = job.model(table, None)
        design, census = model.design, model.census
        show(f"  File: {table.path}")
        show(
            f"  Rows read: {table.rows:,}. Rows used: {census.rows:,}."
            + (f" Events: {census.events:,}." if design.roles.response.status else "")
        )
        if job.spec.censoring and 0 < census.events == census.rows:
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
        verdicts += gate.judge_rows(census)
    verdicts.append(gate.judge_event_times())
    for line in _verdict_lines(verdicts):
        show(line)
    for line in _what_leaves(job, family.sends, policy):
        show(line)
    return not any(verdict.refusal for verdict in verdicts)


def _verdict_lines(verdicts: Sequence[Verdict]) -> Iterator[str]:
    refusing = {verdict.guard for verdict in verdicts if verdict.refusal}
    for verdict in verdicts:
        if verdict.refusal:
            yield f"  {verdict.guard}: REFUSED: {verdict.refusal}"
        elif verdict.guard not in refusing:
            yield f"  {verdict.guard}: passes"


def _what_leaves(job: Job, sends: str, policy: Policy) -> Iterator[str]:
    spec = job.spec
    yield f"  What would leave: {sends}. No row leaves."
    if named := (*spec.class_vars, *spec.local_strata, *([spec.km_var] if spec.km_var else [])):
        yield f"  Also the values of {listing(named)}, as names of groups."
    if spec.pools_risk_sets:
        yield (
            "  Also every event time, with covariate totals of those then at risk. Where one "
            "person leaves between two event times, these reveal that person's covariates."
        )
    elif spec.censoring and policy.allow_event_times:
        yield "  The baseline hazard curve would show every event time."
    if spec.km_var:
        yield "  Also every event time in each Kaplan-Meier group, with the number then at risk."
    if (spec.km_var or spec.pools_risk_sets) and (spec.weight or job.propensity):
        yield "  A time with one event shows that person's weight and day."
    if job.propensity:
        yield "  Also covariate means, and totals of weights, by treatment group."
    if job.propensity and not job.propensity.by_site:
        yield "  The weights themselves can be judged only once the pooled scores exist."

"""For `dra-site check`: read the data and apply the policy to a request, and send nothing."""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dra_core.console.command import show
from dra_core.console.journal import Journal
from dra_core.errors import ExitCode, RunError, explain
from dra_core.plan import Plan
from dra_core.plan.names import SITE_VARIABLE
from dra_core.reading.source import fold
from dra_core.records.parcel import Parcel
from dra_core.records.tasks import Ask
from dra_core.spec.request import Request
from dra_core.text import counted, listing
from dra_site.analyses.run import SiteRun
from dra_site.config import SiteConfig
from dra_site.protocol.answers import Tables, spec_of
from dra_site.protocol.folder import RequestFolder
from dra_site.release.admission import Admission
from dra_site.release.disclosure import what_leaves
from dra_site.release.footprints import Footprints
from dra_site.release.guards import Guards, Verdict, refusal_of
from dra_site.rows.library import Library
from dra_site.rows.table import Table


def runs_in_request(request: Request, dp_cd: str) -> list[Plan]:
    return [run.plan for run in request.runs if dp_cd in run.sites]


def runs_in_inbox(folder: RequestFolder) -> tuple[str, list[Plan]] | None:
    """Each run as the center last sent it."""
    folder.look()
    messages = folder.inbox.list_headers().messages
    entries = {
        entry.run_id: entry
        for message in messages
        for entry in (*folder.tasks(message), *folder.aside(message))
    }
    return (
        (messages[0].header.request_id, [spec_of(e).plan for e in entries.values()])
        if messages
        else None
    )


@dataclass
class _Checked:
    summary: str = ""
    refusals: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)

    def lines(self, plan: Plan, in_full: bool) -> Iterator[str]:
        verdict = "WOULD FAIL" if self.refusals else "passes"
        model = f"{plan.model.family} model of {plan.rows.dataset}"
        yield f"Run {plan.run_id}: {verdict}. {model}{self.summary}."
        yield from (f"  {line}" for line in self.refusals)
        yield from (f"  Warning: {line}" for line in self.warnings)
        yield from (f"  {line}" for line in self.details if in_full or self.refusals)


def check_runs(
    config: SiteConfig, request_id: str, plans: Sequence[Plan], in_full: bool
) -> ExitCode:
    policy = config.policy_for(request_id)
    if exception := config.exception_for(request_id):
        show(f"An exception applies to {request_id}: {listing(exception)}.")
    config.dplocal.mkdir(parents=True, exist_ok=True)
    failing, silent = [], Journal(None, quiet=True)
    with (
        tempfile.TemporaryDirectory(
            dir=config.dplocal, prefix=".check", ignore_cleanup_errors=True
        ) as cache,
        contextlib.closing(
            Library(config, Path(cache) / "cache", lasting=False, journal=silent)
        ) as library,
    ):
        tables = Tables(plans, library, policy)
        footprints, has_keys = Footprints(Path(cache) / "rows"), config.known_keys is not None
        admission = Admission(policy, has_keys, footprints, tables.differences.rows_apart)
        checker = _Checker(config, tables, admission)
        for plan in plans:
            checked = checker.check(plan)
            show("\n".join(checked.lines(plan, in_full)))
            failing += [plan.run_id] if checked.refusals else []
            if in_full:
                show("\n".join(f"  {line}" for line in what_leaves([plan], policy)))
    if not in_full:
        show("\n" + "\n".join(what_leaves(plans, policy)))
    named = f": {listing(failing, len(plans))}" if failing else ""
    show(
        f"\n{len(failing)} of {len(plans)} runs would fail or be refused{named}. Nothing was sent."
    )
    return ExitCode.FAILED if failing else ExitCode.DONE


class _Checker:
    def __init__(self, config: SiteConfig, tables: Tables, admission: Admission) -> None:
        self._config, self._tables, self._admission = config, tables, admission

    def check(self, plan: Plan) -> _Checked:
        checked, verdicts = _Checked(), self._admission.before_reading(plan)
        if not refusal_of(verdicts):
            try:
                verdicts += self._judge_rows(plan, checked)
            except RunError as error:
                checked.refusals.append(f"Error: {explain(error)}")
                verdicts.append(Guards(self._admission.policy, plan).judge_event_times())
        refused = [verdict for verdict in verdicts if verdict.refusal]
        checked.refusals += [f"{verdict.guard}: REFUSED: {verdict.refusal}" for verdict in refused]
        passed = {v.guard: None for v in verdicts if all(v.guard != r.guard for r in refused)}
        checked.details += [f"{guard}: passes" for guard in passed]
        if not checked.refusals:
            self._admission.answered.append(plan)
        return checked

    def _judge_rows(self, plan: Plan, checked: _Checked) -> list[Verdict]:
        admission, table = self._admission, self._tables.of(plan)
        run = SiteRun(plan.unweighted(), table, None)
        sample, census = run.after, run.fit.census
        events = f", {counted(census.events, 'event')}" if sample.roles.response.status else ""
        checked.summary = f", {census.rows:,} of {counted(table.rows, 'row')}{events}"
        alone = Guards(admission.policy, plan).judge_rows(run.counts)
        checked.warnings += run.fit.notices()
        if plan.secure_sums or not refusal_of(alone):
            checked.warnings += self._held_back(run, table)
        if plan.model.censoring and 0 < census.events == census.rows:
            checked.warnings.append("no row is censored. Check censoring_lev.")
        known = (*table.kept, "all", SITE_VARIABLE)
        if absent := [name for name in self._config.keep_vars if fold(name) not in known]:
            checked.warnings.append(f"keep_vars that the file lacks: {listing(absent)}")
        missing = (f"{name} {count:,}" for name, count in sample.missing_by_column().items())
        checked.details += [f"File: {table.path}", f"Missing values: {', '.join(missing)}"]
        checked.details += [f"Left out, {why}: {n:,}" for why, n in sample.left_out.items() if n]
        if plan.secure_sums and (guarding := [v.guard for v in alone if v.refusal]):
            checked.warnings.append(
                f"this site's own counts do not pass {listing(dict.fromkeys(guarding))}. It sends "
                "its sums only if the network's counts do, a round later."
            )
        return [*admission.on_rows(plan, run.counts), admission.beside_other_runs(plan)]

    def _held_back(self, run: SiteRun, table: Table) -> Iterator[str]:
        """As the first round would decide, after the runs that come before this one."""
        task = Parcel([Ask(describe=True)])
        runs = {"": run} | {tag: SiteRun(each, table, None) for tag, each in run.plan.repeats()}
        found = {tag: each.found(each.pieces(), task) for tag, each in runs.items()}
        decisions = self._admission.judge(1, found).decide()
        unless = ", unless the network's counts pass" if run.plan.secure_sums else ""
        if decisions[""].guards.holds_trend_back(run.counts):
            yield f"events are too few to send the sums for ph_test{unless}."
        if held := [p.name for p in decisions[""].pieces if p.name in decisions[""].held]:
            yield f"held back for a small count{unless}: {listing(held)}. The fit goes on."
        for decision in decisions.values():
            if (subgroup := decision.found.plan.rows.subgroup) and decision.refusal:
                yield f"the subgroup {' = '.join(subgroup)} is withheld{unless}: {decision.refusal}"

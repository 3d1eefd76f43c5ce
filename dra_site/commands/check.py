"""For `dra-site check`: read the data and apply the policy to a request, and send nothing."""

import contextlib
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dra_core.console.command import show
from dra_core.console.journal import Journal
from dra_core.errors import ExitCode, RunError, explain
from dra_core.reading.source import fold
from dra_core.records.parcel import Parcel
from dra_core.records.tasks import Ask
from dra_core.spec import SITE_VARIABLE, RunSpec
from dra_core.spec.request import Request
from dra_core.text import counted, listing
from dra_site.analyses.run import SiteRun
from dra_site.config import Policy, SiteConfig
from dra_site.protocol.answers import differences_for, spec_of, table_for
from dra_site.protocol.folder import RequestFolder
from dra_site.release.admission import Admission
from dra_site.release.disclosure import what_leaves
from dra_site.release.footprints import Footprints
from dra_site.release.guards import Guards, Verdict, refusal_of
from dra_site.rows.library import Library
from dra_site.rows.table import Table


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


@dataclass
class _Checked:
    summary: str = ""
    refusals: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)

    def lines(self, spec: RunSpec, in_full: bool) -> Iterator[str]:
        verdict = "WOULD FAIL" if self.refusals else "passes"
        yield f"Run {spec.run_id}: {verdict}. {spec.family} model of {spec.dataset}{self.summary}."
        yield from (f"  {line}" for line in self.refusals)
        yield from (f"  Warning: {line}" for line in self.warnings)
        yield from (f"  {line}" for line in self.details if in_full or self.refusals)


def check_runs(
    config: SiteConfig, request_id: str, specs: Sequence[RunSpec], in_full: bool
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
        checker = _Checker(config, policy, specs, library, Footprints(Path(cache) / "rows"))
        for spec in specs:
            checked = checker.check(spec)
            show("\n".join(checked.lines(spec, in_full)))
            failing += [spec.run_id] if checked.refusals else []
            if in_full:
                show("\n".join(f"  {line}" for line in what_leaves([spec], policy)))
    if not in_full:
        show("\n" + "\n".join(what_leaves(specs, policy)))
    named = f": {listing(failing, len(specs))}" if failing else ""
    show(
        f"\n{len(failing)} of {len(specs)} runs would fail or be refused{named}. Nothing was sent."
    )
    return ExitCode.FAILED if failing else ExitCode.DONE


class _Checker:
    def __init__(
        self,
        config: SiteConfig,
        policy: Policy,
        specs: Sequence[RunSpec],
        library: Library,
        footprints: Footprints,
    ) -> None:
        self._footprints = footprints
        self._config, self._policy, self._specs, self._library = config, policy, specs, library
        self._differences = differences_for(specs, library, policy)
        self._passed: list[RunSpec] = []

    def check(self, spec: RunSpec) -> _Checked:
        guards, checked = Guards(self._policy, spec), _Checked()
        verdicts = guards.judge_access()
        if not any(verdict.refusal for verdict in verdicts):
            try:
                verdicts += self._judge_rows(spec, guards, checked)
            except RunError as error:
                checked.refusals.append(f"Error: {explain(error)}")
        verdicts.append(guards.judge_event_times())
        refused = [verdict for verdict in verdicts if verdict.refusal]
        checked.refusals += [f"{verdict.guard}: REFUSED: {verdict.refusal}" for verdict in refused]
        passed = {v.guard: None for v in verdicts if all(v.guard != r.guard for r in refused)}
        checked.details += [f"{guard}: passes" for guard in passed]
        if not checked.refusals:
            self._passed.append(spec)
        return checked

    def _judge_rows(self, spec: RunSpec, guards: Guards, checked: _Checked) -> list[Verdict]:
        table = table_for(spec, self._specs, self._library, self._policy)
        run = SiteRun(spec.unweighted(), table, None)
        design, census = run.after, run.fit.census
        events = f", {counted(census.events, 'event')}" if design.roles.response.status else ""
        checked.summary = f", {census.rows:,} of {counted(table.rows, 'row')}{events}"
        checked.warnings += [*run.fit.notices(), *self._held_back(run, table)]
        if spec.censoring and 0 < census.events == census.rows:
            checked.warnings.append("no row is censored. Check censoring_lev.")
        known = (*table.kept, "all", SITE_VARIABLE)
        if absent := [name for name in self._config.keep_vars if fold(name) not in known]:
            checked.warnings.append(f"keep_vars that the file lacks: {listing(absent)}")
        missing = (f"{name} {count:,}" for name, count in design.missing_by_column().items())
        checked.details += [f"File: {table.path}", f"Missing values: {', '.join(missing)}"]
        checked.details += [f"Left out, {why}: {n:,}" for why, n in design.left_out.items() if n]
        apart = guards.judge_differences(self._differences.rows_apart(spec, self._passed))
        verdicts = guards.judge_rows(run.counts)
        if not spec.secure_sums:
            return [*verdicts, apart]
        if guarding := [verdict.guard for verdict in verdicts if verdict.refusal]:
            checked.warnings.append(
                f"this site's own counts do not pass {listing(dict.fromkeys(guarding))}. It sends "
                "its sums only if the network's counts do, a round later."
            )
        return [*guards.judge_alone(run.counts), apart]

    def _held_back(self, run: SiteRun, table: Table) -> Iterator[str]:
        """As the first round would decide, after the runs that come before this one."""
        task = Parcel([Ask(describe=True)])
        subgroups = {tag: SiteRun(each, table, None) for tag, each in run.spec.in_subgroups()}
        found = {
            tag: each.found(each.pieces(), task) for tag, each in ({"": run} | subgroups).items()
        }
        if not run.spec.secure_sums and refusal_of(
            Guards(self._policy, run.spec).judge_rows(run.counts)
        ):
            return
        decisions = Admission(self._policy, self._footprints, 1, found).decide()
        unless = ", unless the network's counts pass" if run.spec.secure_sums else ""
        if decisions[""].guards.holds_trend_back(run.counts):
            yield f"events are too few to send the sums for ph_test{unless}."
        if held := [p.name for p in decisions[""].pieces if p.name in decisions[""].held]:
            yield f"held back for a small count{unless}: {listing(held)}. The fit goes on."
        for decision in decisions.values():
            if (subgroup := decision.found.spec.subgroup) and decision.refusal:
                yield f"the subgroup {' = '.join(subgroup)} is withheld{unless}: {decision.refusal}"

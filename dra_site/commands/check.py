"""For `check` and `approve`: read the data and apply the policy to a request, and send nothing."""

import contextlib
import functools
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dra_core.catalogue import kinds_made
from dra_core.console.command import show
from dra_core.console.journal import Journal
from dra_core.errors import ConfigError, ExitCode, RunError, explain
from dra_core.exchange.message import Message
from dra_core.parts import variants_of
from dra_core.parts.description import Description, described
from dra_core.plan import Plan
from dra_core.plan.names import SITE_VARIABLE
from dra_core.reading.source import fold
from dra_core.records.parcel import Parcel
from dra_core.records.tasks import Ask
from dra_core.spec import RunSpec
from dra_core.spec.request import Request
from dra_core.text import counted, listing
from dra_site.analyses.run import SiteRun
from dra_site.commands.disclosure import what_leaves
from dra_site.commands.held_back import HeldBack, awaiting_the_network, held_back
from dra_site.config import Policy, SiteConfig
from dra_site.memory.store import memories
from dra_site.parts import Asked, drafts_of, pieces_of
from dra_site.protocol.answers import spec_of
from dra_site.protocol.approvals import Approvals
from dra_site.protocol.folder import RequestFolder
from dra_site.protocol.sections import findings
from dra_site.protocol.tables import Tables
from dra_site.release.admission import Admission, awaits_approval
from dra_site.release.drafts import Found, Piece
from dra_site.release.fewest import fewest_in_piece
from dra_site.release.gate import Gate
from dra_site.release.guards import Guards, Verdict, refusal_of
from dra_site.release.judge import Decision, Judge
from dra_site.release.rule import Asker
from dra_site.rows.library import Library
from dra_site.rows.table import Table


def runs_in_request(request: Request, dp_cd: str) -> list[RunSpec]:
    if dp_cd not in request.sites:
        raise ConfigError(
            f"{request.path}: site {dp_cd} is not in dp_cd_list. Correct one of them."
        )
    return [run for run in request.runs if dp_cd in run.sites]


def runs_in_messages(folder: RequestFolder, latest: Message) -> list[RunSpec]:
    """Each run of this message's request, as the center last sent it."""
    token = latest.header.request_token
    earlier = (m for m in folder.inbox.list_headers().messages if m.header.request_token == token)
    entries = {e.run_id: e for message in (*earlier, latest) for e in folder.entries(message)}
    return [spec_of(entry) for entry in entries.values()]


def model_of(plan: Plan, subject: str) -> str:
    kind = "self-controlled case series" if plan.rows.are_split else f"{plan.model.family} model"
    return f"{kind} of {subject}"


@dataclass
class Checked:
    """What the site's policy would make of one run."""

    plan: Plan
    sizes: dict[str, int] = field(default_factory=dict)  # rows "used" and "read", and "events"
    refusals: list[str] = field(default_factory=list)
    held_back: list[HeldBack] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    records: list[str] = field(default_factory=list)  # whom the coded records reach
    raw_columns: dict[str, list[str]] = field(default_factory=dict)  # read, by the site's table
    details: list[str] = field(default_factory=list)
    fewest: dict[str, int] = field(default_factory=dict)  # people behind a number, by where

    def lines(self, in_full: bool) -> Iterator[str]:
        plan, verdict = self.plan, "WOULD FAIL" if self.refusals else "passes"
        model = model_of(plan, "the site's own tables" if plan.rows.cohort else plan.rows.dataset)
        yield f"Run {plan.run_id}: {verdict}. {model}{in_numbers([self])}."
        read = (f"Read from {table}: {', '.join(own)}." for table, own in self.raw_columns.items())
        yield from (f"  {line}" for line in (*self.refusals, *read, *self.records))
        held = (each.sentence for each in self.held_back)
        yield from (f"  Warning: {line}" for line in (*self.warnings, *held))
        yield from (f"  {line}" for line in self.details if in_full or self.refusals)


def in_numbers(checks: Sequence[Checked]) -> str:
    """The rows and events of one run, or their range over several."""

    def span(key: str, noun: str = "") -> str:
        sizes = sorted({checked.sizes[key] for checked in checks if key in checked.sizes})
        if not sizes:
            return ""
        most = counted(sizes[-1], noun) if noun else f"{sizes[-1]:,}"
        return f"{sizes[0]:,} to {most}" if len(sizes) > 1 else most

    rows = span("used") and f"{span('used')} of {span('read', 'row')}"
    return "".join(f", {part}" for part in (rows, span("events", "event")) if part)


def checked_runs(
    config: SiteConfig,
    request_id: str,
    plans: Sequence[Plan],
    approved: Sequence[Plan],
    counts_people: bool = False,
) -> Iterator[Checked]:
    """With `counts_people`, each run's first round is worked out whole, which takes longer."""
    policy, silent = config.policy_for(request_id), Journal(None, quiet=True)
    config.dplocal.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(
            dir=config.dplocal, prefix=".check", ignore_cleanup_errors=True
        ) as cache,
        contextlib.closing(
            Library(config, Path(cache) / "cache", lasting=False, journal=silent)
        ) as library,
    ):
        memory_of, has_keys = memories(config.dplocal, keeps=False), config.known_keys is not None
        admission = Admission(policy, has_keys, memory_of, approved=approved)
        tables = Tables(plans, library, admission)
        yield from map(_Checker(config, request_id, tables, admission, counts_people).check, plans)


def check_runs(
    config: SiteConfig, request_id: str, token: str | None, runs: Sequence[RunSpec], in_full: bool
) -> ExitCode:
    policy, plans, failing = config.policy_for(request_id), [run.plan for run in runs], []
    if exception := config.exception_for(request_id):
        show(f"An exception applies to {request_id}: {listing(exception)}.")
    approved = Approvals(config, request_id, token).covered(runs)
    waiting = [plan for plan in plans if awaits_approval(policy, plan, approved)]
    for checked in checked_runs(config, request_id, plans, [*approved, *waiting]):
        show("\n".join(checked.lines(in_full)))
        failing += [checked.plan.run_id] if checked.refusals else []
        if in_full:
            show("\n".join(f"  {line}" for line in what_leaves([checked.plan], policy)))
    if not in_full:
        show("\n" + "\n".join(what_leaves(plans, policy)))
    if waiting:
        names = listing(plan.run_id for plan in waiting)
        show(f"\nThe formulas of {names} will wait for `dra-site approve`.")
    named = f": {listing(failing, len(plans))}" if failing else ""
    show(
        f"\n{len(failing)} of {len(plans)} runs would fail or be refused{named}. Nothing was sent."
    )
    return ExitCode.FAILED if failing else ExitCode.DONE


@dataclass
class _Checker:
    """A dry run of a request's runs, in their order, through the site's own admission."""

    _config: SiteConfig
    _request_id: str
    _tables: Tables
    _admission: Admission
    _counts_people: bool

    def check(self, plan: Plan) -> Checked:
        checked, verdicts = Checked(plan), self._admission.before_reading(plan)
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
        return checked

    def _judge_rows(self, plan: Plan, checked: Checked) -> list[Verdict]:
        admission, table = self._admission, self._tables.of(plan)
        run = SiteRun(plan.unweighted(), table, None)
        sample, census = run.after, run.fit.census
        checked.sizes = {"used": census.rows, "read": table.rows}
        if sample.roles.response.status:
            checked.sizes["events"] = census.events
        guards = Guards(admission.policy, plan)
        alone = guards.judge_rows(run.counts)
        checked.warnings += run.fit.notices()
        if run.records:
            checked.records += run.records.lines()
            checked.warnings += run.records.warnings()
        verdicts = admission.on_rows(plan, run.counts)
        found = {} if refusal_of(verdicts) else self._first_round(plan, run, table)
        near = found[""].allowed.fit_is_near if found else ""
        (alone if plan.secure_sums else verdicts).append(guards.judge_near(near))
        if not refusal_of(verdicts):
            decisions = Judge(admission.policy, found).decide()
            checked.held_back += held_back(run, decisions)
            counted_in = (d for d in decisions.values() if plan.secure_sums or not d.refusal)
            for decision in counted_in if self._counts_people else ():
                for where, people in _fewest(admission.policy, decision):
                    if 0 < people < checked.fewest.get(where, people + 1):
                        checked.fewest[where] = int(people)
        if raw := (table.whole or table).raw:
            checked.raw_columns = raw.columns_read
        if plan.model.censoring and 0 < census.events == census.rows:
            checked.warnings.append("no row is censored. Check censoring_lev.")
        if self._config.keep_vars and not self._config.row_files:
            checked.warnings.append("keep_vars does nothing while row_files is false.")
        known = (*table.kept, "all", SITE_VARIABLE)
        if absent := [name for name in self._config.keep_vars if fold(name) not in known]:
            checked.warnings.append(f"keep_vars that the file lacks: {listing(absent)}")
        missing = (f"{name} {count:,}" for name, count in sample.missing_by_column().items())
        checked.details += [f"File: {table.path}", f"Missing values: {', '.join(missing)}"]
        checked.details += [f"Left out, {why}: {n:,}" for why, n in sample.left_out.items() if n]
        if plan.secure_sums and (guarding := [v.guard for v in alone if v.refusal]):
            checked.held_back.append(awaiting_the_network(guarding))
        return verdicts

    def _first_round(self, plan: Plan, run: SiteRun, table: Table) -> dict[str, Found]:
        """As it would be after the runs that come before this one, and all that has left."""
        asked, admission = Asked(Parcel([Ask(describe=True)])), self._admission
        runs = {"": run} | {tag: SiteRun(each, table, None) for tag, each in variants_of(run.plan)}
        is_whole = self._counts_people and not (plan.awaits_scores or plan.secure_sums)
        is_foreseen = not (plan.awaits_scores and plan.design.drops_rows)
        return findings(
            admission,
            Asker(self._request_id, "check", plan, 1, table.fingerprint),
            {tag: (each, asked) for tag, each in runs.items()},
            functools.partial(self._tables.surveyor, plan) if is_foreseen else None,
            work=drafts_of if is_whole else pieces_of,
        )


def _in_words(piece: Piece) -> str:
    if isinstance(piece.record, Description):
        return f"Table 1, for {piece.name.removeprefix(described(''))}"
    return f"the {piece.name}"


def _fewest(policy: Policy, decision: Decision) -> Iterator[tuple[str, int]]:
    """Under masks, a piece that waits for the network's counts is counted as if it left."""
    plan, counts = decision.found.plan, decision.found.counts
    of_terms = (rows for split in counts.splits for rows in split.rows.tolist())
    totals = [counts.rows, counts.events, counts.rows - counts.events]
    if not plan.model.keeps_scores_at_sites:
        totals += (*of_terms, *counts.unusual.values())
        yield "a pair of the model's terms", counts.pairs.fewest
    yield from (("the model's totals", people) for people in totals)
    if any(kind.grain == "event_time" for kind in kinds_made(plan)):
        yield "the sums for one event time", 1
    for piece in decision.pieces if plan.secure_sums else decision.passed:
        yield _in_words(piece), fewest_in_piece(piece)
    if plan.secure_sums or plan.awaits_scores:
        yield from (("a count of the rows left out", n) for n in counts.left_out.values())
    if not plan.secure_sums:
        for record, people in Gate(policy, decision).release().records:
            words = record.words().removesuffix(".")
            yield f'the table "{words}"', people

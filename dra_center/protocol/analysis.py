"""One attempt of one run at the center: its parts, taken through the rounds together."""

from collections.abc import Iterable

from dra_center.analyses.masked import about_merging, early_estimate
from dra_center.findings.held import made_inexact, uncounted_note
from dra_center.findings.kinds import described_alike
from dra_center.findings.part import CenterPart, Finding, Measured
from dra_center.findings.people import all_heads
from dra_center.parts import FirstRound
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_center.tables import run as tables
from dra_center.tables.diagnostics import diagnostics, heterogeneity_check
from dra_center.tables.sensitivity import sensitivity
from dra_core.parts import variants_of
from dra_core.plan import Family, Plan
from dra_core.records import tasks
from dra_core.records.masked import Note, RelayedNotes
from dra_core.records.parcel import Parcel
from dra_core.records.record import Record


def first_task(plan: Plan, given: Iterable[Record]) -> Parcel:
    sections = {tag: Parcel([tasks.Ask(describe=True)]) for tag, _ in variants_of(plan)}
    return Parcel([tasks.Ask(describe=True), *given], sections)


class Analysis:
    """A run under way at the center. It takes in each round's replies, and makes the next task."""

    def __init__(self, plan: Plan, task: Parcel, first: Pool) -> None:
        self._plan = plan
        self._scores = [record for record in task if isinstance(record, tasks.Propensity)]
        self._latest = task
        self._notices: list[str] = []
        self._parts: list[CenterPart] = []
        self.rounds = 1
        # Under secure sums the first round is asked again with these, and so is every later one.
        self._notes: list[Note] = []
        self.early_estimate = ""  # in words, in the round in which it opens ahead of the rest
        self._has_estimate = False
        self._begin(task, first)

    @property
    def _relayed(self) -> list[RelayedNotes]:
        return [RelayedNotes.of(self._notes)] if self._notes else []

    def _begin(self, task: Parcel, first: Pool) -> None:
        plan = first.settled(self._plan)
        if notes := first.notes_to_relay():
            self._notes += notes
            self.early_estimate = "" if self._has_estimate else early_estimate(plan, task, first)
            self._has_estimate |= bool(self.early_estimate)
            return
        self._plan, self.early_estimate = plan, ""
        self._held = [*made_inexact(first), *about_merging(plan, first)]
        first, self._notices = described_alike(first)
        begun = FirstRound(plan, task, first)
        self._rows, self._parts = begun.rows, begun.parts()

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        self.rounds += 1
        self._latest = asked
        if not self._parts:
            self._begin(asked, pool)
            return
        self._notices += pool.notices()
        for part in self._parts:
            part.absorb(asked, pool)

    def ask(self) -> Parcel:
        """The next task, which is whole; empty when every part is done."""
        if not self._parts:
            return self._latest.having(*self._relayed)
        asked = [part.ask() for part in self._parts]
        if not any(asked):
            return Parcel()
        records = [record for each in asked for record in each]
        sections = {tag: section for each in asked for tag, section in each.sections.items()}
        return Parcel([tasks.Ask()], sections).having(*records, *self._scores, *self._relayed)

    def warnings(self) -> list[str]:
        """Those found so far."""
        if not self._parts:
            return []
        of_parts = (warning for part in self._parts for warning in part.warnings())
        return list(dict.fromkeys((*of_parts, *self._notices)))

    def finish(self, more_warnings: Iterable[str] = ()) -> Finding:
        whole = Finding(warnings=[*self.warnings(), *more_warnings], held=list(self._held))
        for finding in (part.finish() for part in self._parts):
            whole.tables |= finding.tables
            whole.facts += finding.facts
            whole.warnings += finding.warnings
            whole.held += finding.held
            whole.handover += finding.handover
            for check, measured in finding.measured.items():
                whole.measured[check] = whole.measured.get(check, Measured()).joined(measured)
            whole.status = whole.status or finding.status
        assert whole.status is not None
        if self._plan.model.one_round and whole.handover:  # the row files need the scores too
            whole.handover += self._scores
        if self._plan.exposure:
            with_rows = [s for s, own in self._rows.counts.items() if own.used] or self._plan.sites
            whole.measured["heterogeneity"] = heterogeneity_check(
                self._plan, whole.tables, with_rows
            )
            whole.tables["diagnostics"] = diagnostics(self._plan, whole.measured)
        whole.tables["convrg_status"] = tables.convergence(self._plan, whole.status, self.rounds)
        has_ratio = self._plan.is_fitted and self._plan.model.family is not Family.LINEAR
        if self._plan.compares_groups and has_ratio:
            heads = all_heads(self._rows)
            share = heads.with_event / heads.people
            whole.tables["sensitivity"] = sensitivity(self._plan, whole.tables, share)
        if "cens_sum" in whole.tables and (note := uncounted_note(self._rows.first)):
            whole.tables["cens_sum"] = frames.noted(whole.tables["cens_sum"], note)
        if whole.held:
            whole.tables["held_back"] = tables.held_table(whole.held)
            whole.warnings += [each.note for each in whole.held]
        whole.tables["modelinfo"] = tables.model_info(self._plan, whole.facts, whole.warnings)
        return whole

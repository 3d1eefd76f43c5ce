"""The pooled rows, as the sites describe them in the first round."""

from collections.abc import Collection, Iterator

import numpy as np

from dra_center.findings.kinds import masked_warnings, require_one_kind
from dra_center.findings.records import record_warnings
from dra_center.findings.steps import AttritionStep, known_steps
from dra_center.pool import Pool, blaming
from dra_core.errors import BadMessage, RunError
from dra_core.limits import MAX_TERMS
from dra_core.maths.arrays import Floats
from dra_core.parts.enrolment import HiddenTotals, SeveralRows
from dra_core.plan import Plan
from dra_core.plan.cohort import exclusion_reasons, intended_reasons
from dra_core.records.parcel import Parcel
from dra_core.records.replies import Moments, OutcomeValues, RowCounts
from dra_core.records.shapes import NUMERIC, Terms
from dra_core.records.tasks import InitialValues
from dra_core.text import counted, listing
from dra_core.values.labels import MISSING, case_warning, differ_only_in_case, in_order


class Enrolment:
    """How many rows there are, and why others were left out."""

    def __init__(self, plan: Plan, first: Pool) -> None:
        self.plan = plan
        self.first = first
        self.counts = first.by_site(RowCounts)
        for site, counts in first.each(RowCounts).items():
            with blaming(site):
                _validate(counts)
        require_one_kind(plan, first)
        self.total = total = first.total(RowCounts)
        totals = len(exclusion_reasons(plan)) + 1
        self.hidden = first.total_of_those_sent(HiddenTotals, total=totals)
        several = first.total_of_those_sent(SeveralRows)
        self.repeats_people = bool(several and several.sites)
        self.knows_repeats = several is not None
        self.people, self.events = total.people, total.events
        self.weight, self.event_weight = total.weight, total.event_weight
        if not self.people:
            raise self._failure(
                "no site has a usable row, so there are no events or outcomes to fit."
            )

    def outcome_codes(self) -> tuple[list[str], list[str]]:
        """The codes that were taken as events, and the others."""
        found = self.first.by_site(OutcomeValues).values()
        events = in_order(code for values in found for code in values.event)
        rare = ["(codes too rare to name)"] if any(values.rare_event for values in found) else []
        return events + rare, in_order(code for values in found for code in values.other)

    def require_events(self, remedy: str) -> None:
        if self.events:
            return
        if codes := self.plan.model.outcome_codes:
            remedy = f"No record within follow-up fits outcome_codes ({listing(codes)})."
        raise self._failure(f"there are no events at any site. {remedy}")

    def _failure(self, problem: str) -> RunError:
        """With the likely causes, since a run that fails here gives no warnings."""
        said = (problem, self._left_out(), *record_warnings(self.plan, self.first))
        return RunError(" ".join(filter(None, said)))

    def steps(self, site: str | None = None) -> list[AttritionStep]:
        """Those at which rows were left out: at one site, or at all."""
        counts = self.total if site is None else self.counts[site]
        hidden = self.hidden if site is None else self.first.by_site(HiddenTotals).get(site)
        return [step for step in known_steps(self.plan, counts.reasons, hidden) if step.lost != 0]

    def _left_out(self, but: Collection[str] = ()) -> str:
        steps = (step for step in self.steps() if not set(step.reasons).issubset(but))
        reasons = {step.in_words(self.plan): step.lost for step in steps if step.lost}
        lines = [f"{count:,} for {reason}" for reason, count in reasons.items()]
        total = counted(sum(reasons.values()), "row was", "rows were")
        return f"{total} left out: {listing(lines)}." if lines else ""

    def warnings(self) -> Iterator[str]:
        if left_out := self._left_out(but=intended_reasons(self.plan)):
            yield left_out
        if self.total.changed:
            sites = [site for site, counts in self.counts.items() if counts.changed]
            where = f"site {listing(sites)}" if sites else counted(self.total.changed, "site")
            yield (
                f"The data changed at {where} after an earlier run of this request had ended, so "
                "its runs are on different data. To have all on the new, start a new request."
            )
        compares_events = self.plan.exposure and self.plan.model.censoring and not self.plan.blind
        for site, counts in self.counts.items():
            if not counts.used:
                yield f"Site {site} has no usable rows."
            elif compares_events and not counts.events:
                yield f"Site {site} has no events, so it adds rows and time but no comparison."
        if self.repeats_people and not self.plan.rows.person:
            yield (
                "Some people have several rows, and the errors take those for different people. "
                "Keep one row for each person, or do without ps_match, Freq, firth and robust: "
                "false, none of which can be clustered by person_var."
            )
        yield from record_warnings(self.plan, self.first)
        yield from self.first.notices()
        yield from masked_warnings(self.plan, self.first)


def _validate(counts: RowCounts) -> None:
    is_nested = counts.events <= counts.people >= counts.used <= counts.read
    is_weighed = counts.event_weight >= 0 <= counts.weight and (counts.used > 0) == (
        counts.weight > 0
    )
    if not (is_nested and is_weighed):
        raise BadMessage("its counts do not add up")


class PooledTerms(Enrolment):
    """The pooled rows of a run that fits a model: their counts, terms, means and covariance."""

    def __init__(self, plan: Plan, first: Pool) -> None:
        super().__init__(plan, first)
        self.moments = first.each(Moments)
        first.changed(self._checked)
        self.levels = {
            n: self._levels_of(n) for n in plan.model.covariates if plan.model.is_class(n)
        }
        self.references = {name: self._reference_of(name) for name in self.levels}
        self.terms, self.covariance = first.moments(self._terms())

    def _checked(self, site: str, parcel: Parcel) -> Parcel:
        terms = self.moments[site].terms
        pairs = zip(terms.variable, terms.level, strict=True)
        numeric = [variable.casefold() for variable, level in pairs if level == NUMERIC]
        if numeric != [
            each.name.casefold() for each in self.plan.model.regressors if not each.classes
        ]:
            raise BadMessage("its terms are not those of the run")
        parcel.expect(term=len(terms), sum=len(terms) + 1, column=len(terms) + 2)
        return parcel

    def _levels_of(self, name: str) -> list[str]:
        return in_order(
            level
            for moments in self.moments.values()
            for variable, level in zip(moments.variable, moments.level, strict=True)
            if variable.casefold() == name.casefold()
        )

    def _reference_of(self, name: str) -> str:
        reference = self.plan.model.reference(name, self.levels[name])
        if reference not in self.levels[name]:
            raise RunError(
                f'class_ref gives "{reference}" for {name}, which no site has. '
                f"Choose among {listing(self.levels[name])}."
            )
        return reference

    def _terms(self) -> Terms:
        # A covariate that nobody lacks needs no flag.
        own = (zip(each.variable, each.centre, strict=True) for each in self.moments.values())
        idle = set(self.plan.model.gap_flags) - {
            name for pairs in own for name, mean in pairs if mean
        }
        pairs = [pair for pair in self.plan.model.terms(self.levels) if pair[0] not in idle]
        if not 0 < len(pairs) <= MAX_TERMS:
            raise RunError(
                f"the model has {len(pairs):,} terms, and must have 1 to {MAX_TERMS:,}. Check the"
                " levels of class_vars."
            )
        variables, levels = zip(*pairs, strict=True)
        return Terms(variables, levels, np.zeros(len(pairs)))

    def recoding(self, site: str) -> Floats:
        """From a site's first-round [1, z] to the pooled."""
        return self.terms.recoding(self.moments[site].terms)

    def site_scatter(self, site: str) -> Floats:
        select = self.recoding(site)[1:, 1:]
        return np.asarray(select @ self.moments[site].scatter @ select.T)

    def require_no_reference_in(self, given: InitialValues) -> None:
        for name, level in self.references.items():
            if given.for_names((name + level,)).any():
                raise RunError(
                    f"{self.plan.model.initial_table} gives a value for {name}{level}, the "
                    "reference level. Remove that column, or set class_ref."
                )

    def warnings(self) -> Iterator[str]:
        yield from super().warnings()
        for name, levels in self.levels.items():
            if len(levels) == 1:
                yield f"{name} has only one level, and adds no term."
            if differ_only_in_case(levels):
                yield case_warning(name)
            listed = () if name in self.plan.found_levels else self.plan.model.declared_levels(name)
            if absent := [at for at in listed if at not in (*levels, MISSING)]:
                yield f"No site has {listing(absent)} in {name}, though class_levels lists it."

"""The Cox model as a part of a run: one of three ways to its maximum, and then its tables."""

from dataclasses import replace

from dra_center.analyses.cox.across_sites import AcrossSites
from dra_center.analyses.cox.profile import ProfileFit
from dra_center.analyses.cox.strata import PooledStrata
from dra_center.analyses.cox.within_sites import WithinSites
from dra_center.analyses.fit import Fit
from dra_center.analyses.likelihood import point_of
from dra_center.analyses.newton import Newton
from dra_center.findings.cohort import PooledTerms
from dra_center.findings.held import Held, How
from dra_center.findings.part import Finding, Measured
from dra_center.findings.solution import Solution
from dra_center.tables import cox as tables
from dra_center.tables.diagnostics import of_exposure
from dra_center.tables.ph_test import ph_table
from dra_center.tables.site_estimates import without_site_table
from dra_core.maths.rank import independent_terms, whitener
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.parcel import Parcel
from dra_core.text import listing

_HAZARDS = "proportional_hazards"


class CoxFit(Fit):
    """The part that fits a Cox model, and makes its tables, baselines and test of hazards."""

    def __init__(self, cohort: PooledTerms, task: Parcel) -> None:
        plan, first = cohort.plan, cohort.first
        self._cohort = cohort
        self._risk = risk = (
            AcrossSites(cohort) if plan.model.pools_risk_sets else WithinSites(cohort)
        )
        self._profile = None
        if plan.model.one_round and isinstance(risk, WithinSites):
            self._profile = ProfileFit(risk, task)
        self._strata = PooledStrata(cohort, first) if first.has(sent.Strata) else None
        super().__init__(self._profile or Newton(risk, task))

    def warnings(self) -> list[str]:
        cohort, plan, found = self._cohort, self._cohort.plan, []
        if len(codes := cohort.outcome_codes()[0]) > 1:
            found.append(
                f"Several values of {plan.model.censoring} count as events: {listing(codes)}. "
                "If some mean censored, list them under censoring_lev."
            )
        emptied = [
            s for s, c in cohort.counts.items() if 0 < c.events == c.people and c.used < c.read
        ]
        if emptied or cohort.events == cohort.people:
            where = "" if cohort.events == cohort.people else f" at site {listing(emptied)}"
            found.append(
                f"No censored row is left{where}. Check censoring_lev, and that censored rows have"
                " a time."
            )
        if isinstance(self._risk, AcrossSites) and self._risk.times.cells.has_near_ties():
            found.append(sent.NEAR_TIES)
        if self._profile and not self._profile.took_one_round:
            found.append(
                "The profile does not pin the estimate down, as when the hazard ratio is extreme. "
                "The fit goes on in ordinary rounds."
            )
        return found + list(self._strata.warnings() if self._strata else ())

    def finish(self) -> Finding:
        solution, plan = self.solver.solution(), self._cohort.plan
        limits = self._profile.limits() if self._profile and not plan.sandwich else None
        finding = tables.cox_finding(solution, limits)
        if self._profile:
            finding.tables["profile"] = tables.profile_table(*self._profile.curve())
        if self._profile and (without := self._profile.without_each_site()):
            finding.tables["without_site"] = without_site_table(without)
        if self._strata:
            self._add_strata(finding, self._strata, solution)
        if self._profile and not solution.last:
            coefficients = tasks.Coefficients(solution.beta)
            finding.handover += [tasks.Ask(summary=True), self._risk.layout.coding, coefficients]
        if plan.model.ph_test and (solution.last or self._profile):
            self._add_ph_test(finding, solution)
        return finding

    def _add_ph_test(self, finding: Finding, solution: Solution) -> None:
        """Among the sites that sent their trend."""
        cohort, estimates, point = self._cohort, solution.estimates, solution.point
        pool, profile = solution.last or cohort.first, None if solution.last else self._profile
        lacking = [
            s for s, said in pool.by_site(sent.Notices).items() if sent.NO_TREND in said.text
        ]
        counts = cohort.first.each(sent.RowCounts)
        senders = [site for site in counts if counts[site].events and site not in lacking]
        kind = sent.ProfileTrend if profile else sent.TimeTrend
        if not senders or (cohort.plan.secure_sums and not pool.has(kind)):
            note = (
                "There is no ph_test: the sites held back the trend over time, since a few events "
                "could be dated from it. Widen the outcome, or ask for allow_event_times."
            )
            finding.held.append(Held("ph_test", How.HELD, note))
            finding.measured[_HAZARDS] = Measured(None, ["The sites held its sums back."])
            return
        note = ""
        if lacking:
            note = f"It lacks site {listing(lacking, 1000)}, where a few events could be dated."
            said = note.replace("It", "ph_test", 1)
            finding.held.append(Held("ph_test", How.HELD, said, len(lacking)))
            pool = pool.among(senders)
            total = profile.likelihood(pool) if profile else pool.total(sent.Likelihood)
            point = point_of(solution.beta, total)
            kept = independent_terms(point.information, self._risk.problem.scale) & estimates.kept
            white = whitener(point.information, kept)
            estimates = replace(estimates, kept=kept, model_covariance=white.T @ white)
        trend = profile.trend(pool) if profile else self._risk.trend(pool)
        meat = None
        if cohort.plan.sandwich and profile:
            meat = profile.trend_meat(pool)
        elif cohort.plan.sandwich:
            meat = pool.total(sent.TrendSandwich, trend_term=2 * len(trend.score)).meat
        finding.tables["ph_test"] = table = ph_table(estimates, point, trend, meat, note)
        tests = [p for p in of_exposure(cohort.plan, table, "ProbChiSq") if p is not None]
        doubts = [note] * bool(note) if tests else ["The test could not be made."]
        finding.measured[_HAZARDS] = Measured(tests[0] if tests else None, doubts)

    def _add_strata(self, finding: Finding, strata: PooledStrata, solution: Solution) -> None:
        finding.tables["cens_sum"] = strata.censoring_summary()
        if last := solution.last:
            beta = solution.estimates.beta
            steps = self._risk.baseline(strata, last, beta)
            finding.tables |= strata.baselines(*steps, beta, finding.warnings)
            if thinned := [s for s, curve in last.by_site(sent.Baseline).items() if curve.thinned]:
                sites = listing(thinned, 1000)
                how = f"Exact, but thinned by site {sites} to steps of several events"
                finding.facts.append(("Baseline Curves", how))
        if strata.merged:
            how = "are merged in cens_sum and have no curve; the fit keeps them apart"
            finding.facts.append(("Small Strata", f"{strata.merged:,} {how}"))

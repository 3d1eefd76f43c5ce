"""The Cox model as a part of a run: one of three ways to its maximum, and then its tables."""

from dra_center.analyses.cohort import Cohort
from dra_center.analyses.cox.across_sites import AcrossSites
from dra_center.analyses.cox.profile import Profile
from dra_center.analyses.cox.strata import PooledStrata
from dra_center.analyses.cox.within_sites import WithinSites
from dra_center.analyses.fit import Fit
from dra_center.analyses.newton import Newton
from dra_center.analyses.part import Finding
from dra_center.analyses.solution import Solution
from dra_center.tables import cox as tables
from dra_center.tables.ph_test import ph_table
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.parcel import Parcel
from dra_core.text import listing


class CoxFit(Fit):
    def __init__(self, cohort: Cohort, task: Parcel) -> None:
        spec, first = cohort.spec, cohort.first
        self._cohort = cohort
        self._risk = risk = AcrossSites(cohort) if spec.pools_risk_sets else WithinSites(cohort)
        self._profile = None
        if spec.one_round and isinstance(risk, WithinSites):
            self._profile = Profile(risk, task)
        self._strata = PooledStrata(cohort, first) if first.has(sent.Strata) else None
        super().__init__(self._profile or Newton(risk, task))

    def warnings(self) -> list[str]:
        cohort, spec, found = self._cohort, self._cohort.spec, []
        if len(codes := cohort.outcome_codes()[0]) > 1:
            found.append(
                f"Several values of {spec.censoring} count as events: {listing(codes)}. "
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
        solution, spec = self.solver.solution(), self._cohort.spec
        limits = self._profile.limits() if self._profile and not spec.sandwich else None
        finding = tables.cox_finding(solution, limits)
        if self._profile:
            finding.tables["profile"] = tables.profile_table(*self._profile.curve())
        if self._strata:
            self._add_strata(finding, self._strata, solution)
        trend = None
        if solution.last:
            trend = self._risk.trend(solution.last) if spec.ph_test else None
        elif self._profile:
            trend = self._profile.trend() if spec.ph_test else None
            coefficients = tasks.Coefficients(solution.beta)
            finding.handover += [tasks.Ask(summary=True), self._risk.layout.coding, coefficients]
        if trend:
            finding.tables["ph_test"] = ph_table(solution.estimates, solution.point, trend)
        return finding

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

"""Case (a): each risk set lies within a site, so the sites' likelihoods add."""

import numpy as np

from dra_center.analyses.cox.strata import PooledStrata
from dra_center.analyses.likelihood import PooledLikelihood, point_of
from dra_center.findings.coefficients import Layout
from dra_center.findings.cohort import PooledTerms
from dra_center.pool import Pool
from dra_core.maths.arrays import Floats, Ints, positions
from dra_core.maths.newton import Problem
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.record import Record


def cox_problem(cohort: PooledTerms) -> tuple[Layout, Problem]:
    cohort.require_events("Check censoring_var and censoring_lev.")
    problem = Problem.of(cohort.terms.centre, cohort.covariance, cohort.event_weight)
    return Layout(cohort, intercept=False, centred=True), problem


def time_origin(cohort: PooledTerms) -> list[Record]:
    """For the test of proportional hazards: the mean event time, which only saves it digits."""
    if not cohort.plan.model.ph_test:
        return []
    means = cohort.first.by_site(sent.MeanEventTime)
    events = {site: cohort.counts[site].events for site in means}
    total = sum(own.mean * events[site] for site, own in means.items())
    return [tasks.TimeOrigin(total / (sum(events.values()) or 1))]


class WithinSites(PooledLikelihood):
    def __init__(self, cohort: PooledTerms) -> None:
        layout, problem = cox_problem(cohort)
        null = cohort.first.total(sent.NullLikelihood, layout.recoding)
        super().__init__(layout, problem, point_of(problem.origin, null))

    def ask(self, beta: Floats, step_size: float, last: bool) -> list[Record]:
        return [*super().ask(beta, step_size, last), *time_origin(self.layout.cohort)]

    def trend(self, last: Pool) -> sent.TimeTrend:
        return last.total(sent.TimeTrend)

    def baseline(
        self, strata: PooledStrata, last: Pool, beta: Floats
    ) -> tuple[Ints, Floats, Floats]:
        """Each step's stratum, its time, and the log cumulative hazard at the pooled means."""
        parts = [
            (
                positions(strata.labels_at(site, curve.labels), strata.labels)[curve.group],
                curve.time,
                np.log(curve.hazard) - beta @ self.layout.cohort.recoding(site)[1:, 0],
            )
            for site, curve in last.each(sent.Baseline).items()
        ]
        stratum, time, log_hazard = (np.concatenate(column) for column in zip(*parts, strict=True))
        return stratum, time, log_hazard

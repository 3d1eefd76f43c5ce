"""The center's half of the logistic and the Poisson model."""

import numpy as np

from dra_center.analyses.fit import Fit
from dra_center.analyses.likelihood import PooledLikelihood
from dra_center.analyses.newton import Newton
from dra_center.findings.coefficients import Layout
from dra_center.findings.cohort import Enrolment, PooledTerms
from dra_center.findings.part import Finding
from dra_center.tables.glm import glm_finding
from dra_core.errors import RunError
from dra_core.maths.glm import FAMILIES, null_rows
from dra_core.maths.newton import Point, Problem
from dra_core.plan import Family
from dra_core.records import replies as sent
from dra_core.records.parcel import Parcel
from dra_core.records.tasks import Propensity
from dra_core.text import listing
from dra_core.values.labels import is_numeric


def require_two_outcomes(rows: Enrolment) -> None:
    plan = rows.plan
    rows.require_events(
        f'No row has "{plan.model.event_value}" in {plan.model.outcome}: set event_lev.'
    )
    if rows.events == rows.people:
        raise RunError(f"every row is an event. Check {plan.model.outcome} and event_lev.")
    others = rows.outcome_codes()[1]
    if len(others) > 1 and all(map(is_numeric, others)):
        raise RunError(
            f"{plan.model.outcome} has more than two values across the sites: {listing(others)} "
            f"and {plan.model.event_value}. Have them all code it alike."
        )


def _likelihood(cohort: PooledTerms) -> PooledLikelihood:
    """In the null model only the offset sets rows apart, so the first round gives all its terms."""
    intercept = not cohort.plan.model.no_intercept
    layout = Layout(cohort, intercept, centred=intercept)
    outcomes = cohort.first.total(sent.EventTotals, layout.recoding).total
    if cohort.plan.model.family is Family.POISSON:
        sums = cohort.first.total(sent.OffsetSums, layout.recoding)
    else:
        mean = np.append(1, cohort.terms.centre - layout.terms.centre)
        moments = np.pad(cohort.covariance, (1, 0)) + np.outer(mean, mean)
        sums = sent.OffsetSums(cohort.weight * moments, 0)
    exposure, size = sums.products[0, 0], layout.size
    glm = FAMILIES[cohort.plan.model.family]
    eta, loglik, fitted, variance = null_rows(glm, outcomes[0] / exposure, intercept)
    mass = exposure * variance
    problem = Problem.of_glm(
        cohort.terms.centre, cohort.covariance, mass, eta if intercept else None
    )
    null = Point(
        problem.origin,
        exposure * loglik + sums.constant,
        (outcomes - fitted * sums.products[0])[-size:],
        variance * sums.products[-size:, -size:],
    )
    return PooledLikelihood(layout, problem, null)


class GlmFit(Fit):
    def __init__(self, cohort: PooledTerms, task: Parcel) -> None:
        self._cohort = cohort
        self._is_binary = cohort.plan.model.family is Family.LOGISTIC
        if self._is_binary:
            require_two_outcomes(cohort)
        else:
            cohort.require_events(f"No row has a count above 0 in {cohort.plan.model.outcome}.")
        super().__init__(Newton(_likelihood(cohort), task))

    def warnings(self) -> list[str]:
        plan, others = self._cohort.plan, self._cohort.outcome_codes()[1]
        if len(others) <= 1:
            return []
        return [
            f"The sites code {plan.model.outcome} differently: {listing(others)} all count as "
            f"non-events, and only {plan.model.event_value} as the event."
        ]

    def finish(self) -> Finding:
        solution, cohort = self.solver.solution(), self._cohort
        finding, layout = glm_finding(solution), solution.estimates.layout
        if self._is_binary and (solution.status.code < 2 or cohort.plan.model.by_site):
            terms, beta = layout.terms, solution.beta
            intercept = float(beta[0]) if layout.intercept else 0.0
            share = cohort.event_weight / cohort.weight
            finding.handover.append(
                Propensity(
                    terms.variable, terms.level, terms.centre, intercept, beta[-len(terms) :], share
                )
            )
        return finding

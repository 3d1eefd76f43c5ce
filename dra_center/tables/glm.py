"""The tables of the logistic and the Poisson model."""

from collections.abc import Iterator

from dra_center.findings.cohort import PooledTerms
from dra_center.findings.part import Finding
from dra_center.findings.solution import Solution
from dra_center.tables import frames, regression
from dra_center.tables.calibration import calibration_tables
from dra_center.tables.site_estimates import own_fits, site_tables
from dra_core.plan import Family
from dra_core.records.replies import OffsetSums, OutcomeBins

RATIOS = {
    Family.LOGISTIC: ("OddsRatio", "ORLowerCL", "ORUpperCL"),
    Family.POISSON: ("RateRatio", "RRLowerCL", "RRUpperCL"),
}
_LINKS = {Family.LOGISTIC: "LOGIT", Family.POISSON: "LOG"}


def glm_finding(solution: Solution) -> Finding:
    estimates, loglik, last = solution.estimates, solution.point.loglik, solution.last
    layout, cohort, plan = estimates.layout, estimates.layout.cohort, estimates.layout.cohort.plan
    assert last is not None
    fitted = regression.criteria(loglik, int(estimates.kept.sum()), cohort.people)
    without = regression.criteria(solution.null.loglik, layout.intercept, cohort.people)
    totals = {"Events": cohort.events, "Log Likelihood": loglik, **fitted}
    measures = ("MeanXBeta", "MeanPredicted", "MeanResidual", "MeanDeviance")
    margin = frames.normal_quantile(plan.model.alpha) * estimates.errors(estimates.covariance)
    link, converged = ("_LINK_", _LINKS[plan.model.family]), not solution.status.code
    tables = regression.likelihood_tables(solution) | {
        "p_est": frames.table(
            *regression.estimate_columns(estimates, "Variable"),
            ("HCStdErr", estimates.errors(estimates.sandwich)),
            *regression.wald_columns(estimates, "WaldChiSq", RATIOS[plan.model.family]),
            ("LowerCL", estimates.beta - margin),
            ("UpperCL", estimates.beta + margin),
            regression.note_column(estimates),
        ),
        "modelfit": regression.model_fit(without, fitted),
        "model_coeff": regression.coefficients(estimates, link, converged, ("_LNLIKE_", loglik)),
    }
    tables |= regression.residual_tables(last, measures, totals)
    if last.has(OutcomeBins):
        tables |= calibration_tables(last, plan.model.groups)
    # A site fits all its levels, and together they would make up an intercept.
    is_comparable = not (plan.model.no_intercept and plan.model.class_terms)
    tables |= site_tables(estimates, own_fits(layout, _masses(cohort)) if is_comparable else {})
    return regression.finding(estimates, solution.status, tables, list(_facts(cohort)))


def _masses(cohort: PooledTerms) -> dict[str, float]:
    """About the information that each site has on a term of variance 1."""
    is_binary = cohort.plan.model.family is Family.LOGISTIC
    return {
        site: counts.event_weight * (1 - is_binary * counts.event_weight / counts.weight)
        for site, counts in cohort.counts.items()
        if counts.used
    }


def _facts(cohort: PooledTerms) -> Iterator[tuple[str, object]]:
    plan = cohort.plan
    if plan.model.family is Family.POISSON:
        yield from [("Offset Variable", plan.model.offset)] if plan.model.offset else []
        if not plan.model.offset:  # the constant is minus the sum of log(y!), so 0 only for 0 and 1
            constant = sum(own.constant for own in cohort.first.each(OffsetSums).values())
            yield "Ratios", "Risk ratios" if abs(constant) < 1e-6 else "Rate ratios"
        return
    yield "Event Value", plan.model.event_value
    yield "Events", cohort.events
    yield "ROC and Hosmer-Lemeshow", "Binned at the sites by predicted value, without case weights"
    if plan.model.by_site:
        source = "From each site's own fit (site_est). The other tables show the pooled fit"
        yield "Propensity Scores", source

"""The tables of a Cox model that need no strata."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from dra_center.findings.cohort import PooledTerms
from dra_center.findings.part import Finding
from dra_center.findings.solution import Solution
from dra_center.tables import frames, regression
from dra_center.tables.glm import RATIOS
from dra_center.tables.site_estimates import own_fits, site_tables
from dra_core.maths.arrays import Floats
from dra_core.maths.profile import WIDE
from dra_core.plan import Family

RATIO = ("HazardRatio", "HRLowerCL", "HRUpperCL")
_PROFILE_LIMITS = ("HRLowerPLCL", "HRUpperPLCL")


def cox_finding(solution: Solution, limits: Sequence[float] | None) -> Finding:
    """`limits` are the profile's, of the coefficient."""
    estimates, loglik = solution.estimates, solution.point.loglik
    cohort = estimates.layout.cohort
    fitted = regression.criteria(loglik, int(estimates.kept.sum()), cohort.events)
    without = regression.criteria(solution.null.loglik, 0, cohort.events)
    ties, converged = ("_TIES_", cohort.plan.model.ties.upper()), not solution.status.code
    is_series = cohort.plan.rows.are_split
    ratio, limits = (RATIOS[Family.POISSON], None) if is_series else (RATIO, limits)
    tables = regression.likelihood_tables(solution) | {
        "p_est": frames.table(
            *regression.estimate_columns(estimates, "Parameter"),
            *regression.wald_columns(estimates, "ChiSq", ratio),
            *(zip(_PROFILE_LIMITS, np.exp([limits]).T, strict=True) if limits else ()),
            regression.note_column(estimates),
        ),
        "modelfit": regression.model_fit(without, fitted),
        "model_coeff": regression.coefficients(estimates, ties, converged, ("_LNLIKE_", loglik)),
    }
    if cohort.plan.secure_sums and not is_series:  # no strata are named, so only the total is left
        tables["cens_sum"] = censoring_summary([], [cohort.people], [cohort.events], ["Total"])
    masses = {site: counts.event_weight for site, counts in cohort.counts.items()}
    tables |= site_tables(estimates, own_fits(estimates.layout, masses))
    if solution.last:
        totals = {"Events": cohort.events, "Log Likelihood": loglik, **fitted}
        measures = ("MeanXBeta", "MeanMartingale", "MeanDeviance")
        tables |= regression.residual_tables(solution.last, measures, totals)
    facts = [] if is_series else list(_facts(cohort))
    finding = regression.finding(estimates, solution.status, tables, facts)
    if limits and np.isnan(limits).any() and estimates.usable.all():
        finding.warnings.append(
            "A profile-likelihood limit is missing: the sites' profile, which reaches hazard "
            f"ratios of exp({-WIDE.reach:g}) and exp({WIDE.reach:g}), does not pin it down."
        )
    return finding


def censoring_summary(
    strata: Sequence[tuple[str, object]],
    people: Sequence[int],
    events: Sequence[int],
    notes: Sequence[str],
) -> pa.Table:
    censored = np.subtract(people, events)
    return frames.table(
        *(strata or [("Stratum", pa.nulls(len(people), pa.int64()))]),
        ("Total", people),
        ("Event", events),
        ("Censored", censored),
        ("PctCens", 100 * censored / people),
        ("Note", notes),
    )


def profile_table(beta: Floats, loglik: Floats) -> pa.Table:
    return frames.table(("Estimate", beta), ("LogLike", loglik))


def _facts(cohort: PooledTerms) -> Iterator[tuple[str, object]]:
    plan = cohort.plan
    yield "Censoring Variable", plan.model.censoring
    yield "Censoring Value(s)", " ".join(plan.model.censored_values)
    if plan.model.competing_values:
        yield "Competing Value(s)", " ".join(plan.model.competing_values)
    if plan.model.fine_gray:
        yield "Hazards", "Subdistribution (Fine and Gray), with censoring curves by site and group"
    if not plan.secure_sums:
        yield "Event Value(s)", " ".join(cohort.outcome_codes()[0])
    yield "Ties Handling", plan.model.ties.upper()
    yield (
        "Risk Sets",
        "Across sites: case (b)" if plan.model.pools_risk_sets else "Within sites: case (a)",
    )
    if plan.model.strata:
        yield "Strata Variables", " ".join(plan.model.strata)
    if plan.rows.entry:
        yield "Entry Time Variable", plan.rows.entry
    if plan.rows.time_unit:
        yield (
            "Time Unit",
            f"Times are rounded up to multiples of {plan.rows.time_unit:g} (time_unit)",
        )
    if plan.model.ph_test:
        yield "PH Test Time Scale", plan.model.ph_test
    if plan.model.firth:
        yield "Likelihood", "With Firth's penalty, also in modelfit and the likelihood-ratio test"

"""Each site's own fit, in the pooled terms, and whether the sites disagree."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import scipy

from dra_center.findings.coefficients import Estimates, Layout
from dra_center.tables import frames
from dra_core.maths.arrays import Floats, Ints, Mask
from dra_core.maths.own_fit import SiteFit
from dra_core.plan import Plan
from dra_core.records.replies import OwnFit, OwnSandwich
from dra_core.text import listing


def own_fits(layout: Layout, masses: Mapping[str, float]) -> dict[str, SiteFit]:
    """Those of a likelihood, from the first round. Any penalty is added here."""
    first, plan = layout.cohort.first, layout.cohort.plan
    meats = first.by_site(OwnSandwich, layout.recoding)
    shrunk = [name.casefold() != (plan.exposure or "").casefold() for name in layout.terms.variable]
    ridge = np.diag(np.pad(plan.model.ridge * np.array(shrunk), (int(layout.intercept), 0)))
    return {
        site: SiteFit(
            fit.information + ridge,
            fit.target,
            masses[site],
            meats[site].meat if site in meats else None,
        )
        for site, fit in first.by_site(OwnFit, layout.recoding).items()
    }


def _solved(estimates: Estimates, site: str, fit: SiteFit) -> Floats:
    """Estimates and errors. Both are missing for a term that this site's rows do not determine."""
    layout, kept = estimates.layout, estimates.kept
    cohort = layout.cohort
    own = np.diag(cohort.site_scatter(site)) / cohort.counts[site].weight
    variance = np.maximum(own, 1e-4 * np.diag(cohort.covariance))
    variance = variance if layout.centred else variance + cohort.terms.centre**2
    variance = np.pad(variance, (int(layout.intercept), 0), constant_values=1)
    return np.where(kept, fit.only(kept).solved(layout.reported[:, kept], variance[kept]), np.nan)


def site_tables(estimates: Estimates, fits: Mapping[str, SiteFit]) -> dict[str, pa.Table]:
    layout, cohort = estimates.layout, estimates.layout.cohort
    if cohort.plan.secure_sums:
        return {}
    solved = {site: _solved(estimates, site, fit) for site, fit in fits.items()}
    terms = list(zip(layout.variables, layout.levels, strict=True))
    with_rows = [site for site, counts in cohort.counts.items() if counts.used]
    return compared_sites(cohort.plan, terms, solved, with_rows)


def compared_sites(
    plan: Plan, terms: Sequence[tuple[str, str]], solved: Mapping[str, Floats], sites: Sequence[str]
) -> dict[str, pa.Table]:
    """`solved` has each site's estimates and errors. Any other of `sites` is named as lacking."""
    beta, errors = np.array(list(solved.values())).reshape(-1, 2, len(terms)).swapaxes(0, 1)
    known = np.isfinite(beta) & (errors > 0)
    site, term = np.nonzero(known)
    values, variance = np.where(known, beta, 0), np.where(known, errors**2, np.inf)
    cochran, df = heterogeneity(values, variance)
    variables, levels = map(frames.text, zip(*terms, strict=True))
    notes = _notes(sites, dict(zip(solved, known, strict=True)), len(terms))
    places = np.array([plan.sites.index(each) for each in solved], dtype=int)
    return {
        "site_est": frames.table(
            ("dp_cd", frames.typed(list(plan.sites)).take(places[site])),
            ("Parameter", variables.take(term)),
            ("ClassVal0", levels.take(term)),
            ("Estimate", beta[known]),
            ("StdErr", errors[known]),
        ),
        "site_het": frames.table(
            ("Parameter", variables),
            ("ClassVal0", levels),
            ("ChiSq", cochran),
            ("DF", df),
            ("ProbChiSq", frames.chi_square_tail(cochran, df)),
            ("ISquare", np.maximum(1 - df / cochran, 0)),
            ("Note", notes),
        ),
        "meta": frames.table(
            ("Parameter", variables),
            ("ClassVal0", levels),
            *_meta(plan, values, variance),
            ("Note", notes),
        ),
    }


def without_site_table(fits: Mapping[str, tuple[float, float]]) -> pa.Table:
    """From the estimate and its error, by the site that is left out."""
    estimate, error = np.array(list(fits.values())).T
    return frames.table(
        ("dp_cd", frames.typed(list(fits))), ("Estimate", estimate), ("StdErr", error)
    )


def _notes(sites: Sequence[str], known: Mapping[str, Mask], terms: int) -> pa.Array:
    """For each term, the sites that have rows but no estimate. They may be those that differ."""
    lacking = (
        [site for site in sites if site not in known or not known[site][at]] for at in range(terms)
    )
    return frames.text(f"lacks site {listing(own)}" if own else "" for own in lacking)


def heterogeneity(values: Floats, variance: Floats) -> tuple[Floats, Ints]:
    """Cochran's Q down each column, and its DF. An infinite variance is no value."""
    precision = 1 / variance
    mean = (precision * values).sum(axis=0) / precision.sum(axis=0)
    df = np.maximum((precision > 0).sum(axis=0) - 1, 0)
    return np.where(df > 0, (precision * (values - mean) ** 2).sum(axis=0), np.nan), df


def _meta(plan: Plan, values: Floats, variance: Floats) -> tuple[tuple[str, Floats], ...]:
    """DerSimonian and Laird's random effects. With few sites their error is itself unsure, so the
    report gives Hartung and Knapp's limits, which here are never the narrower.
    """
    cochran, df = heterogeneity(values, variance)
    total, squares = (1 / variance).sum(axis=0), (variance**-2.0).sum(axis=0)
    between = np.where(df > 0, np.maximum((cochran - df) / (total - squares / total), 0), 0)
    weight = 1 / (variance + between)
    estimate = (weight * values).sum(axis=0) / weight.sum(axis=0)
    error = np.where(total > 0, weight.sum(axis=0) ** -0.5, np.nan)
    scatter = (weight * (values - estimate) ** 2).sum(axis=0) / df
    quantile = scipy.special.stdtrit(df, 1 - plan.model.alpha / 2)
    margin = frames.normal_quantile(plan.model.alpha) * error
    wider = np.where(df > 0, quantile * error * np.sqrt(np.maximum(scatter, 1)), np.nan)
    return (
        ("Estimate", estimate),
        ("StdErr", error),
        ("LowerCL", estimate - margin),
        ("UpperCL", estimate + margin),
        ("Tau2", np.where(df > 0, between, np.nan)),
        ("HKLowerCL", estimate - wider),
        ("HKUpperCL", estimate + wider),
    )

"""Each site's own fit, in the pooled terms, and whether the sites disagree."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dra_center.findings.coefficients import Estimates, Layout
from dra_center.tables import frames
from dra_core.maths.arrays import Floats, Ints, Mask
from dra_core.records.replies import OwnFit, OwnSandwich
from dra_core.text import listing

_NO_INFORMATION = 1e-6


@dataclass(frozen=True)
class SiteFit:
    information: Floats
    target: Floats  # information @ beta
    mass: float  # about the information on a term of variance 1
    meat: Floats | None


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
    scale = np.sqrt(fit.mass * np.pad(variance, (int(layout.intercept), 0), constant_values=1))[
        kept
    ]
    share, axes = np.linalg.eigh(fit.information[np.ix_(kept, kept)] / np.outer(scale, scale))
    informed = share > _NO_INFORMATION
    contrasts = layout.reported[:, kept] / scale @ axes
    determined = (contrasts[:, ~informed] ** 2).sum(axis=1) < 1e-8 * (contrasts**2).sum(axis=1)
    influence = contrasts[:, informed] / share[informed] @ axes[:, informed].T / scale
    middle = fit.information if fit.meat is None else fit.meat
    errors = np.sqrt(np.einsum("ij,ij->i", influence @ middle[np.ix_(kept, kept)], influence))
    return np.where(determined & kept, [influence @ fit.target[kept], errors], np.nan)


def site_tables(estimates: Estimates, fits: Mapping[str, SiteFit]) -> dict[str, pa.Table]:
    layout = estimates.layout
    solved = np.array([_solved(estimates, site, fit) for site, fit in fits.items()]).reshape(
        -1, 2, layout.size
    )
    beta, errors = solved[:, 0], solved[:, 1]
    known = np.isfinite(beta) & (errors > 0)
    site, term = np.nonzero(known)
    variance = np.where(known, errors**2, np.inf)
    values = np.where(known, beta, 0)
    cochran, df = heterogeneity(values, variance)
    every_site = list(layout.cohort.counts)
    notes = _notes(layout, dict(zip(fits, known, strict=True)))
    return {
        "site_est": frames.table(
            (
                "dp_cd",
                frames.typed(every_site).take(
                    np.array([every_site.index(s) for s in fits], dtype=int)[site]
                ),
            ),
            ("Parameter", frames.text(layout.variables).take(term)),
            ("ClassVal0", frames.text(layout.levels).take(term)),
            ("Estimate", beta[known]),
            ("StdErr", errors[known]),
        ),
        "site_het": frames.table(
            ("Parameter", layout.variables),
            ("ClassVal0", layout.levels),
            ("ChiSq", cochran),
            ("DF", df),
            ("ProbChiSq", frames.chi_square_tail(cochran, df)),
            ("ISquare", np.maximum(1 - df / cochran, 0)),
            ("Note", notes),
        ),
        "meta": _meta(layout, values, variance).append_column("Note", notes),
    }


def _notes(layout: Layout, known: Mapping[str, Mask]) -> pa.Array:
    """For each term, the sites that have rows but no estimate. They may be those that differ."""
    sites = [site for site, counts in layout.cohort.counts.items() if counts.used]
    lacking = (
        [site for site in sites if site not in known or not known[site][at]]
        for at in range(layout.size)
    )
    return frames.text(f"lacks site {listing(own)}" if own else "" for own in lacking)


def heterogeneity(values: Floats, variance: Floats) -> tuple[Floats, Ints]:
    """Cochran's Q down each column, and its DF. An infinite variance is no value."""
    precision = 1 / variance
    mean = (precision * values).sum(axis=0) / precision.sum(axis=0)
    df = np.maximum((precision > 0).sum(axis=0) - 1, 0)
    return np.where(df > 0, (precision * (values - mean) ** 2).sum(axis=0), np.nan), df


def _meta(layout: Layout, values: Floats, variance: Floats) -> pa.Table:
    """DerSimonian and Laird's random effects."""
    cochran, df = heterogeneity(values, variance)
    total, squares = (1 / variance).sum(axis=0), (variance**-2.0).sum(axis=0)
    between = np.where(df > 0, np.maximum((cochran - df) / (total - squares / total), 0), 0)
    weight = 1 / (variance + between)
    estimate = (weight * values).sum(axis=0) / weight.sum(axis=0)
    error = np.where(total > 0, weight.sum(axis=0) ** -0.5, np.nan)
    margin = frames.normal_quantile(layout.cohort.plan.model.alpha) * error
    return frames.table(
        ("Parameter", layout.variables),
        ("ClassVal0", layout.levels),
        ("Estimate", estimate),
        ("StdErr", error),
        ("LowerCL", estimate - margin),
        ("UpperCL", estimate + margin),
        ("Tau2", np.where(df > 0, between, np.nan)),
    )

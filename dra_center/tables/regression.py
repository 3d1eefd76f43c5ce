"""The result tables that several families share."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from dra_center.analyses.balance import balance_tables
from dra_center.analyses.coefficients import Estimates, Layout
from dra_center.analyses.part import Fit, Result
from dra_center.pool import Replies
from dra_center.tables import frames
from dra_core.arrays import Floats, Mask
from dra_core.maths.newton import Point
from dra_core.maths.rank import quadratic_form
from dra_core.records.replies import ResidualBins
from dra_core.records.tasks import Propensity
from dra_core.text import listing

Column = tuple[str, object]


def result(
    fit: Fit,
    estimates: Estimates,
    own: dict[str, pa.Table],
    converged: bool,
    reason: str,
    own_warnings: list[str],
    propensity: Propensity | None = None,
) -> Result:
    """Add the tables and warnings that every run has to a family's own."""
    warnings = list(dict.fromkeys([*fit.cohort.warnings(), *fit.later_notices, *own_warnings]))
    if aliased := estimates.named(~estimates.kept):
        warnings.append(
            f"{listing(aliased, 100)}: aliased (constant, or a combination of earlier terms or "
            "the strata), and given DF 0."
        )
    found = own | _row_counts(fit) | {"cov_est": _covariances(estimates)}
    if fit.spec.class_vars and "type3" not in found:
        found["type3"] = joint_tests(estimates)
    if scored := fit.first_task.get(Propensity):
        found |= balance_tables(scored, fit.first, warnings)
    facts = [*_facts(fit), *((f"Warning {n}", text) for n, text in enumerate(warnings, 1))]
    found["modelinfo"] = frames.table(
        ("Description", [f[0] for f in facts]), ("Value", [str(f[1]) for f in facts])
    )
    return Result(found, converged, reason, warnings, propensity)


def _facts(fit: Fit) -> Iterator[tuple[str, object]]:
    spec = fit.spec
    optional = {
        "Weight Variable": spec.weight,
        "Frequency Variable": spec.freq,
        "Id Variable": spec.id_var,
    }
    yield from (
        ("Model", fit.title),
        ("Data Set", spec.dataset),
        ("Data Partners", " ".join(spec.sites)),
    )
    yield "Dependent Variable", spec.outcome
    yield from fit.facts()
    yield from ((name, value) for name, value in optional.items() if value)
    yield from (
        (f"Reference Level of {name}", level) for name, level in fit.cohort.references.items()
    )
    yield "Variance", "Sandwich" if spec.sandwich else "Model-based"
    yield "Alpha", spec.alpha
    if spec.ps_runid:
        clipped = f", scores clipped at {spec.ps_truncate:g}" if spec.ps_truncate else ""
        yield "Propensity Weights", f"{spec.ps_weight} from run {spec.ps_runid}{clipped}"


def _row_counts(fit: Fit) -> dict[str, pa.Table]:
    counts = fit.cohort.counts.values()
    sites = frames.typed(list(fit.cohort.counts))
    each = np.repeat(np.arange(len(counts)), [len(site.reason) for site in counts])
    return {
        "nobs": frames.table(
            ("dp_cd", sites),
            ("NObsRead", [site.read for site in counts]),
            ("NObsUsed", [site.used for site in counts]),
            ("SumFreqsUsed", [site.people for site in counts]),
        ),
        "left_out": frames.table(
            ("dp_cd", sites.take(each)),
            ("Reason", frames.text(reason for site in counts for reason in site.reason)),
            ("N", np.concatenate([site.left_out for site in counts])),
        ),
    }


def estimate_columns(estimates: Estimates, first: str) -> list[Column]:
    errors = estimates.errors(estimates.covariance)
    ratio = [("StdErrRatio", errors / estimates.errors(estimates.model_covariance))]
    return [
        (first, estimates.layout.variables),
        ("ClassVal0", estimates.layout.levels),
        ("DF", estimates.kept.astype(np.int64)),
        ("Estimate", estimates.beta),
        ("StdErr", errors),
        *(ratio if estimates.is_robust else []),
    ]


def wald_columns(estimates: Estimates, statistic: str, ratio: tuple[str, str, str]) -> list[Column]:
    """Each term's test, and its exponential with limits. An intercept's has no meaning."""
    errors = estimates.errors(estimates.covariance)
    chi_square = (estimates.beta / errors) ** 2
    margin = frames.normal_quantile(estimates.layout.cohort.spec.alpha) * errors
    beta = np.where(estimates.usable, estimates.beta, np.nan)
    beta[: estimates.layout.intercept] = np.nan
    ratios = np.exp([beta, beta - margin, beta + margin])
    return [
        (statistic, chi_square),
        ("ProbChiSq", frames.chi_square_tail(chi_square, 1)),
        *zip(ratio, ratios, strict=True),
    ]


def note_column(estimates: Estimates) -> Column:
    return "Note", np.select(
        [estimates.infinite, ~estimates.kept], ["infinite", "aliased"], ""
    ).tolist()


def _covariances(estimates: Estimates) -> pa.Table:
    layout, infinite = estimates.layout, estimates.infinite
    matrix = np.where(infinite | infinite[:, None], np.nan, estimates.covariance)
    return frames.table(("Parameter", layout.names), *frames.by_term(layout.names, matrix))


def wald(estimates: Estimates, among: Mask) -> tuple[float, int]:
    chosen = among & estimates.usable
    statistic, df = quadratic_form(
        estimates.covariance[np.ix_(chosen, chosen)], estimates.beta[chosen]
    )
    return statistic if df else np.nan, df


def joint_tests(estimates: Estimates) -> pa.Table:
    layout = estimates.layout
    effects = list(dict.fromkeys(layout.terms.variable))
    members = [np.array(layout.variables) == effect for effect in effects]
    statistics, df = zip(*(wald(estimates, among) for among in members), strict=True)
    return frames.table(
        ("Effect", effects),
        ("DF", df),
        ("WaldChiSq", np.array(statistics)),
        ("ProbChiSq", frames.chi_square_tail(statistics, df)),
        ("Note", ["infinite" if estimates.infinite[among].any() else "" for among in members]),
    )


def global_tests(
    estimates: Estimates, null: Point, loglik: float, null_covariance: Floats
) -> pa.Table:
    slopes = np.arange(estimates.layout.size) >= estimates.layout.intercept
    df = int((estimates.kept & slopes).sum())
    score = float(null.gradient @ null_covariance @ null.gradient)
    statistics, dfs = zip(
        (2 * (loglik - null.loglik), df), (score, df), wald(estimates, slopes), strict=True
    )
    return frames.table(
        ("Test", ["Likelihood Ratio", "Score", "Wald"]),
        ("ChiSq", np.array(statistics)),
        ("DF", dfs),
        ("ProbChiSq", frames.chi_square_tail(statistics, dfs)),
    )


def criteria(loglik: float, parameters: int, size: int) -> dict[str, float]:
    deviance = -2 * loglik
    return {
        "-2 LOG L": deviance,
        "AIC": deviance + 2 * parameters,
        "SBC": deviance + parameters * np.log(size),
    }


def model_fit(without: dict[str, float], fitted: dict[str, float]) -> pa.Table:
    return frames.table(
        ("Criterion", list(fitted)),
        ("WithoutCovariates", list(without.values())),
        ("WithCovariates", list(fitted.values())),
    )


def convergence(fit: Fit, status: int, reason: str, iterations: int) -> pa.Table:
    row = {
        "Status": status,
        "Reason": reason,
        "Iterations": iterations,
        "Rounds": fit.rounds,
        "xconv": fit.spec.xconv,
    }
    return frames.table(*((name, [value]) for name, value in row.items()))


def history(layout: Layout, points: Sequence[tuple[Floats, float]]) -> pa.Table:
    betas = np.array([beta for beta, _ in points])
    return frames.table(
        ("Iteration", np.arange(len(points))),
        ("LogLike", [loglik for _, loglik in points]),
        *frames.by_term(layout.names, betas.T),
    )


def coefficients(
    estimates: Estimates, first: Column, converged: bool, last: tuple[str, float]
) -> pa.Table:
    """As OUTEST writes them."""
    return frames.table(
        (first[0], [first[1]]),
        ("_TYPE_", ["PARMS"]),
        ("_STATUS_", ["0 Converged" if converged else "1 Warning"]),
        ("_NAME_", [estimates.layout.cohort.spec.outcome]),
        *frames.by_term(estimates.layout.names, estimates.beta[:, None]),
        (last[0], [last[1]]),
    )


def residual_tables(
    replies: Replies, measures: Sequence[str], totals: dict[str, float]
) -> dict[str, pa.Table]:
    bins = replies.each(ResidualBins, measure=len(measures))
    sizes = [len(part.people) for part in bins.values()]
    people = np.concatenate([part.people for part in bins.values()])
    means = np.hstack([part.means for part in bins.values()])
    overall = zip(measures, means @ people / people.sum(), strict=True)
    return {
        "resid_sum_by_pct": frames.table(
            ("dp_cd", frames.typed(list(bins)).take(np.repeat(np.arange(len(bins)), sizes))),
            ("Bin", np.concatenate([np.arange(1, size + 1) for size in sizes])),
            ("N", people),
            *zip(measures, means, strict=True),
        ),
        "resid_sum": frames.pairs(
            ("Statistic", "Value"), [("N", people.sum()), *totals.items(), *overall]
        ),
    }

"""The result tables that several families share."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from dra_center.findings.coefficients import Estimates, Layout
from dra_center.findings.held import was_made
from dra_center.findings.part import Finding, Status
from dra_center.findings.solution import Solution
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_core.maths.arrays import Floats, Mask
from dra_core.maths.rank import quadratic_form
from dra_core.records.replies import ResidualBins
from dra_core.records.study import Change
from dra_core.text import listing

Column = tuple[str, object]


def finding(
    estimates: Estimates, status: Status, own: dict[str, pa.Table], facts: list[tuple[str, object]]
) -> Finding:
    """A family's own tables and facts, with those that every regression has."""
    cohort, warnings = estimates.layout.cohort, []
    tables = own | {"cov_est": _covariances(estimates)}
    if cohort.plan.model.class_terms or cohort.plan.model.made_columns:
        tables["type3"] = _joint_tests(estimates)
    if aliased := estimates.named(~estimates.kept):
        warnings.append(
            f"{listing(aliased, 100)}: aliased (constant, or a combination of earlier terms or "
            "the strata), and given DF 0."
        )
    facts = facts + [(f"Reference Level of {n}", level) for n, level in cohort.references.items()]
    facts.append(("Variance", "Sandwich" if cohort.plan.sandwich else "Model-based"))
    return Finding(tables, facts, warnings, status)


def likelihood_tables(solution: Solution) -> dict[str, pa.Table]:
    tables = {"glob_null_chisq": _global_tests(solution)}
    if solution.history:
        tables["iter_parms_hist"] = _history(solution.estimates.layout, solution.history)
    return tables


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
    margin = frames.normal_quantile(estimates.layout.cohort.plan.model.alpha) * errors
    beta = np.where(estimates.usable, estimates.beta, np.nan)
    beta[: estimates.layout.intercept] = np.nan
    ratios = np.exp([beta, beta - margin, beta + margin])
    return [
        (statistic, chi_square),
        ("ProbChiSq", frames.chi_square_tail(chi_square, 1)),
        *zip(ratio, ratios, strict=True),
    ]


def note_column(estimates: Estimates) -> Column:
    usual = "HCStdErr is held back" * was_made(Change.NO_SANDWICH, estimates.layout.cohort.first)
    faults = [estimates.infinite, ~estimates.kept]
    return "Note", np.select(faults, ["infinite", "aliased"], usual).tolist()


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


def _effects(layout: Layout) -> dict[str, Mask]:
    """The coefficients of each covariate or interaction, and of a spline's non-linear part."""
    names: dict[str, list[str]] = {}
    for regressor in layout.cohort.plan.model.regressors:
        names.setdefault(regressor.effect, []).append(regressor.name)
        if regressor.is_curved:
            names.setdefault(f"{regressor.effect} (non-linear)", []).append(regressor.name)
    members = {effect: np.isin(layout.variables, among) for effect, among in names.items()}
    return {effect: among for effect, among in members.items() if among.any()}


def _joint_tests(estimates: Estimates) -> pa.Table:
    effects, members = zip(*_effects(estimates.layout).items(), strict=True)
    statistics, df = zip(*(wald(estimates, among) for among in members), strict=True)
    return frames.table(
        ("Effect", effects),
        ("DF", df),
        ("WaldChiSq", np.array(statistics)),
        ("ProbChiSq", frames.chi_square_tail(statistics, df)),
        ("Note", ["infinite" if estimates.infinite[among].any() else "" for among in members]),
    )


def _global_tests(solution: Solution) -> pa.Table:
    estimates, null, loglik = solution.estimates, solution.null, solution.point.loglik
    slopes = np.arange(estimates.layout.size) >= estimates.layout.intercept
    df = int((estimates.kept & slopes).sum())
    score = float(null.gradient @ solution.null_covariance @ null.gradient)
    if was_made(Change.BLURRED, estimates.layout.cohort.first):
        score = np.nan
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


def _history(layout: Layout, points: Sequence[tuple[Floats, float]]) -> pa.Table:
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
        ("_NAME_", [estimates.layout.cohort.plan.model.outcome]),
        *frames.by_term(estimates.layout.names, estimates.beta[:, None]),
        (last[0], [last[1]]),
    )


def residual_tables(
    last: Pool, measures: Sequence[str], totals: dict[str, float]
) -> dict[str, pa.Table]:
    if not last.has(ResidualBins):
        return {}
    bins = last.each(ResidualBins, measure=len(measures))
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

"""The tables of the linear model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import scipy

from dra_center.findings.coefficients import Estimates, Layout
from dra_center.findings.part import Finding, Status
from dra_center.pool import Pool
from dra_center.tables import frames, regression
from dra_center.tables.site_estimates import site_tables
from dra_core.maths.arrays import Floats
from dra_core.maths.own_fit import SiteFit


@dataclass(frozen=True)
class Squares:
    """The outcome's mean, and its sums of squares."""

    mean: float
    model: float
    error: float
    model_df: int
    error_df: int

    @property
    def variance(self) -> float:
        return self.error / self.error_df if self.error_df > 0 else np.float64("nan")


def linear_finding(
    estimates: Estimates, status: Status, squares: Squares, last: Pool, fits: Mapping[str, SiteFit]
) -> Finding:
    layout, plan, root = estimates.layout, estimates.layout.cohort.plan, np.sqrt(squares.variance)
    totals = {"Error SS": squares.error, "Root MSE": root}
    model = ("_MODEL_", plan.run_id)
    tables = {
        "p_est": _estimates(estimates, squares.error_df),
        "anova": _anova(squares, layout.intercept),
        "modelfit": frames.pairs(("Criterion", "Value"), _criteria(squares, layout).items()),
        "model_coeff": regression.coefficients(estimates, model, True, ("_RMSE_", root)),
        **regression.residual_tables(last, ("MeanXBeta", "MeanResidual"), totals),
        **site_tables(estimates, fits),
    }
    finding = regression.finding(estimates, status, tables, [])
    if "type3" in finding.tables:
        finding.tables["type3"] = _with_f_tests(finding.tables["type3"], squares.error_df)
    if squares.error_df <= 0:
        finding.warnings.append("There are no more rows than terms, so no errors can be estimated.")
    return finding


def _estimates(estimates: Estimates, df: int) -> pa.Table:
    beta = estimates.beta
    errors, robust = estimates.errors(estimates.covariance), estimates.errors(estimates.sandwich)
    margin = -scipy.special.stdtrit(df, estimates.layout.cohort.plan.model.alpha / 2) * errors

    def t_test(errors: Floats) -> tuple[Floats, Floats]:
        return beta / errors, 2 * scipy.special.stdtr(df, -np.abs(beta / errors))

    return frames.table(
        *regression.estimate_columns(estimates, "Variable"),
        ("HCStdErr", robust),
        *zip(("tValue", "Probt"), t_test(errors), strict=True),
        ("LowerCL", beta - margin),
        ("UpperCL", beta + margin),
        *zip(("HCTValue", "HCProbt"), t_test(robust), strict=True),
        regression.note_column(estimates),
    )


def _with_f_tests(joint: pa.Table, error_df: int) -> pa.Table:
    df = joint["DF"].to_numpy()
    ratio = joint["WaldChiSq"].to_numpy() / df
    return frames.table(
        *((name, joint[name].combine_chunks()) for name in joint.column_names),
        ("FValue", ratio),
        ("ProbF", scipy.special.fdtrc(df, error_df, ratio)),
    )


def _anova(squares: Squares, intercept: bool) -> pa.Table:
    mean_square = squares.model / np.float64(squares.model_df)
    ratio, blank = mean_square / squares.variance, np.nan
    tail = scipy.special.fdtrc(squares.model_df, squares.error_df, ratio)
    return frames.table(
        ("Source", ["Model", "Error", "Corrected Total" if intercept else "Uncorrected Total"]),
        ("DF", [squares.model_df, squares.error_df, squares.model_df + squares.error_df]),
        ("SS", [squares.model, squares.error, squares.model + squares.error]),
        ("MS", np.array([mean_square, squares.variance, blank])),
        ("FValue", np.array([ratio, blank, blank])),
        ("ProbF", np.array([tail, blank, blank])),
    )


def _criteria(squares: Squares, layout: Layout) -> dict[str, float]:
    n, rank = layout.cohort.people, squares.model_df + layout.intercept
    total, root = squares.model + squares.error, np.sqrt(squares.variance)
    lack_of_fit = n * np.log(squares.error / n)
    return {
        "Root MSE": root,
        "Dependent Mean": squares.mean,
        "Coeff Var": 100 * root / squares.mean,
        "R-Square": squares.model / total,
        "Adj R-Sq": 1 - squares.variance * (n - layout.intercept) / total,
        "AIC": lack_of_fit + 2 * rank,
        "SBC": lack_of_fit + rank * np.log(n),
    }

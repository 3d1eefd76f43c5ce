"""The score test of proportional hazards: would z g(t) add to a model that has z?"""

import numpy as np
import pyarrow as pa

from dra_center.findings.coefficients import Estimates
from dra_center.tables import frames
from dra_core.maths.arrays import Floats
from dra_core.maths.newton import Point
from dra_core.maths.rank import independent_terms, whitener
from dra_core.records.replies import TimeTrend


def ph_table(
    estimates: Estimates, point: Point, trend: TimeTrend, meat: Floats | None, note: str
) -> pa.Table:
    """`meat` is of the terms and their trends, if the fit is robust."""
    # What the trend terms add once the fitted ones have taken their part.
    explained = trend.cross @ estimates.model_covariance
    score = trend.score - explained @ point.gradient
    variance = trend.square - explained @ trend.cross
    testable = estimates.usable & (np.diag(variance) > 1e-9 * np.abs(np.diag(trend.square)))
    if meat is not None:
        residual = np.hstack([-explained, np.eye(len(score))])
        variance = residual @ meat @ residual.T
    jointly = independent_terms(
        variance * np.outer(testable, testable), np.diag(trend.square if meat is None else variance)
    )
    overall = np.sum((whitener(variance, jointly) @ score) ** 2) if jointly.any() else np.nan
    statistics = np.append(np.where(testable, score**2 / np.diag(variance), np.nan), overall)
    df = np.append(testable, jointly.sum())
    return frames.table(
        ("Parameter", [*estimates.layout.variables, "GLOBAL"]),
        ("ClassVal0", [*estimates.layout.levels, ""]),
        ("ChiSq", statistics),
        ("DF", df),
        ("ProbChiSq", frames.chi_square_tail(statistics, df)),
        ("Note", [note] * len(df)),
    )

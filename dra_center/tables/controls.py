"""The tables of negative controls."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from dra_center.tables import frames
from dra_core.maths.arrays import Floats

FEWEST_CONTROLS = 5


def _ratios(estimate: Floats, error: Floats, alpha: float) -> list[tuple[str, Floats]]:
    margin = frames.normal_quantile(alpha) * error
    with np.errstate(over="ignore"):
        return [
            ("Estimate", estimate),
            ("StdErr", error),
            ("HazardRatio", np.exp(estimate)),
            ("HRLowerCL", np.exp(estimate - margin)),
            ("HRUpperCL", np.exp(estimate + margin)),
        ]


def controls_table(
    patterns: Sequence[str],
    events: Sequence[int | None],
    estimate: Floats,
    error: Floats,
    notes: Sequence[str],
    alpha: float,
) -> pa.Table:
    return frames.table(
        ("Control", frames.text(patterns)),
        ("Events", pa.array(events, pa.int64())),
        *_ratios(estimate, error, alpha),
        ("Note", frames.text(notes)),
    )


def calibration_table(
    controls: int, bias: Sequence[float], calibrated: Sequence[float], alpha: float
) -> pa.Table:
    """`bias` is its mean, spread and expected size; `calibrated`, an estimate, limits and p."""
    estimate, low, high, p = np.array(calibrated)[:, None]
    with np.errstate(over="ignore"):
        ratios = np.exp([estimate, low, high])
    return frames.table(
        ("Controls", [controls]),
        *zip(("NullMean", "NullSD", "EASE"), np.array(bias)[:, None], strict=True),
        ("Estimate", estimate),
        ("StdErr", (high - low) / (2 * frames.normal_quantile(alpha))),
        *zip(("HazardRatio", "HRLowerCL", "HRUpperCL"), ratios, strict=True),
        ("ProbChiSq", p),
    )

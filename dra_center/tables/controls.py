"""The tables of negative controls, and the empirical null of Schuemie et al. (2014)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import scipy

from dra_center.tables import frames
from dra_core.maths.arrays import Floats

FEWEST_CONTROLS = 5


@dataclass(frozen=True)
class Null:
    """The normal law of the bias in a log hazard ratio."""

    controls: int
    mean: float
    sd: float

    @classmethod
    def fitted(cls, estimate: Floats, error: Floats) -> Self:
        """By maximum likelihood. That can have several peaks in the SD, so all are compared."""

        def given(sd: float) -> tuple[float, Floats, Floats]:
            precision = 1 / (sd**2 + error**2)
            mean = float(np.average(estimate, weights=precision))
            return mean, precision, precision * (estimate - mean) ** 2

        def deviance(sd: float) -> float:
            _, precision, squares = given(sd)
            return float(np.sum(squares - np.log(precision)))

        def slope(sd: float) -> float:
            _, precision, squares = given(sd)
            return float(precision @ (squares - 1))

        grid = np.append(0, np.geomspace(error.min() / 100, np.ptp(estimate) + error.min(), 200))
        rises = np.array([slope(sd) > 0 for sd in grid])
        turns = np.flatnonzero(rises[:-1] & ~rises[1:])
        peaks = (scipy.optimize.brentq(slope, grid[at], grid[at + 1], xtol=1e-14) for at in turns)
        sd = float(min((0.0, *peaks), key=deviance))
        return cls(len(estimate), given(sd)[0], sd)

    @property
    def ease(self) -> float:
        """The expected absolute systematic error: the mean of the folded normal."""
        if not self.sd:
            return abs(self.mean)
        z = self.mean / self.sd / math.sqrt(2)
        return self.sd * math.sqrt(2 / math.pi) * math.exp(-z * z) + self.mean * math.erf(z)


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


def calibration_table(null: Null, estimate: float, error: float, alpha: float) -> pa.Table:
    shifted, widened = np.array([estimate - null.mean]), np.hypot([error], null.sd)
    return frames.table(
        ("Controls", [null.controls]),
        ("NullMean", [null.mean]),
        ("NullSD", [null.sd]),
        ("EASE", [null.ease]),
        *_ratios(shifted, widened, alpha),
        ("ProbChiSq", frames.chi_square_tail((shifted / widened) ** 2, 1)),
    )

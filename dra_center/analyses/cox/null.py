"""The empirical null of Schuemie et al. (2014), fitted to the controls' whole likelihoods.

A control's true log hazard ratio is its bias, which is drawn from N(mean, sd²). One with no event
in a group has no estimate, but its likelihood still counts: without it, the rest would mislead.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.optimize
import scipy.special

from dra_core.maths.arrays import Floats

BIAS = np.linspace(-8, 8, 3201)  # where the likelihoods are given
_LEAST_SD = 0.0075  # the least that those points resolve. It stands for 0.
_SPREADS = np.geomspace(3, _LEAST_SD, 30)
_LEAST_LOGLIK = -300.0  # below a control's best, so that no product is 0
_MOST_STEPS = 50


class _Given(NamedTuple):
    """The best mean for one spread."""

    sd: float
    mean: float
    variance: float  # of that mean
    loglik: float


def _given(likelihoods: Floats, sd: float, mean: float) -> _Given:
    """By Newton's method, from this mean. The likelihood is log-concave in it."""
    for _ in range(_MOST_STEPS):
        z = (BIAS - mean) / sd
        total, first, second = (
            np.exp(-z * z / 2) / sd * np.array([z**0, z, z * z])
        ) @ likelihoods.T
        shift = first / total
        information = max(np.sum(1 - second / total + shift**2) / sd**2, 1e-6)
        step = float(np.clip(shift.sum() / sd / information, -0.5, 0.5))
        mean = float(np.clip(mean + step, BIAS[0], BIAS[-1]))
        if abs(step) < 1e-7:
            break
    return _Given(sd, mean, 1 / information, float(np.log(total).sum()))


@dataclass(frozen=True)
class Null:
    """The normal law of the bias in a log hazard ratio, and what the controls leave open of it."""

    controls: int
    mean: float
    sd: float
    possible: Sequence[_Given]

    @classmethod
    def fitted(cls, logliks: Floats) -> Self | None:
        """From each control's at `BIAS`. None if the events all lie in one group."""
        logliks = logliks - logliks.max(axis=1, keepdims=True)
        likelihoods = np.exp(np.maximum(logliks, _LEAST_LOGLIK))
        mean = float(BIAS[logliks.sum(axis=0).argmax()])
        if abs(mean) > BIAS[-1] / 2:
            return None
        # From the widest down, since each mean is near the one before.
        possible = []
        for sd in _SPREADS:
            possible.append(_given(likelihoods, sd, mean))
            mean = possible[-1].mean
        at = int(np.argmax([each.loglik for each in possible]))
        peak = scipy.optimize.minimize_scalar(
            lambda sd: -_given(likelihoods, float(sd), possible[at].mean).loglik,
            bounds=(_SPREADS[min(at + 1, len(_SPREADS) - 1)], _SPREADS[max(at - 1, 0)]),
        )
        best = _given(likelihoods, float(peak.x), possible[at].mean)
        return cls(len(logliks), best.mean, best.sd * (best.sd > 1.01 * _LEAST_SD), possible)

    @property
    def ease(self) -> float:
        """The expected absolute systematic error: the mean of the folded normal."""
        if not self.sd:
            return abs(self.mean)
        z = self.mean / self.sd / math.sqrt(2)
        return self.sd * math.sqrt(2 / math.pi) * math.exp(-z * z) + self.mean * math.erf(z)

    def chance_below(self, value: float, estimate: float, error: float) -> float:
        """That an estimate less its bias is below a value, over every mean and spread.

        The mean has a flat prior, and the spread half a standard normal one.
        """
        sd, mean, variance, loglik = np.transpose(self.possible)
        weight = np.exp(loglik - loglik.max() - sd**2 / 2) * np.sqrt(variance) * -np.gradient(sd)
        z = (value - estimate + mean) / np.sqrt(error**2 + sd**2 + variance)
        return float(np.average(scipy.special.ndtr(z), weights=weight))

    def calibrated(self, estimate: float, error: float, alpha: float) -> tuple[float, ...]:
        """The estimate less its bias, its two limits, and its p."""
        if math.isnan(estimate):
            return (math.nan,) * 4

        def quantile(share: float) -> float:
            reach = 100 * (1 + error)
            return float(
                scipy.optimize.brentq(
                    lambda value: self.chance_below(value, estimate, error) - share, -reach, reach
                )
            )

        below = self.chance_below(0, estimate, error)
        return (
            estimate - self.mean,
            quantile(alpha / 2),
            quantile(1 - alpha / 2),
            2 * min(below, 1 - below),
        )

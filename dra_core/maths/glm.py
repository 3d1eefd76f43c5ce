"""Generalised linear models with their canonical links. A family is one small object."""

from typing import Protocol

import numpy as np
import scipy

from dra_core.maths.arrays import Floats


class Glm(Protocol):
    def rows(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's log-likelihood less `constant`, its residual, and the log of its variance."""

    def mean(self, eta: Floats) -> Floats: ...

    def link(self, mean: float) -> float: ...

    def constant(self, y: Floats) -> Floats:
        """The part of a row's log-likelihood that does not depend on the model."""

    def saturated(self, y: Floats) -> Floats:
        """What `rows` gives for a perfect fit."""


def log_probability(eta: Floats) -> Floats:
    """log(1 / (1 + exp(-x))), exact in both tails."""
    return np.minimum(eta, 0) - np.log1p(np.exp(-np.abs(eta)))


class Logistic:
    def rows(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        of_nearer = -np.log1p(np.exp(-np.abs(eta)))
        yes, no = of_nearer + np.minimum(eta, 0), of_nearer - np.maximum(eta, 0)
        return y * yes + (1 - y) * no, y * np.exp(no) - (1 - y) * np.exp(yes), yes + no

    def mean(self, eta: Floats) -> Floats:
        return np.exp(log_probability(eta))

    def link(self, mean: float) -> float:
        share = np.clip(mean, 1e-9, 1 - 1e-9)
        return float(np.log(share / (1 - share)))

    def constant(self, y: Floats) -> Floats:
        return 0 * y

    saturated = constant


class Poisson:
    def rows(self, y: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        mean = np.exp(eta)
        return y * eta - mean, y - mean, eta

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def link(self, mean: float) -> float:
        return float(np.log(mean or 1))

    def constant(self, y: Floats) -> Floats:
        return np.asarray(-scipy.special.gammaln(y + 1))

    def saturated(self, y: Floats) -> Floats:
        return np.asarray(scipy.special.xlogy(y, y) - y)


FAMILIES: dict[str, Glm] = {"logistic": Logistic(), "poisson": Poisson()}


def null_rows(glm: Glm, mean: float, intercept: bool) -> tuple[float, float, float, float]:
    """Of the model with no effects: its predictor, then a mean row's loglik, mean and variance."""
    eta = np.array([glm.link(mean) if intercept else 0.0])
    loglik, _, log_variance = glm.rows(np.array([mean]), eta)
    return eta.item(), loglik.item(), glm.mean(eta).item(), np.exp(log_variance).item()

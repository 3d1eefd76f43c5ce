"""One site's own fit, solved for those terms that its rows determine."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dra_core.maths.arrays import Floats, Mask
from dra_core.maths.rank import independent_columns, triangle

_NO_INFORMATION = 1e-6


@dataclass(frozen=True)
class SiteFit:
    """A fit to one site's rows, as the linear equations that its coefficients solve."""

    information: Floats
    target: Floats  # information @ beta
    mass: float  # about the information on a term of variance 1
    meat: Floats | None

    @classmethod
    def of_least_squares(
        cls, factor: Floats, people: int, weight: float, meat: Floats | None
    ) -> Self | None:
        """The last column of `factor` is the outcome's. None if the fit leaves no error."""
        X, y = factor[:, :-1], factor[:, -1]
        own = independent_columns(X, np.zeros(X.shape[1]))
        error_ss = np.sum(triangle(factor[:, np.append(own, True)])[own.sum() :, -1] ** 2)
        if people <= own.sum() or not error_ss > 0:
            return None
        variance = error_ss / (people - own.sum())
        scaled = None if meat is None else meat / variance**2
        return cls(X.T @ X / variance, X.T @ y / variance, weight / variance, scaled)

    def with_ridge(self, penalties: Floats) -> Self:
        return replace(self, information=self.information + np.diag(penalties))

    def only(self, kept: Mask) -> Self:
        block = np.ix_(kept, kept)
        meat = None if self.meat is None else self.meat[block]
        return type(self)(self.information[block], self.target[kept], self.mass, meat)

    def solved(self, contrasts: Floats, variance: Floats) -> Floats:
        """The contrasts' estimates and errors, or NaN. `variance` is that of each term."""
        scale = np.sqrt(self.mass * variance)
        share, axes = np.linalg.eigh(self.information / np.outer(scale, scale))
        informed, turned = share > _NO_INFORMATION, contrasts / scale @ axes
        determined = (turned[:, ~informed] ** 2).sum(axis=1) < 1e-8 * (turned**2).sum(axis=1)
        influence = turned[:, informed] / share[informed] @ axes[:, informed].T / scale
        middle = self.information if self.meat is None else self.meat
        errors = np.sqrt(np.einsum("ij,ij->i", influence @ middle, influence))
        return np.where(determined, [influence @ self.target, errors], np.nan)

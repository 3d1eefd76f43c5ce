"""How a family's coefficients relate to the terms, and what is known of them at the end."""

from dataclasses import dataclass

import numpy as np

from dra_center.findings.cohort import PooledTerms
from dra_core.maths.arrays import Floats, Labels, Mask
from dra_core.records.shapes import INTERCEPT, NUMERIC, Terms
from dra_core.records.tasks import Coding


@dataclass(frozen=True)
class Layout:
    """The order and the centring of a fit's coefficients.

    The fit works on centred terms, for accuracy, wherever something absorbs the shift.
    """

    cohort: PooledTerms
    intercept: bool
    centred: bool

    @property
    def terms(self) -> Terms:
        return self.cohort.terms if self.centred else self.cohort.terms.uncentred

    @property
    def coding(self) -> Coding:
        return Coding(self.terms.variable, self.terms.level, self.terms.centre)

    @property
    def size(self) -> int:
        return len(self.terms) + self.intercept

    def _led_by(self, first: str, rest: Labels) -> Labels:
        return (first, *rest) if self.intercept else rest

    @property
    def variables(self) -> Labels:
        return self._led_by(INTERCEPT, self.terms.variable)

    @property
    def levels(self) -> Labels:
        return self._led_by(NUMERIC, self.terms.level)

    @property
    def names(self) -> Labels:
        return self._led_by(INTERCEPT, self.terms.names)

    def recoding(self, site: str) -> dict[str, Floats]:
        """For `Pool`: from the sums of a site's first round to their part in the pooled ones."""
        to = self.cohort.recoding(site)
        sums = self.terms.recoding(self.cohort.moments[site].terms)
        return {"coef": to if self.intercept else to[1:, 1:], "sum": sums}

    @property
    def reported(self) -> Floats:
        """Turns the fit's coefficients into those of the terms as they stand in the data."""
        matrix = np.eye(self.size)
        if self.intercept:
            matrix[0, 1:] = -self.terms.centre
        return matrix


@dataclass(frozen=True)
class Estimates:
    """A fit's coefficients and their covariances, for the terms as they stand in the data."""

    layout: Layout
    beta: Floats
    kept: Mask  # False for aliased terms
    infinite: Mask
    model_covariance: Floats
    sandwich: Floats | None

    @classmethod
    def of(
        cls,
        layout: Layout,
        beta: Floats,
        kept: Mask,
        infinite: Mask,
        covariance: Floats,
        sandwich: Floats | None,
    ) -> "Estimates":
        """From the fit's own coefficients."""
        to = layout.reported
        robust = None if sandwich is None else to @ sandwich @ to.T
        return cls(layout, to @ beta, kept, infinite, to @ covariance @ to.T, robust)

    @property
    def is_robust(self) -> bool:
        return self.layout.cohort.plan.sandwich

    @property
    def covariance(self) -> Floats:
        return (
            self.sandwich if self.is_robust and self.sandwich is not None else self.model_covariance
        )

    @property
    def usable(self) -> Mask:
        return self.kept & ~self.infinite

    def errors(self, covariance: Floats | None) -> Floats:
        if covariance is None:
            return np.full(len(self.beta), np.nan)
        return np.where(self.usable, np.sqrt(np.maximum(np.diag(covariance), 0)), np.nan)

    def named(self, which: Mask) -> list[str]:
        return [name for name, chosen in zip(self.layout.names, which, strict=True) if chosen]

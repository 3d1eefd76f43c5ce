"""Smooth functions of one coefficient, known only at fixed nodes.

For a 0/1 term each risk sum is W0 + W1 exp(b), which is 0 only at a distance of pi from the real
line. So interpolation at Chebyshev's nodes converges geometrically. The format fixes the nodes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebvander

from dra_core.maths.arrays import Floats

_TAIL = 6


@dataclass(frozen=True)
class Nodes:
    reach: float
    count: int

    @cached_property
    def _angles(self) -> Floats:
        return np.linspace(np.pi, 0, self.count)

    @property
    def beta(self) -> Floats:
        return self.reach * np.cos(self._angles)

    @cached_property
    def _to_series(self) -> Floats:
        ends_halved = np.ones(self.count)
        ends_halved[[0, -1]] = 0.5
        cosines = np.cos(np.outer(np.arange(self.count), self._angles))
        return np.asarray(np.outer(ends_halved, ends_halved) * cosines * 2 / (self.count - 1))

    def through(self, values: Floats) -> Chebyshev:
        return Chebyshev(self._to_series @ values, domain=(-self.reach, self.reach))

    def interpolation(self, points: Floats) -> Floats:
        """The matrix that turns values at the nodes into those at these points."""
        return np.asarray((chebvander(points / self.reach, self.count - 1) @ self._to_series).T)


NEAR = Nodes(6.0, 81)  # hazard ratios from 1/403 to 403, for the sandwich, which costs most
WIDE = Nodes(12.0, 145)  # for all else, since a limit can lie far out


def error_of(series: Chebyshev) -> float:
    """Its last coefficients show what is left out, or the rounding if that is larger."""
    return float(2 * np.abs(series.coef[-_TAIL:]).max())

"""One 0/1 term in one round: interpolate the pooled profile, and solve on the curve."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from dra_center.analyses.cox.within_sites import WithinSites
from dra_center.analyses.newton import Newton
from dra_center.findings.coefficients import Estimates
from dra_center.findings.part import Status
from dra_center.findings.solution import Solution, why_infinite
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_core.errors import RunError
from dra_core.maths.arrays import Floats
from dra_core.maths.newton import Point
from dra_core.maths.profile import NEAR, WIDE, error_of
from dra_core.maths.rank import independent_terms
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.parcel import Parcel

_PINNED = 1e-9
_EDGE = WIDE.reach
_FEWEST_SITES = 3  # without one of two, the fit is the other's own


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    return float(scipy.optimize.brentq(function, low, high, xtol=1e-15))


class ProfileCurve:
    """The pooled log-likelihood between its nodes, with any penalty, and its maximum `beta`."""

    def __init__(
        self,
        values: sent.Profile,
        meat: Floats | None,
        ridge: float,
        firth: bool,
        is_flat: bool = False,
    ) -> None:
        self._values, self._ridge, self._firth = values, ridge, firth
        self.gain, self.gradient, self.information = map(
            WIDE.through, (values.gain, values.gradient, values.information)
        )
        self.meat = None if meat is None else NEAR.through(meat)
        self.is_infinite = not is_flat and self._is_monotone()
        self.beta = 0.0 if is_flat else self._maximum()

    def _is_monotone(self) -> bool:
        """Towards an infinite estimate, the slope and the curvature fade as one exponential."""
        if self._firth or self._ridge:
            return False
        ratios = self._values.gradient[[0, -1]] * [-1, 1] / self._values.information[[0, -1]]
        return bool(((ratios > 1 - 1e-4) & (ratios < 1.1)).any())

    def objectives(self, beta: Floats) -> Floats:
        """What is maximised, less the null model's log-likelihood."""
        firth = np.log(np.maximum(self.information(beta), 1e-300)) / 2 if self._firth else 0
        return np.asarray(self.gain(beta) + firth - self._ridge * beta**2 / 2)

    def objective(self, beta: float) -> float:
        return float(self.objectives(np.asarray(beta)))

    def slope(self, beta: float) -> float:
        firth = self.information.deriv()(beta) / self.information(beta) if self._firth else 0
        return float(self.gradient(beta) + firth / 2 - self._ridge * beta)

    def _maximum(self) -> float:
        """An edge, if it lies beyond. Firth's objective need not be concave, hence the search."""
        nodes = WIDE.beta
        best = int(np.argmax(self.objectives(nodes)))
        low, high = nodes[max(best - 1, 0)], nodes[min(best + 1, len(nodes) - 1)]
        if self.is_infinite or not self.slope(low) > 0 > self.slope(high):
            return float(np.copysign(_EDGE, nodes[best]))
        return _root(self.slope, low, high)

    def is_pinned(self) -> bool:
        beta, information = self.beta, self.information(self.beta)
        errors = [error_of(self.gradient) / information, error_of(self.information) / information]
        if self.meat is not None:
            errors.append(error_of(self.meat) / self.meat(beta))
        reach = _EDGE if self.meat is None else NEAR.reach
        return abs(beta) < reach and all(0 <= error < _PINNED for error in errors)


class ProfileFit:
    """The solver of a one-round Cox run, which reads the estimate off the pooled profile.

    Where the curve does not pin the estimate down, it goes on in ordinary rounds.
    """

    def __init__(self, likelihood: WithinSites, task: Parcel) -> None:
        assert likelihood.null
        self._likelihood, self._task, self._null = likelihood, task, likelihood.null
        first, self._plan = likelihood.layout.cohort.first, likelihood.layout.cohort.plan
        values = first.total(sent.Profile, node=WIDE.count)
        meat = None
        if self._plan.sandwich:
            meat = first.total(sent.ProfileSandwich, near_node=NEAR.count).meat
        ridge = likelihood.problem.ridge
        self._ridge = 0.0 if ridge is None else float(ridge[0])
        self._kept = independent_terms(self._null.information, likelihood.problem.scale)
        is_flat = not self._kept[0]
        self._curve = ProfileCurve(values, meat, self._ridge, self._plan.model.firth, is_flat)
        self._beta, self._is_infinite = self._curve.beta, self._curve.is_infinite
        self._newton: Newton | None = None
        if self._kept[0] and not self._is_infinite and not self._curve.is_pinned():
            self._go_on()

    def _go_on(self) -> Newton:
        if self._plan.model.firth:
            raise RunError(
                "Firth's estimate lies beyond the profile that the sites sent. Remove firth."
            )
        self._newton = self._newton or Newton(self._likelihood, self._task, np.array([self._beta]))
        return self._newton

    @property
    def took_one_round(self) -> bool:
        return self._newton is None

    def ask(self) -> Parcel:
        return self._newton.ask() if self._newton else Parcel()

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        if self._newton or tasks.Coefficients in asked:
            self._go_on().absorb(asked, pool)

    def solution(self) -> Solution:
        if self._newton:
            return self._newton.solution()
        beta, kept, null = self._beta, self._kept, self._null
        at, information = np.array([beta]), np.array([[self._curve.information(beta)]])
        covariance = 1 / (information + self._ridge) if kept[0] else np.zeros((1, 1))
        series = self._curve.meat
        meat = None if series is None else series(np.clip(beta, -NEAR.reach, NEAR.reach))
        estimates = Estimates.of(
            self._likelihood.layout,
            at,
            kept,
            np.array([self._is_infinite]),
            covariance,
            None if meat is None else covariance**2 * meat,
        )
        status = Status(0, "Solved on the likelihood's profile.")
        loglik = null.loglik + self._top + self._ridge * beta**2 / 2
        if self._is_infinite:
            remedy = "For a finite estimate, use firth: true in a run that is not robust"
            status = Status(1, why_infinite(estimates.named(estimates.infinite), remedy))
        point = Point(at, loglik, np.array([self._curve.gradient(beta)]), information)
        null_covariance = 1 / (null.information + self._ridge) if kept[0] else np.zeros((1, 1))
        null = (
            replace(null, loglik=null.loglik + self._curve.objective(0))
            if self._plan.model.firth
            else null
        )
        return Solution(estimates, status, at, point, null, null_covariance)

    @property
    def _top(self) -> float:
        """Beyond an edge, a monotone likelihood still gains about its slope there."""
        return (
            self._curve.objective(self._beta)
            + abs(self._curve.slope(self._beta)) * self._is_infinite
        )

    def likelihood(self, first: Pool) -> sent.Likelihood:
        """That of these sites, at the estimate, less the null model's."""
        total = first.total(sent.Profile)
        gain, gradient, information = (
            WIDE.through(values)(self._beta)
            for values in (total.gain, total.gradient, total.information)
        )
        return sent.Likelihood(float(gain), np.array([gradient]), np.array([[information]]))

    def trend(self, first: Pool) -> sent.TimeTrend:
        total = first.total(sent.ProfileTrend, node=WIDE.count)
        score, cross, square = (
            np.array([WIDE.through(values)(self._beta)])
            for values in (total.score, total.cross, total.square)
        )
        return sent.TimeTrend(score, cross[None], square[None])

    def trend_meat(self, first: Pool) -> Floats:
        plain = first.total(sent.ProfileSandwich).meat
        more = first.total(sent.ProfileTrendSandwich, near_node=NEAR.count)
        at = np.clip(self._beta, -NEAR.reach, NEAR.reach)
        meat, cross, square = (NEAR.through(each)(at) for each in (plain, more.cross, more.square))
        return np.array([[meat, cross], [cross, square]])

    def without_each_site(self) -> dict[str, tuple[float, float]]:
        """The estimate and its error from the other sites' profiles, if those came in the clear."""
        cohort = self._likelihood.layout.cohort
        sites = [site for site, counts in cohort.counts.items() if counts.used]
        if self._plan.secure_sums or len(sites) < _FEWEST_SITES or not self._kept[0]:
            return {}
        return {s: self._fit_to(cohort.first.among(o for o in sites if o != s)) for s in sites}

    def _fit_to(self, pool: Pool) -> tuple[float, float]:
        """NaN where these sites' profiles do not pin an estimate down."""
        values = pool.total(sent.Profile)
        meat = pool.total(sent.ProfileSandwich).meat if self._plan.sandwich else None
        if not values.information.max() > 0:
            return np.nan, np.nan
        curve = ProfileCurve(values, meat, self._ridge, self._plan.model.firth)
        if curve.is_infinite or not curve.is_pinned():
            return np.nan, np.nan
        variance = 1 / (curve.information(curve.beta) + self._ridge)
        if curve.meat is not None:
            variance = variance**2 * curve.meat(curve.beta)
        return curve.beta, float(np.sqrt(variance))

    def limits(self) -> list[float]:
        """Where the objective has fallen by half the chi-square's quantile; NaN if out of reach."""
        if not self._kept[0] or (abs(self._beta) == _EDGE and not self._is_infinite):
            return [np.nan, np.nan]
        level = self._top - frames.normal_quantile(self._plan.model.alpha) ** 2 / 2
        return [self._crossing(level, edge) for edge in (-_EDGE, _EDGE)]

    def _crossing(self, level: float, edge: float) -> float:
        if self._curve.objective(edge) >= level:
            return np.nan
        limit = _root(lambda beta: self._curve.objective(beta) - level, *sorted((self._beta, edge)))
        error = error_of(self._curve.gain)
        if self._plan.model.firth:
            error += error_of(self._curve.information) / self._curve.information(limit) / 2
        return limit if error < _PINNED * abs(self._curve.slope(limit)) else np.nan

    def curve(self) -> tuple[Floats, Floats]:
        """The log-likelihood in even steps of the coefficient, with any penalty."""
        beta = np.round(np.linspace(-NEAR.reach, NEAR.reach, 241), 2)
        return beta, self._null.loglik + self._curve.objectives(beta)

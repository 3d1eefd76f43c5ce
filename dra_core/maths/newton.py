"""Newton's method as a dialogue: it proposes coefficients, and is told how they fared.

The center runs it across rounds, and a site runs it on its own rows for the warm start.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Self

import numpy as np

from dra_core.maths.arrays import Floats, Mask
from dra_core.maths.rank import independent_terms, whitener

CONVERGED_SIZE = 1e-7
_ROUNDING_SIZE = 1e-12
_LONGEST_STEP = 5.0
# Information in a direction, as a share of the null model's.
_FADING, _SPENT, _FLOOR = 0.03, 1e-8, 1e-12
_LONGEST_LEAP = 6.0
_MOST_REJECTIONS = 20


@dataclass(frozen=True)
class Point:
    """A likelihood at some coefficients, with its slope and its curvature."""

    beta: Floats
    loglik: float
    gradient: Floats
    information: Floats

    def is_finite(self) -> bool:
        return all(
            np.isfinite(part).all() for part in (self.loglik, self.gradient, self.information)
        )


class Refusal(Enum):
    OVERFLOW = auto()
    POLICY = auto()


class Stop(Enum):
    CONVERGED = auto()
    INFINITE = auto()  # some terms run off, and the others have converged
    ITERATIONS = auto()
    DECLINED = auto()


@dataclass(frozen=True)
class Problem:
    """What stays fixed during a search."""

    origin: Floats  # the null model's coefficients
    spread: Floats  # a step moves the linear predictor by sqrt(step' spread step)
    flags: Mask  # the 0/1 terms
    mass: float  # about the information that a term of variance 1 has
    ridge: Floats | None = None  # each coefficient's penalty

    @classmethod
    def of(cls, mean: Floats, covariance: Floats, mass: float) -> Self:
        variance = np.diag(covariance)
        flags = (variance > 0) & (np.abs(variance - mean * (1 - mean)) <= 1e-9 * variance)
        return cls(np.zeros(len(mean)), covariance, flags, mass)

    @classmethod
    def of_glm(cls, mean: Floats, covariance: Floats, mass: float, intercept: float | None) -> Self:
        """`intercept` is the null model's. Only with one are the terms centred."""
        flags = cls.of(mean, covariance, mass).flags
        if intercept is None:
            return cls(np.zeros(len(mean)), covariance + np.outer(mean, mean), flags, mass)
        spread = np.pad(covariance, (1, 0))
        spread[0, 0] = 1
        return cls(np.pad([intercept], (0, len(mean))), spread, np.pad(flags, (1, 0)), mass)

    def with_ridge(self, ridge: float, variables: Sequence[str], exempt: str | None) -> Self:
        """`variables` are the terms', which follow the intercept if there is one."""
        if not ridge:
            return self
        shrunk = [name.casefold() != (exempt or "").casefold() for name in variables]
        return replace(
            self, ridge=np.pad(ridge * np.array(shrunk), (len(self.origin) - len(shrunk), 0))
        )

    def penalised(self, point: Point, sign: int = 1) -> Point:
        """With a sign of -1, the penalty is taken off again."""
        if self.ridge is None:
            return point
        pull = sign * self.ridge * point.beta
        return Point(
            point.beta,
            point.loglik - float(pull @ point.beta) / 2,
            point.gradient - pull,
            point.information + sign * np.diag(self.ridge),
        )

    @property
    def scale(self) -> Floats:
        return self.mass * np.diag(self.spread)

    def largest_flag(self, step: Floats) -> float:
        return float(np.abs(step[self.flags]).max(initial=0))

    def size(self, step: Floats) -> float:
        """A rare flag hardly moves the predictor's deviation, so it also counts by itself."""
        deviation = np.sqrt(max(float(step @ self.spread @ step), 0))
        return float(max(deviation, 0.2 * self.largest_flag(step)))


@dataclass(frozen=True)
class Proposal:
    beta: Floats
    size: float  # of the step from the best point so far
    stop: Stop | None = None  # if set, the search is content with the best point


@dataclass(frozen=True)
class _Directions:
    """A point's information, split along directions in which the null model's is 1."""

    axes: Floats  # a column per direction
    share: Floats
    move: Floats  # Newton's step along each
    spent: Mask

    @property
    def covariance(self) -> Floats:
        return (self.axes / self.share) @ self.axes.T

    @property
    def pending(self) -> Floats:
        """The step that must become negligible.

        Beside a spent direction, those that have faded wander with the rounding for ever. They
        count only as far as they can still move the others.
        """
        reach = np.minimum(self.share / _FADING, 1) if self.spent.any() else 1
        return self.axes @ (reach * self.move)


class Search:
    """A search for a maximum: `propose` gives a point, and `observe` takes the sums there."""

    def __init__(self, problem: Problem, xconv: float, max_iterations: int) -> None:
        self.problem = problem
        self.xconv = xconv
        self.max_iterations = max_iterations
        self.null_loglik = -np.inf
        self.history: list[tuple[Floats, float]] = []  # the accepted points
        self.best: Point | None = None
        self._before: Point | None = None
        self._rejected: tuple[Floats, Point | Refusal] | None = None
        self._declined_from: list[int] = []
        self._rejections = 0
        self.anchor(np.zeros_like(problem.spread))

    def anchor(self, null_information: Floats) -> None:
        """Rank is judged here, where no extreme coefficient can have drained the information."""
        if self.problem.ridge is not None:
            null_information = null_information + np.diag(self.problem.ridge)
        self.kept = independent_terms(null_information, self.problem.scale)
        self._reference = null_information
        self._white = whitener(null_information, self.kept)

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def has_begun(self) -> bool:
        return self.best is not None or self._rejected is not None

    def observe(self, beta: Floats, result: Point | Refusal, again: bool = False) -> bool:
        """Whether this is now the best point. It is given without the penalty.

        `again`: the search had stopped, and this looks at its best point once more.
        """
        if isinstance(result, Point):
            result = self.problem.penalised(result) if result.is_finite() else Refusal.OVERFLOW
        if isinstance(result, Point) and self._improves(result):
            if again:
                self.history.pop()
            else:
                self._before = self.best
            self.history.append((beta, result.loglik))
            self.best, self._rejected = result, None
            return True
        self._rejected = (beta, result)
        self._rejections += 1
        if result is Refusal.POLICY:
            self._declined_from.append(self.iterations)
        return False

    def _improves(self, point: Point) -> bool:
        if self.best is None or self.problem.size(point.beta - self.best.beta) < 1e-6:
            return True  # so short a step changes the log-likelihood by less than its rounding
        return point.loglik >= self.best.loglik - 1e-12 * abs(self.best.loglik)

    def propose(self) -> Proposal:
        best, origin = self.best, self.problem.origin
        if best is None:
            tried = self._rejected[0] if self._rejected else origin
            if np.array_equal(tried, origin):
                return Proposal(origin, 0, Stop.DECLINED)
            return Proposal((origin + tried) / 2 if self._rejections < 2 else origin, np.inf)
        if self._is_hemmed_in(best):
            return Proposal(best.beta, 0, Stop.DECLINED)
        directions = self._split(best)
        step = self._step(best, directions.pending)
        size = self.problem.size(step)
        if size < CONVERGED_SIZE and self._meets_xconv(best, step, size):
            stop = Stop.INFINITE if directions.spent.any() else Stop.CONVERGED
            return Proposal(best.beta + step, size, stop)
        if self.iterations >= self.max_iterations or self._rejections >= _MOST_REJECTIONS:
            return Proposal(best.beta, 0, Stop.ITERATIONS)
        if self._rejected:
            step = self._shortened(best, *self._rejected)
        elif best.loglik < self.null_loglik - 1e-9 * abs(self.null_loglik) and size > 1:
            return Proposal(origin, self.problem.size(origin - best.beta))
        else:
            step = self._capped(best, self._step(best, self._leap(directions)))
        return Proposal(best.beta + step, self.problem.size(step))

    def _is_hemmed_in(self, best: Point) -> bool:
        """An overshoot is declined once or twice. An optimum out of bounds is, again and again."""
        if self._rejected is None or self._rejected[1] is not Refusal.POLICY:
            return False
        close = self.problem.size(self._rejected[0] - best.beta) < 0.01
        return close or len(set(self._declined_from)) >= 4 or len(self._declined_from) >= 8

    def _split(self, point: Point) -> _Directions:
        share, vectors = np.linalg.eigh(self._white @ point.information @ self._white.T)
        axes = self._white.T @ vectors
        pull = axes.T @ point.gradient
        # A step far past the optimum drains the information too, but there the gradient pulls back.
        spent = (share < _SPENT) & (np.abs(pull) < 1e-6 * np.sqrt(self.problem.mass))
        share = np.maximum(share, _FLOOR)
        return _Directions(axes, share, np.where(spent, 0, pull / share), spent)

    def _step(self, point: Point, step: Floats) -> Floats:
        """Add the move that hands an aliased term's effect to the terms it depends on."""
        aliased = np.where(self.kept, 0, point.beta)
        return step - aliased + self._white.T @ (self._white @ (self._reference @ aliased))

    def _leap(self, now: _Directions) -> Floats:
        """Towards infinity Newton repeats one step, a round each time. Take several at once."""
        move = now.move
        if self._before is not None and (now.share < _FADING).any():
            earlier = self._split(self._before)
            before = now.axes.T @ self._reference @ (earlier.axes @ earlier.move)
            steady = (now.share < _FADING) & (np.abs(before - move) < 0.2 * np.abs(move))
            needed = np.log(now.share / _SPENT) + 1
            move = np.where(steady, np.clip(needed, 1, _LONGEST_LEAP), 1) * move
        return now.axes @ move

    def _capped(self, point: Point, step: Floats) -> Floats:
        problem = self.problem
        excess = max(
            problem.size(step) / max(_LONGEST_STEP, problem.size(point.beta - problem.origin)),
            problem.largest_flag(step) / max(_LONGEST_STEP + 2, problem.largest_flag(point.beta)),
        )
        return step / max(excess, 1)

    @staticmethod
    def _shortened(best: Point, beta: Floats, result: Point | Refusal) -> Floats:
        """Halve the step, or cut it further if a parabola through both ends says so."""
        step = beta - best.beta
        slope = float(best.gradient @ step)
        if isinstance(result, Refusal) or slope <= 0:
            return step / 2
        peak = slope / (2 * (slope + best.loglik - result.loglik))
        return step * float(np.clip(peak, 0.1, 0.5))

    def _meets_xconv(self, best: Point, step: Floats, size: float) -> bool:
        def meets(start: Floats, change: Floats) -> bool:
            relative = change / np.where(np.abs(start) < 0.01, 1, start)
            return bool(np.abs(relative).max(initial=0) < self.xconv)

        last = self._before is not None and meets(self._before.beta, best.beta - self._before.beta)
        return last or meets(best.beta, step) or size < _ROUNDING_SIZE

    def covariance(self, point: Point) -> Floats:
        """The inverse information, with zeros for aliased terms."""
        return self._split(point).covariance

    def remaining_step(self, point: Point) -> Floats:
        directions = self._split(point)
        return directions.axes @ directions.move

    @property
    def null_covariance(self) -> Floats:
        return self._white.T @ self._white

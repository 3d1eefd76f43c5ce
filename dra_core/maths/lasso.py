"""Penalised logistic regression on sparse columns, and the cross-validation of a lasso's penalty.

The method is orthant-wise L-BFGS. Coefficients have a column for each fit, so that one product
with the sparse matrix serves all the folds.
"""

import collections
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from dra_core.maths.arrays import Floats, Mask

_MEMORY = 6  # pairs of a step and the change in the gradient
_STEPS_PER_SCALING, _MOST_SCALINGS = 40, 100
_EXACT, _ROUGH = 1e-9, 2e-3  # lengths of the scaled gradient: about the error in a logit
_LEAST_POWER = -17  # of 2, among the penalties that are tried
_CLEAR_RISE = 1.004  # of the held-out deviance over its least, which ends the search
_FURTHER_STEPS = 40  # along which separated rows go on, to a score of 0 or 1
_WORST_MARGIN = -11.5  # no held-out row counts as less likely than 1e-5


@dataclass(frozen=True)
class LassoSolution:
    beta: Floats
    settled: bool
    separated: bool


def _dots(a: Any, b: Any) -> Any:
    return np.einsum("ij,ij->j", a, b)


def _losses(margin: Any) -> tuple[Any, Any]:
    """For each row, minus its log-likelihood, and the probability of the other outcome."""
    odds = np.exp(-np.maximum(margin, -80))
    whole = 1 + odds
    return np.log(whole) - np.minimum(margin + 80, 0), odds / whole


def _inverse_root(gram: Floats) -> Floats:
    """R such that R'GR is the identity, with no column for what is collinear."""
    scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = values > 1e-13 * values[-1]
    return np.asarray(scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]))


def _direction(slope: Floats, moving: Mask, history: Any) -> Floats:
    """L-BFGS's two loops, among the coefficients that are free to move."""
    direction, pairs, size = -slope, [], np.ones(slope.shape[1])
    for step, change in reversed(history):
        step, change = step * moving, change * moving
        curvature = _dots(step, change)
        curvature[curvature <= 1e-8 * _dots(step, step)] = np.inf
        along = _dots(step, direction) / curvature
        direction -= along * change
        pairs.append((step, change, curvature, along))
    for _, change, curvature, _ in reversed(pairs):
        np.divide(curvature, _dots(change, change), out=size, where=np.isfinite(curvature))
    direction *= size
    for step, change, curvature, along in reversed(pairs):
        direction += (along - _dots(change, direction) / curvature) * step
    return direction


class _Columns:
    """A sparse matrix of numbers, and beside it one of flags, which is in parts of some rows.

    A flag takes one byte, and is widened only while its part is multiplied.
    """

    def __init__(self, numbers: Any, flags: Sequence[Any]) -> None:
        self.numbers, self._flags = numbers, flags
        self.width = numbers.shape[1] + (flags[0].shape[1] if flags else 0)
        self._ends = np.cumsum([part.shape[0] for part in flags[:-1]], dtype=np.int64)

    def negate(self, rows: Mask) -> None:
        sign = np.where(rows, -1, 1).astype(np.int8)
        for part, own in ((self.numbers, sign), *self._by_part(sign)):
            part.data *= np.repeat(own, np.diff(part.indptr))

    def _by_part(self, values: Any) -> Any:
        return zip(self._flags, np.split(values, self._ends), strict=False)

    def times(self, beta: Any) -> Any:
        """For each row, in the precision of `beta`."""
        of_numbers, of_flags = np.split(beta, [self.numbers.shape[1]])
        found = (self.numbers @ of_numbers).astype(beta.dtype, copy=False)
        for part, own in self._by_part(found):
            own += part @ of_flags
        return found

    def totals(self, values: Any) -> Any:
        """For each column."""
        return self._joined(self.numbers.T @ values, (p.T @ v for p, v in self._by_part(values)))

    def squares(self, weight: Floats) -> Any:
        of_flags = (abs(part).T @ own for part, own in self._by_part(weight))
        return self._joined(self.numbers.power(2).T @ weight, of_flags)

    def _joined(self, of_numbers: Any, of_flags: Any) -> Any:
        return np.concatenate([of_numbers, sum(of_flags)]) if self._flags else of_numbers


class _Scaling:
    """Coordinates in which the information is near the identity, and the penalty keeps its form.

    The free columns are made orthonormal. Each other is freed of them, which centres it, and is
    scaled. The matrix itself stays sparse.
    """

    def __init__(self, X: _Columns, free: int, weight: Floats, ridge: float) -> None:
        blocks = (X.numbers[:, at : min(at + 32, free)].toarray() for at in range(0, free, 32))
        gram = np.hstack([X.totals(block * weight[:, None]) for block in blocks])
        self._root = _inverse_root(gram[:free])
        self._shared = gram[free:] @ self._root
        squares = X.squares(weight)[free:]
        left = np.maximum(squares - (self._shared**2).sum(axis=1), 1e-6 * squares) + ridge
        self.scale = 1 / np.sqrt(np.where(left > 0, left, 1))[:, None]
        self.free = self._root.shape[1]

    def coefficients(self, point: Floats) -> Floats:
        penalised = point[self.free :] * self.scale
        return np.vstack(
            [self._root @ (point[: self.free] - self._shared.T @ penalised), penalised]
        )

    def gradient(self, of_coefficients: Floats) -> Floats:
        free, penalised = np.split(of_coefficients, [len(self._root)])
        free = self._root.T @ free
        return np.vstack([free, (penalised - self._shared @ free) * self.scale])


def _with_entries(X: Any, entries: Any) -> Any:
    return scipy.sparse.csr_array((entries, X.indices, X.indptr), shape=X.shape)


class PenalisedLogistic:
    """A logistic regression under a lasso or a ridge, to be fitted or cross-validated.

    The first `free` columns of `X` bear no penalty. `flags` are further columns, of int8 and in
    parts of some rows. All are in CSR form, and are overwritten.
    """

    def __init__(
        self, X: Any, free: int, outcome: Mask, mass: Floats, flags: Sequence[Any] = ()
    ) -> None:
        self._X, self._free = _Columns(X, flags), free
        # With its outcome's sign, a row's product is its margin: the logit of what happened.
        self._X.negate(~outcome)
        self._start, self._is_separated = self._unpenalised(mass / mass.sum())
        # In the limit such rows are fitted exactly, and pull on no coefficient.
        self._mass = mass / mass.sum() * ~self._is_separated

    def _unpenalised(self, mass: Floats) -> tuple[Floats, Mask]:
        """Newton's method on the free columns, and the rows whose logits it never stops moving."""
        X, beta = self._X.numbers[:, : self._free], np.zeros(self._X.width)
        margin = move = np.zeros(len(mass))
        for _ in range(100):
            loss, other = _losses(margin)
            weight = np.repeat(mass * other * (1 - other), np.diff(X.indptr))
            root = _inverse_root((X.T @ _with_entries(X, X.data * weight)).toarray())
            slope = root.T @ (X.T @ (mass * other))
            step = root @ slope
            move = X @ step
            if slope @ slope < 1e-11:
                break
            while mass @ (_losses(margin + move)[0] - loss) > 1e-14:
                step, move = step / 2, move / 2
            beta[: self._free] += step
            margin = margin + move
        if (is_separated := (move > 0.5) & (margin > 5)).any():
            beta[: self._free] += _FURTHER_STEPS * step
        return beta[:, None], is_separated

    def fit(self, lasso: float, ridge: float = 0, start: Floats | None = None) -> LassoSolution:
        """It maximises the mean log-likelihood, less lasso * sum|b| and ridge * sum(b^2) / 2."""
        beta, mass = self._start if start is None else start, self._mass[:, None]
        for _ in range(_MOST_SCALINGS):
            beta, settled = self._descend(mass, beta, lasso, ridge, _EXACT)
            if settled:
                break
        return LassoSolution(beta[:, 0], settled, bool(self._is_separated.any()))

    def cross_validated(self, shares: Any) -> tuple[float, LassoSolution]:
        """The penalty with the least held-out deviance, to three digits, and the fit at it.

        `shares` holds the part of each row that is in each fold. The penalty is halved until the
        deviance has clearly risen, and a parabola then places the least.
        """
        pull = self._X.totals(self._mass * _losses(self._X.times(self._start[:, 0]))[1])
        largest = np.abs(pull[self._free :]).max(initial=2.0**_LEAST_POWER)
        # Single precision is enough to compare penalties.
        whole, shares = self._mass[:, None].astype(np.float32), np.asarray(shares, np.float32)
        mass = whole * (1 - shares) / (1 - shares.mean())
        beta = np.tile(self._start, shares.shape[1])
        powers = range(int(np.log2(largest) // 1) + 1, _LEAST_POWER - 1, -1)
        deviances, starts = [], []
        for power in powers:
            beta, _ = self._descend(mass, beta, 2.0**power, 0, _ROUGH)
            margin = np.maximum(self._X.times(beta.astype(np.float32)), _WORST_MARGIN)
            deviances.append(np.sum(whole * shares * _losses(margin)[0], dtype=np.float64))
            starts.append(beta.mean(axis=1, keepdims=True))
            if deviances[-1] > _CLEAR_RISE * min(deviances):
                break
        best, shift = int(np.argmin(deviances)), 0.0
        if 0 < best < len(deviances) - 1:
            before, least, after = deviances[best - 1 : best + 2]
            shift = (after - before) / (before - 2 * least + after) / 2
        penalty = float(f"{2.0 ** (powers[best] + shift):.3g}")
        return penalty, self.fit(penalty, start=starts[best])

    def _descend(
        self, mass: Any, beta: Floats, lasso: float, ridge: float, tolerance: float
    ) -> tuple[Floats, bool]:
        """Some steps under one scaling, in the precision of `mass`, and whether they sufficed."""
        X, precision = self._X, mass.dtype
        margin = X.times(beta.astype(precision))
        loss, other = _losses(margin)
        variance = (other * (1 - other)).mean(axis=1, dtype=np.float64)
        scaling = _Scaling(X, self._free, self._mass * np.maximum(variance, 1e-6), ridge)
        scale = np.vstack([np.zeros((scaling.free, 1)), scaling.scale])
        kink, spring = lasso * scale, ridge * scale**2

        def gradient_at(point: Floats, other: Any) -> Floats:
            return np.asarray(scaling.gradient(-X.totals(mass * other)) + spring * point)

        def penalty_at(point: Floats) -> Any:
            return (kink * np.abs(point) + spring * point**2 / 2).sum(axis=0)

        origin = np.vstack([np.zeros((scaling.free, beta.shape[1])), beta[self._free :]])
        point = origin = origin / np.where(scale > 0, scale, 1)
        gradient, length = gradient_at(point, other), np.ones(beta.shape[1])
        history: Any = collections.deque(maxlen=_MEMORY)
        for _ in range(_STEPS_PER_SCALING):
            slope = gradient + np.where(point, kink * np.sign(point), -gradient.clip(-kink, kink))
            if settled := bool(_dots(slope, slope).mean() < tolerance**2):
                break
            orthant = np.sign(np.where(point, point, -slope))
            tried = point + length * _direction(slope, (orthant != 0) | (kink == 0), history)
            tried[(tried * orthant < 0) & (kink > 0)] = 0
            step = tried - point
            new_margin = margin + X.times(scaling.coefficients(step).astype(precision))
            new_loss, new_other = _losses(new_margin)
            change = gradient_at(tried, new_other) - gradient
            # Near the end the loss changes by less than its rounding, but the slopes still tell.
            rise = _dots(mass, new_loss - loss) + penalty_at(tried) - penalty_at(point)
            is_better = (_dots(step, slope + change / 2) < 0) & (
                rise < 10 * np.finfo(precision).eps
            )
            history.append((step, change))
            if not is_better.all():
                new_margin[:, ~is_better] = margin[:, ~is_better]
                new_loss[:, ~is_better] = loss[:, ~is_better]
            margin, loss, length = new_margin, new_loss, np.where(is_better, 1, length / 3)
            point, gradient = np.where(is_better, tried, point), gradient + change * is_better
        free = (beta + scaling.coefficients(point - origin))[: self._free]
        return np.vstack([free, point[scaling.free :] * scaling.scale]), settled

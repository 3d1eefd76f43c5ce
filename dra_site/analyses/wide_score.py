"""A site's own propensity model on many terms, most of which may be rare flags."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy

from dra_core.maths.arrays import Floats
from dra_core.maths.glm import Logistic
from dra_core.maths.newton import Point
from dra_core.plan import Plan
from dra_site.analyses.glm import GlmSite
from dra_site.analyses.own_fit import Evaluation
from dra_site.release.counts import Concentration
from dra_site.rows.engine import PerChunk, total
from dra_site.rows.sample import Block, Encoding
from dra_site.rows.sparse import FEWEST_COLUMNS, SparseMatrix, sparse_terms

_MOST_STEPS = 30
_MOST_PRODUCTS = 300  # in one step
_SETTLED = 1e-9  # the most that the last step may move any row's logit


def is_wide(plan: Plan) -> bool:
    numbers = len(plan.model.covariates) - len(plan.model.class_terms)
    return plan.model.by_site and not plan.model.no_intercept and numbers >= FEWEST_COLUMNS


def logits(block: Block, X: SparseMatrix, beta: Floats) -> Floats:
    return X.times(beta) + (block.number("offset") if block.has("offset") else 0)


def _scatter(block: Block, *terms: Any) -> Floats:
    return SparseMatrix(block, *terms).gram(block.mass)[1:, 1:]


def _likelihood(block: Block, beta: Floats, *terms: Any) -> tuple[float, Floats, Floats]:
    X = SparseMatrix(block, *terms)
    outcome = block.event.astype(np.float64)
    loglik, residual, log_variance = Logistic().rows(outcome, logits(block, X, beta))
    weight = block.mass * np.exp(log_variance)
    return float(block.mass @ loglik), X.totals(block.mass * residual), X.gram(weight)


class WideScore(GlmSite):
    """A logistic model with an intercept. Its fit stays here, so no guard judges its points."""

    def sparse(self, encoding: Encoding) -> tuple[Any, ...]:
        found = sparse_terms(self.sample, encoding)
        assert found is not None
        return found

    @cached_property
    def scatter(self) -> Floats:
        terms = self.sparse(self.sample.encoding(self.census.terms))
        return np.asarray(total(self.sample.map(_scatter, *terms)))

    def _at(self, encoding: Encoding, beta: Floats) -> Evaluation:
        sums = total(self.sample.map(_likelihood, beta, *self.sparse(encoding)))
        return Evaluation(Point(beta, *sums), Concentration())

    def fit_by_products(self, encoding: Encoding) -> Floats | None:
        """Newton's method under ridge, which never forms the information. None if it is slow.

        Conjugate gradients find each step, from products of the information with vectors.
        """
        sample, terms, census = self.sample, self.sparse(encoding), self.census
        ridge = np.append(0, np.full(len(encoding.columns), self.plan.model.ridge))
        beta = np.zeros(len(ridge))
        beta[0] = Logistic().link(census.event_weight / census.weight)
        tried, best, moved = beta, -np.inf, 1.0
        for _ in range(_MOST_STEPS):
            *sums, weights = zip(*sample.map(_slope, tried, *terms), strict=True)
            loglik, gradient, diagonal = map(total, sums)
            loglik -= ridge @ tried**2 / 2
            if not loglik >= best - 1e-12 * abs(best):
                tried = (beta + tried) / 2
                continue
            beta, best = tried, loglik
            step = self._solved(
                (PerChunk(weights), *terms), ridge, diagonal + ridge, gradient - ridge * beta, moved
            )
            if step is None:
                return None
            tried, moved = beta + step, max(sample.map(_largest_move, step, *terms))
            if moved < _SETTLED:
                return tried
        return None

    def _solved(
        self, terms: tuple[Any, ...], ridge: Floats, diagonal: Floats, slope: Floats, moved: float
    ) -> Floats | None:
        """As closely as the last step's size deserves."""
        scale = 1 / np.sqrt(diagonal)

        def product(scaled: Floats) -> Floats:
            vector = scale * scaled
            found = total(self.sample.map(_information_times, vector, *terms))
            return np.asarray(scale * (found + ridge * vector))

        shape, closeness = (len(scale), len(scale)), float(np.clip(moved, 1e-3, 0.05))
        information = scipy.sparse.linalg.LinearOperator(shape, product, dtype=np.float64)
        step, has_failed = scipy.sparse.linalg.cg(
            information, scale * slope, rtol=closeness, maxiter=_MOST_PRODUCTS
        )
        return None if has_failed else np.asarray(scale * step)


def _slope(block: Block, beta: Floats, *terms: Any) -> tuple[float, Floats, Floats, Floats]:
    """The log-likelihood, its gradient, the information's diagonal, and each row's part in it."""
    X = SparseMatrix(block, *terms)
    outcome = block.event.astype(np.float64)
    loglik, residual, log_variance = Logistic().rows(outcome, logits(block, X, beta))
    weight = block.mass * np.exp(log_variance)
    return float(block.mass @ loglik), X.totals(block.mass * residual), X.squares(weight), weight


def _information_times(block: Block, vector: Floats, weight: Floats, *terms: Any) -> Floats:
    X = SparseMatrix(block, *terms)
    return X.totals(weight * X.times(vector))


def _largest_move(block: Block, step: Floats, *terms: Any) -> float:
    return float(np.abs(SparseMatrix(block, *terms).times(step)).max(initial=0))

"""The lasso's solver, against the conditions that define its optimum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

from dra_core.maths.lasso import PenalisedLogistic


def simulated(kind, people=800):
    draw = np.random.default_rng(1)
    frail = draw.normal(size=people)
    codes = draw.random((people, 150)) < special.expit(frail[:, None] - 4)
    treated = draw.random(people) < special.expit(frail)
    free = [np.ones(people), draw.random(people)]
    further = {
        "twins": [codes[:, 0], codes[:, 1], free[1], free[0], 0 * frail],
        "curves": [(frail + 5) ** power / 9**power for power in (1, 2, 3, 4)],
        "drug": [treated, ~treated],
    }
    free += [2 * free[1] + 1, 0 * frail] * (kind == "aliased")
    free += [treated & codes[:, 0]] * (kind == "separated") + [treated * 1.0] * (kind == "apart")
    X = np.column_stack([*free, *further.get(kind, []), codes])
    return X, len(free), treated, draw.uniform(0.5, 2, people)


def assert_optimal(X, free, treated, mass, beta, lasso, ridge=0):
    is_penalised = np.arange(len(beta)) >= free
    pull = X.T @ (mass * (treated - special.expit(X @ beta))) / mass.sum()
    pull, bound = pull - ridge * beta * is_penalised, lasso * is_penalised
    assert_allclose(pull, np.where(beta, bound * np.sign(beta), pull.clip(-bound, bound)), 0, 1e-8)


KINDS = ["plain", "twins", "curves", "drug", "aliased", "separated", "apart"]


@pytest.mark.parametrize("people", [12, 800])
@pytest.mark.parametrize(("lasso", "ridge"), [(5, 0), (3e-3, 0), (1e-5, 0), (0, 1e-3)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_is_optimal(kind, lasso, ridge, people):
    X, free, treated, mass = simulated(kind, people)
    fit = PenalisedLogistic(sparse.csr_array(X), free, treated, mass).fit(lasso, ridge)
    assert fit.settled
    assert people < 100 or fit.separated == (kind in ("separated", "apart"))
    assert lasso < 1 or not fit.beta[free:].any()
    assert_optimal(X, free, treated, mass, fit.beta, lasso, ridge)


@pytest.mark.parametrize("people", [4, 12, 800])
@pytest.mark.parametrize("kind", KINDS)
def test_cross_validation_ends_at_the_optimum_of_its_penalty(kind, people):
    X, free, treated, mass = simulated(kind, people)
    problem = PenalisedLogistic(sparse.csr_array(X), free, treated, mass)
    penalty, fit = problem.cross_validated(np.eye(10)[np.arange(people) % 10])
    assert fit.settled
    assert_optimal(X, free, treated, mass, fit.beta, penalty)

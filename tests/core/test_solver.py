"""Newton's search, told of likelihoods whose maximum is known by algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dra_core.maths.newton import Point, Problem, Refusal, Search, Stop

# Two groups of 100, with 20 and 60 events.
X, SIZE, EVENTS = np.array([[1.0, 0], [1, 1]]), 100, np.array([20, 60])
OPTIMUM = np.log([20 / 80, 6])


def binomial(beta, X=X, events=EVENTS):
    eta = X @ beta
    log_p, log_q = -np.logaddexp(0, -eta), -np.logaddexp(0, eta)
    loglik = events @ log_p + (SIZE - events) @ log_q
    gradient = X.T @ (events * np.exp(log_q) - (SIZE - events) * np.exp(log_p))
    return Point(beta, loglik, gradient, (X.T * SIZE * np.exp(log_p + log_q)) @ X)


def problem_of(X):
    return Problem(np.zeros(X.shape[1]), X.T @ X / len(X), np.zeros(X.shape[1], dtype=bool), 50)


def solved(evaluate, X=X, start=None, problem=None, xconv=1e-4, most=20):
    """The last proposal, the search, and every point that it asked for."""
    search = Search(problem or problem_of(X), xconv, most)
    null = binomial(np.zeros(X.shape[1]), X)
    search.anchor(null.information)
    asked = [null.beta if start is None else np.array(start, dtype=float)]
    while len(asked) < 100:
        search.observe(asked[-1], evaluate(asked[-1]))
        proposal = search.propose()
        if proposal.stop:
            return proposal, search, asked
        asked.append(proposal.beta)
    raise AssertionError("The search does not stop.")


@pytest.mark.parametrize("start", [None, [3, -8], [-9, 0], [0, 25]])
def test_it_finds_the_maximum_and_never_goes_downhill(start):
    proposal, search, _ = solved(binomial, start=start)
    assert proposal.stop is Stop.CONVERGED
    assert_allclose(proposal.beta, OPTIMUM, rtol=1e-12)
    assert (np.diff([loglik for _, loglik in search.history]) > -1e-10).all()
    variance = 1 / 20 + 1 / 80 + 1 / 60 + 1 / 40
    assert_allclose(search.covariance(search.best)[1, 1], variance, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_covariates_unit_does_not_stop_it_early(unit):
    scaled = X * [1, unit]
    proposal, *_ = solved(lambda beta: binomial(beta, scaled), scaled, xconv=0.1)
    assert_allclose(proposal.beta * [1, unit], OPTIMUM, rtol=1e-10)


def test_an_aliased_term_hands_its_effect_to_the_earlier_one():
    doubled = np.column_stack([X, 2 * X[:, 1]])
    proposal, search, _ = solved(lambda beta: binomial(beta, doubled), doubled, start=[0, 0, 1])
    assert list(search.kept) == [True, True, False]
    assert_allclose(proposal.beta, [*OPTIMUM, 0], atol=1e-10)


def test_a_monotone_term_runs_off_quickly_and_the_other_is_final():
    proposal, _, asked = solved(lambda beta: binomial(beta, events=np.array([20, 0])))
    assert proposal.stop is Stop.INFINITE and proposal.beta[1] < -15
    assert_allclose(proposal.beta[0], OPTIMUM[0], rtol=1e-8)
    assert len(asked) < 12  # plain steps of about 1 would need 18


def test_ridge_balances_the_gradient_and_spares_the_intercept():
    problem = problem_of(X).with_ridge(7, ["treated"], exempt=None)
    beta = solved(binomial, problem=problem)[0].beta
    assert_allclose(binomial(beta).gradient, [0, 7 * beta[1]], atol=1e-10)
    spared = problem_of(X).with_ridge(7, ["treated"], exempt="TREATED")
    assert_allclose(solved(binomial, problem=spared)[0].beta, OPTIMUM)


@pytest.mark.parametrize("refusal", Refusal)
def test_a_refused_overshoot_is_shortened(refusal):
    def evaluate(beta):
        return refusal if beta[1] > 2.5 else binomial(beta)

    proposal, _, asked = solved(evaluate, start=[-1.4, -2])
    assert any(beta[1] > 2.5 for beta in asked)
    assert_allclose(proposal.beta, OPTIMUM, rtol=1e-10)


@pytest.mark.parametrize("bound", [1, -1], ids=["the optimum", "even the null model"])
def test_it_gives_up_when_a_site_keeps_declining(bound):
    proposal, _, asked = solved(lambda b: Refusal.POLICY if b[1] > bound else binomial(b))
    assert proposal.stop is Stop.DECLINED and len(asked) < 15


def test_out_of_iterations_it_reports_its_best_point():
    proposal, search, _ = solved(binomial, most=1)
    assert (proposal.stop, search.iterations) == (Stop.ITERATIONS, 1)
    null = binomial(np.zeros(2))
    assert_allclose(proposal.beta, np.linalg.solve(null.information, null.gradient))

"""Data of a few rows, whose answers are derived here. Throughout, r = exp(beta)."""

import numpy as np
import pandas as pd
import pytest
from numpy import log
from numpy.testing import assert_allclose

from support.network import NO_GUARDS, fit

# At time 1 the risk set weighs 2r + 2. At time 2, where two events tie, it weighs r + 2.
FOUR = pd.DataFrame(
    {"dp_cd": [1, 2, 1, 2], "t": [1, 2, 2, 3], "d": [1, 1, 1, 0], "x": [1, 0, 1, 0]}
)
COX = {"regr_type_cd": 10, "dependent_vars": "t", "censoring_var": "d", "independent_vars": "x"}
EXACT = {"rtol": 1e-9, "atol": 1e-12}


def breslow(r):
    """The score 2 - r/(r+1) - 2r/(r+2) is zero where r^2 = 2r + 4."""
    return {
        "loglik": 2 * log(r) - log(2 * r + 2) - 2 * log(r + 2),
        "score": 2 - r / (r + 1) - 2 * r / (r + 2),
        "information": r / (r + 1) ** 2 + 4 * r / (r + 2) ** 2,
        "steps": (1 / (2 * r + 2), 2 / (r + 2), 2 / (r + 2)),
    }


def efron(r):
    """The second tied event sees r + 2 - (r + 1)/2. The score is zero where r^3 = 11r + 12."""
    return {
        "loglik": 2 * log(r) - log(2 * r + 2) - log(r + 2) - log((r + 3) / 2),
        "score": 2 - sum(r / (r + k) for k in (1, 2, 3)),
        "information": sum(k * r / (r + k) ** 2 for k in (1, 2, 3)),
        "steps": (1 / (2 * r + 2), 1 / (r + 2) + 2 / (r + 3), 1 / (r + 2) + 1 / (r + 3)),
    }


OPTIMUM = {breslow: 1 + np.sqrt(5), efron: np.roots([1, 0, -11, -12]).real.max()}


@pytest.mark.parametrize("method", [breslow, efron])
@pytest.mark.parametrize("case", ["a", "b"])
def test_cox_with_a_tie(network, method, case):
    rows, strata = (FOUR.assign(dp_cd=1), "dp_cd") if case == "a" else (FOUR, "")
    run = COX | {"RunID": "m", "ties": method.__name__, "strata_vars": strata, "xconv": "1e-10"}
    net = network(rows, [run], policy=NO_GUARDS)
    assert net.rehearse().code == 0
    result, r = net.results()["m"], OPTIMUM[method]
    null, best = method(1.0), method(r)
    assert_allclose(result["p_est"]["HazardRatio"], r, **EXACT)
    assert_allclose(result["p_est"]["StdErr"], best["information"] ** -0.5, **EXACT)
    deviances = [-2 * null["loglik"], -2 * best["loglik"]]
    criteria = np.add(deviances, [[0, 0], [0, 2], [0, log(3)]])
    assert_allclose(result["modelfit"].iloc[:, 1:].to_numpy(), criteria, **EXACT)
    tests = [
        deviances[0] - deviances[1],
        null["score"] ** 2 / null["information"],
        log(r) ** 2 * best["information"],
    ]
    assert_allclose(result["glob_null_chisq"]["ChiSq"], tests, **EXACT)
    first, second, for_the_tied = best["steps"]
    hazard = np.array([first, first + second])
    assert_allclose(result["baseln_hazard"]["CumHaz"], hazard, **EXACT)
    assert_allclose(result["baseln_survival"]["Survival"], np.exp(-hazard * r**0.5), **EXACT)
    expected = np.array([r * first, first + for_the_tied, r * (first + for_the_tied), hazard[1]])
    assert_allclose(net.residuals("m")["ResMart"], FOUR["d"] - expected, **EXACT)


def test_late_entry():
    """The last row enters at time 1, so time 1 weighs 2r + 1. Then 2 = 2r/(2r+1) + 2r/(r+2)."""
    result = fit(FOUR.assign(t0=[0, 0, 0, 1]), COX, entry_var="t0")
    assert_allclose(result["p_est"]["HazardRatio"], 1 + np.sqrt(3), **EXACT)


def test_a_weight():
    """With the censored row counted thrice, 2 = r/(r+2) + 2r/(r+4), so r^2 = 4r + 16."""
    result = fit(FOUR.assign(w=[1, 1, 1, 3]), COX, Weight="w")
    assert_allclose(result["p_est"]["HazardRatio"], 2 + np.sqrt(20), **EXACT)


def test_logistic_on_a_two_by_two_table():
    cells = {"dp_cd": [1, 2, 2, 1], "y": [1, 0, 1, 0], "x": [1, 1, 0, 0], "n": [7, 3, 4, 11]}
    run = {"regr_type_cd": 2, "dependent_vars": "y", "independent_vars": "x", "Freq": "n"}
    result = fit(cells, run)
    assert_allclose(result["p_est"]["Estimate"], [log(4 / 11), log(7 * 11 / (3 * 4))], **EXACT)
    woolf = np.sqrt([1 / 4 + 1 / 11, 1 / 7 + 1 / 3 + 1 / 4 + 1 / 11])
    assert_allclose(result["p_est"][["StdErr", "HCStdErr"]].T, [woolf, woolf], rtol=1e-7)
    pairs = result["association"].set_index("Statistic")["Value"]
    assert pairs["Pairs"] == 11 * 14
    assert_allclose(pairs["c"], (7 * 11 + (7 * 3 + 4 * 11) / 2) / (11 * 14))
    assert_allclose(result["roc"][["_SENSIT_", "_1MSPEC_"]], [[7 / 11, 3 / 14], [1, 1]])


def test_hosmer_lemeshow_with_a_group_for_each_dose():
    cells = pd.DataFrame(
        {"y": [1, 0] * 4, "x": np.repeat([0, 1, 2, 3], 2), "n": [2, 18, 9, 11, 8, 12, 17, 3]}
    )
    run = {"regr_type_cd": 2, "dependent_vars": "y", "independent_vars": "x", "Freq": "n"}
    result = fit(cells, run, groups=4)
    intercept, slope = result["p_est"]["Estimate"]
    p = 1 / (1 + np.exp(-intercept - slope * np.arange(4)))
    pearson = np.sum((cells["n"][::2] - 20 * p) ** 2 / (20 * p * (1 - p)))
    assert_allclose(result["hl_chisq"][["ChiSq", "DF"]], [[pearson, 2]], rtol=1e-6)


def test_a_straight_line():
    """Sxx = 5, Sxy = 7 and Syy = 10, so the slope is 7/5 and 1/5 is left over."""
    rows = {"dp_cd": [1, 2, 2, 1], "x": [0, 1, 2, 3], "y": [1, 2, 4, 5]}
    result = fit(rows, {"regr_type_cd": 1, "dependent_vars": "y", "independent_vars": "x"})
    assert_allclose(result["p_est"]["Estimate"], [0.9, 1.4], **EXACT)
    assert_allclose(result["p_est"]["StdErr"][1], np.sqrt(0.1 / 5), **EXACT)
    assert_allclose(result["anova"][["DF", "SS"]], [[1, 9.8], [2, 0.2], [3, 10]], **EXACT)

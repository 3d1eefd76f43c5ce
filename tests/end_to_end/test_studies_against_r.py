"""Poisson, ridge, the profile and the designs on the score, against R's fits of the pooled rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support.studies import STUDY_CASES, fit_all, study_answers, study_rows

# For each of R's answers, where dra reports it.
REPORTED = {
    "people": lambda run: run["nobs"]["SumFreqsUsed"].sum(),
    "estimate": lambda run: run["p_est"]["Estimate"],
    "error": lambda run: run["p_est"]["StdErr"],
    "hc0": lambda run: run["p_est"]["HCStdErr"],
    "loglik": lambda run: run["modelfit"].iloc[0, 1:] / -2,
    "ph": lambda run: run["ph_test"]["ChiSq"],
    "limits": lambda run: run["p_est"][["HRLowerPLCL", "HRUpperPLCL"]],
    "curve": lambda run: run["profile"].set_index("Estimate")["LogLike"][[-6, 0.5]],
    "sites": lambda run: run["site_est"][["Estimate", "StdErr"]],
    "meta": lambda run: run["meta"].loc[:, "Estimate":"HKUpperCL"],
    "subgroups": lambda run: run["subgroups"][["N", "Estimate", "StdErr"]],
    "interaction": lambda run: run["subgroups"]["ProbInteraction"][0],
}


@pytest.fixture(scope="module")
def results():
    return fit_all(study_rows(), STUDY_CASES)


def assert_as_in_r(result, answers):
    assert result.ending == "converged", result.reason
    for name, expected in answers.items():
        found = np.ravel(REPORTED[name](result)).astype(float)
        # A site's own fit is only taken to a step of 1e-7.
        tolerance = 1e-6 if name in ("sites", "meta") else 1e-7
        assert_allclose(found, np.array(expected, dtype=float), tolerance, 1e-9, err_msg=name)


@pytest.mark.parametrize("name", STUDY_CASES)
def test_as_in_r(results, name):
    assert_as_in_r(results[name], study_answers()[name])
    if STUDY_CASES[name].get("one_round"):
        assert results[name].rounds == 1


def test_the_saved_sites_disagree_enough_to_test_the_random_effects():
    between = [found["meta"][4] for found in study_answers().values() if "meta" in found]
    assert min(between) == 0 and max(between) > 0.01


def test_poisson_reports_rate_ratios(results):
    r, row = study_answers()["rates"], results["rates"]["p_est"].iloc[1]
    expected = np.exp(r["estimate"][1] + np.array([0, -1, 1]) * 1.959963984540 * r["error"][1])
    assert_allclose(row[["RateRatio", "RRLowerCL", "RRUpperCL"]].astype(float), expected, 1e-7)


def test_only_a_run_that_is_not_robust_has_profile_limits(results):
    assert "HRLowerPLCL" in results["unweighted"]["p_est"]
    assert "HRLowerPLCL" not in results["ate"]["p_est"]

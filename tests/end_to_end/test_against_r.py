"""Distributed fits against R's fits of the pooled rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from support.cases import CASES, COX_CASES, RARE_CASES, REGRESSION_CASES, answers, runs_of
from support.cohorts import COHORTS
from support.network import NO_GUARDS


def run_case(network, name, policy=NO_GUARDS, **keys):
    net = network(COHORTS[CASES[name]["data"]](), runs_of(name), policy=policy, **keys)
    ran = net.rehearse()
    assert ran.code == 0, ran.text
    return net, net.results()["fit"], answers()[name]


def close(found, expected, tolerance=1e-6):
    assert_allclose(np.asarray(found, dtype=float), expected, rtol=tolerance, atol=tolerance / 100)


def check_estimates(result, r, tolerance):
    table = result["p_est"]
    names = (table.iloc[:, 0] + table["ClassVal0"]).replace("Intercept", "(Intercept)")
    assert list(names) == r["terms"]
    close(table["Estimate"], r["estimate"], tolerance)
    close(table["StdErr"], r["error"], tolerance)
    if "loglik" in r:
        close(result["modelfit"].iloc[0, 1:], -2 * np.array(r["loglik"]), tolerance)


@pytest.mark.parametrize("name", COX_CASES)
def test_cox(network, name):
    net, result, r = run_case(network, name)
    run = CASES[name]["run"]
    check_estimates(result, r, 1e-6)
    close(result["cov_est"].iloc[:, 1], r["covariance"])
    close(result["glob_null_chisq"]["ChiSq"][1:], [r["score"], r["wald"]])

    base, strata = result["baseln_hazard"], run.get("strata_vars", "").split()
    labels = [" ".join(map(str, row)) for row in base[strata].to_numpy()]
    hazard = base.set_index([np.array(labels), run["dependent_vars"]])["CumHaz"]
    steps = zip(r["baseline"]["stratum"], r["baseline"]["time"], strict=True)
    close([hazard[step] for step in steps], r["baseline"]["hazard"])

    residuals = net.residuals("fit")
    close(residuals["ResMart"][:12], r["martingale"])
    close(residuals["ResDev"][:12], r["deviance"])
    close((residuals["ResMart"] ** 2).sum(), r["martingale_squares"])

    if "class_vars" in run:
        close(result["type3"]["WaldChiSq"], r["joint"])
    if "ph_test" in run:
        close(result["ph_test"]["ChiSq"], r["ph"])
    for curve in r["km"] if "km_var" in run else []:
        km = result["km"]
        own = km[km[run["km_var"]].astype(str) == curve["level"]].set_index("time")
        expected = [curve[key] for key in ("at_risk", "survival", "lower", "upper")]
        close(own.loc[curve["time"], ["AtRisk", "Survival", "LowerCL", "UpperCL"]].T, expected)


@pytest.mark.parametrize(
    "name", [name for name in COX_CASES if name.startswith(("rossi", "weights", "all-efron"))]
)
def test_a_tight_xconv_gives_nine_digits(network, name):
    _, result, r = run_case(network, name, xconv="1e-10")
    check_estimates(result, r, 1e-9)


@pytest.mark.parametrize("name", [name for name in REGRESSION_CASES if "linear" in name])
def test_linear(network, name):
    net, result, r = run_case(network, name)
    check_estimates(result, r, 1e-9)
    close(result["p_est"]["HCStdErr"], r["hc0"], 1e-9)
    statistics = result["modelfit"].set_index("Criterion")["Value"]
    expected = [r[key] for key in ("root_mse", "r_square", "adjusted", "aic", "sbc")]
    close(statistics[["Root MSE", "R-Square", "Adj R-Sq", "AIC", "SBC"]], expected, 1e-9)
    close(result["anova"]["FValue"][0], r["f"], 1e-9)
    close(net.residuals("fit")["Predicted"][:12], r["predicted"], 1e-9)
    if "id_var" not in CASES[name]["run"]:
        close(result["p_est"][["Probt", "LowerCL"]].T, [r["p"], r["lower"]], 1e-9)
    assert result.rounds == 2


@pytest.mark.parametrize("name", [name for name in REGRESSION_CASES if "logistic" in name])
def test_logistic(network, name):
    net, result, r = run_case(network, name)
    check_estimates(result, r, 1e-7)
    close(result["p_est"]["HCStdErr"], r["hc0"], 1e-7)
    close(result["glob_null_chisq"]["ChiSq"][1], r["score"], 1e-7)
    close(result["association"].set_index("Statistic")["Value"]["c"], r["c"], 1e-9)
    close(net.residuals("fit")["Predicted"][:12], r["predicted"], 1e-7)
    assert result.rounds <= 5


@pytest.mark.parametrize("name", RARE_CASES)
def test_one_round_lists_every_refusal_of_a_rare_outcome(network, name):
    rows = COHORTS["rare"]()
    net = network(rows, runs_of(name))
    assert net.rehearse().code == 1
    first = next(iter(net.results().values()))
    assert first.rounds == 1
    counts = rows.filter(like="flag").groupby(rows["dp_cd"]).sum()
    expected = {(site, flag) for (site, flag), n in counts.stack().items() if 0 < n < 3}
    named = {
        (int(site), flag)
        for line in first.reason.splitlines()
        for site in line.partition(":")[0].removeprefix("site").split(",")
        for flag in line.split('"')[1::2]
    }
    assert named >= expected != set()


@pytest.mark.parametrize("name", RARE_CASES)
def test_with_exceptions_a_rare_outcome_is_fitted_as_in_r(network, name):
    granted = {"exceptions": {"req": {"min_count_per_term": 1}}}
    _, result, r = run_case(network, name, granted)
    check_estimates(result, r, 1e-6)
    close(result["p_est"]["HazardRatio"][0], np.exp(r["estimate"][0]))

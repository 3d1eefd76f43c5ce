"""Propensity weighting, and the example study."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dra_center.api import load_results, rehearse
from support.cases import COX, LOGISTIC
from support.cohorts import mixed
from support.network import NO_GUARDS, by_site, dra_center

ROWS = mixed()


def weighted(rows=ROWS, scores=LOGISTIC, **keys):
    runs = [scores | {"RunID": "ps"}, COX | {"RunID": "m", "ps_runid": "ps"} | keys]
    return rehearse(by_site(rows), runs, policy=NO_GUARDS)


def test_balance_and_the_weights_summary_are_those_of_the_rows():
    results = weighted()
    intercept, *slopes = results["ps"]["p_est"]["Estimate"]
    p = 1 / (1 + np.exp(-intercept - ROWS[["age", "dose"]] @ slopes))
    rows = ROWS.assign(weight=np.where(ROWS["treated"], 1 / p, 1 / (1 - p)))
    arms = rows.groupby("treated")
    spread = np.sqrt(arms[["age", "dose"]].var().mean())
    after = arms[["age", "dose", "weight"]].apply(
        lambda arm: arm["weight"] @ arm[["age", "dose"]] / arm["weight"].sum()
    )
    expected = [means.diff().iloc[1] / spread for means in (arms[["age", "dose"]].mean(), after)]
    assert_allclose(results["m"]["balance"][["SMDBefore", "SMDAfter"]].T, expected, rtol=1e-6)
    summary = arms["weight"].agg(["size", "mean", "std", lambda w: w.sum() ** 2 / (w @ w)])
    assert_allclose(results["m"]["weight_sum"].iloc[:, 1:-1], summary, rtol=1e-6)


def test_overlap_weights_balance_the_means_exactly():
    assert_allclose(weighted(ps_weight="overlap")["m"]["balance"]["SMDAfter"], 0, atol=1e-7)


def test_dominating_weights_are_warned_of():
    outlier = ROWS.head(1).assign(treated=1, age=-10)
    results = weighted(pd.concat([ROWS, outlier]))
    assert any("dominate the weights of the treated" in w for w in results["m"].warnings)
    assert not weighted()["m"].warnings


def test_rows_with_no_score_are_left_out_and_counted():
    rows = ROWS.assign(score=ROWS["score"].mask(ROWS.index < 7))
    left_out = weighted(rows, LOGISTIC | {"independent_vars": "score"})["m"]["left_out"]
    assert (set(left_out["Reason"]), left_out["N"].sum()) == ({"no propensity score"}, 7)


def test_a_failed_propensity_run_fails_the_run_that_needs_it():
    results = weighted(scores=LOGISTIC | {"independent_vars": "absent"})
    assert "propensity run ps gave no scores" in results["m"].reason


def test_class_variables_cost_no_round():
    dummies = pd.get_dummies(ROWS["region"])[["east", "north", "south"]]
    runs = [
        COX | {"independent_vars": "age region", "class_vars": "region"},
        COX | {"independent_vars": "age east north south"},
    ]
    coded, by_hand = rehearse(by_site(ROWS.join(dummies)), runs, policy=NO_GUARDS).values()
    assert coded.rounds == by_hand.rounds
    assert_allclose(coded["p_est"]["Estimate"], by_hand["p_est"]["Estimate"], rtol=1e-7)


def test_the_example_study_recovers_the_truth_that_the_crude_fit_misses(tmp_path):
    dra_center("init", "--example", tmp_path)
    assert dra_center("run", tmp_path / "request.yaml").code == 0
    results = load_results(tmp_path / "request.yaml")
    covers = {
        name: results[name]["p_est"].eval("HRLowerCL < 0.7 < HRUpperCL")[0]
        for name in ("crude", "weighted")
    }
    assert covers == {"crude": False, "weighted": True}
    assert {"balance", "km", "ph_test"} <= set(results["weighted"])
    rounds = len(list((tmp_path / "exchange/msoc1").glob("*.json")))
    assert rounds == results["ps"].rounds + results["weighted"].rounds <= 12


@pytest.mark.parametrize(("name", "table"), [("linear", "anova"), ("logistic", "roc")])
def test_the_other_examples_run(tmp_path, name, table):
    dra_center("init", "--example", tmp_path)
    assert dra_center("run", tmp_path / f"{name}.yaml").code == 0
    (result,) = load_results(tmp_path / f"{name}.yaml").values()
    assert table in result

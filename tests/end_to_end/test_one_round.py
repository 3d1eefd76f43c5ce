"""The fit on the profile: equal to the iterated one, and honest where it cannot be."""

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dra_center.api import load_results
from dra_core.errors import ConfigError
from support.cases import LOGISTIC
from support.network import NO_GUARDS, assert_ends, assert_same_tables, dra_center, edit_yaml, fit
from support.studies import ONE_ROUND, SCORES, WITHIN, fit_all, study_rows

FEATURES = {
    "breslow": {"ties": "breslow"},
    "weights": {"Weight": "w"},
    "freq": {"Freq": "n"},
    "strata": {"strata_vars": "dp_cd ward"},
    "entry": {"entry_var": "start"},
    "clusters": {"id_var": "patient"},
    "robust": {"robust": True},
    "ph_test": {"ph_test": "log"},
}
ONLY_WHEN_ITERATED = {
    *("baseln_hazard", "baseln_survival", "resid_sum", "resid_sum_by_pct", "iter_parms_hist")
}


def cohort(seed, log_ratio, events, tied):
    """Two sites. One event in each group, with the other group at risk, keeps the fit finite."""
    rng, n = np.random.RandomState(seed), 400
    treated = (rng.rand(n) < 1 / (1 + np.exp(log_ratio / 4))).astype(int)
    onset = rng.exponential(np.exp(-log_ratio * treated))
    end = np.sort(onset)[events]
    time = np.minimum(onset, end * rng.uniform(0.7, 1.2, n)) / end * 20
    rows = pd.DataFrame({"treated": treated, "event": (time >= onset / end * 20) * 1})
    rows["time"] = np.ceil(time) if tied else time
    rows["start"] = rows["time"] * rng.rand(n) * (rng.rand(n) < 0.5)
    rows["dp_cd"], rows["ward"] = rng.choice([1, 1, 2], n), rng.choice(3, n)
    rows.loc[:3, ["dp_cd", "ward", "start"]] = 1, 0, 0
    rows.loc[:3, ["treated", "event", "time"]] = [[0, 1, 3], [1, 1, 4], [0, 0, 5], [1, 0, 5]]
    patient = rows["dp_cd"] * 1000 + rng.randint(0, 150, n)
    return rows.assign(w=rng.lognormal(0, 0.7, n), n=rng.randint(1, 4, n), patient=patient)


def assert_equals_the_iterated_fit(rows, keys):
    iterated = {"one_round": False, "exposure_var": "treated", "xconv": 1e-12}
    runs = {"once": ONE_ROUND | keys, "iterated": ONE_ROUND | keys | iterated}
    once, expected = fit_all(rows, runs).values()
    assert (once.ending, expected.ending) == ("converged", "converged"), once.reason
    if abs(expected["p_est"]["Estimate"][0]) < np.log(200):
        assert once.rounds == 1
    assert set(expected) - set(once) <= ONLY_WHEN_ITERATED
    for name in set(expected) & set(once) - {"convrg_status", "modelinfo", "iter_parms_hist"}:
        table = expected[name]
        pd.testing.assert_frame_equal(
            once[name][table.columns], table, rtol=1e-8, atol=1e-10, obj=name
        )
    return once


@settings(max_examples=8)
@given(
    seed=st.integers(0, 2**31),
    log_ratio=st.floats(-np.log(200), np.log(200)),
    events=st.sampled_from([2, 10, 80, 300]),
    tied=st.booleans(),
    features=st.sets(st.sampled_from(list(FEATURES))),
)
@example(seed=1, log_ratio=np.log(200), events=80, tied=True, features=set(FEATURES) - {"breslow"})
@example(seed=2, log_ratio=-np.log(200), events=80, tied=False, features={"robust", "freq"})
@example(seed=3, log_ratio=0, events=2, tied=True, features=set(FEATURES) - {"clusters"})
def test_one_round_equals_the_iterated_fit(seed, log_ratio, events, tied, features):
    keys = {key: value for name in features for key, value in FEATURES[name].items()}
    assert_equals_the_iterated_fit(cohort(seed, log_ratio, events, tied), keys)


def two_events(ratio):
    """An event in each group while all are at risk, so that the estimate is log(ratio)."""
    rows = {"treated": [1, 0, 0, 0], "event": [1, 1, 0, 0], "time": [1, 1, 2, 2]}
    return pd.DataFrame(rows).assign(w=[1, 1, (ratio - 1) / 2, (ratio - 1) / 2])


@pytest.mark.parametrize(
    ("log_ratio", "robust", "in_one_round"),
    [(5.3, True, True), (7, True, False), (9, False, True), (13, False, False)],
)
def test_a_ratio_beyond_the_nodes_goes_on_in_ordinary_rounds(log_ratio, robust, in_one_round):
    keys = {"Weight": "w", "ties": "breslow", "robust": robust}
    result = fit(two_events(np.exp(log_ratio)), ONE_ROUND, **keys)
    assert result.ending == "converged", result.reason
    assert_allclose(result["p_est"]["Estimate"], log_ratio, rtol=1e-9)
    assert (result.rounds == 1) == in_one_round
    assert any("ordinary rounds" in warning for warning in result.warnings) != in_one_round


def test_a_limit_beyond_the_nodes_is_missing_and_costs_no_round():
    result = fit(two_events(np.exp(10)), ONE_ROUND, Weight="w", ties="breslow")
    lower, upper = result["p_est"].loc[0, ["HRLowerPLCL", "HRUpperPLCL"]]
    # With x the ratio over its estimate, the likelihood is 4 x / (1 + x)^2 of its greatest.
    x = lower / np.exp(10)
    assert_allclose(-2 * np.log(4 * x / (1 + x) ** 2), 3.841458820694124, rtol=1e-9)
    assert np.isnan(upper) and result.rounds == 1
    assert any("limit is missing" in warning for warning in result.warnings)


def events_in_one_group(group, events=16):
    """All at one time, in groups of equal size: the likelihood is p^events."""
    treated = np.repeat([group, 1 - group], 40)
    return {"treated": treated, "event": (np.arange(80) < events) * 1, "time": 1}


@pytest.mark.parametrize("group", [0, 1])
def test_a_monotone_likelihood_is_marked_at_once_and_keeps_its_finite_limit(group):
    result = fit(events_in_one_group(group), ONE_ROUND, ties="breslow")
    row = result["p_est"].iloc[0]
    assert (result.ending, result.rounds, row["Note"]) == ("not converged", 1, "infinite")
    assert "firth: true" in result.reason and np.isnan(row["HazardRatio"])
    odds = 1 / np.expm1(3.841458820694124 / 2 / 16)
    expected = [odds, np.nan] if group else [np.nan, 1 / odds]
    assert_allclose(row[["HRLowerPLCL", "HRUpperPLCL"]].astype(float), expected, rtol=1e-7)


@pytest.mark.parametrize("group", [0, 1])
def test_firth_adds_half_an_event_to_each_group(group):
    result = fit(events_in_one_group(group), ONE_ROUND, ties="breslow", firth=True)
    row, p = result["p_est"].iloc[0], 16.5 / 17
    assert (result.ending, result.rounds) == ("converged", 1)
    expected = [np.log(33) * (2 * group - 1), (16 * p * (1 - p)) ** -0.5]
    assert_allclose(row[["Estimate", "StdErr"]].astype(float), expected, rtol=1e-8)
    for limit in row[["HRLowerPLCL", "HRUpperPLCL"]]:
        at = limit / (1 + limit) if group else 1 / (1 + limit)
        fall = 16.5 * np.log(p / at) + 0.5 * np.log((1 - p) / (1 - at))
        assert_allclose(2 * fall, 3.841458820694124, rtol=1e-7)


def test_a_term_that_no_risk_set_compares_is_aliased():
    result = fit(study_rows(), ONE_ROUND, strata_vars="dp_cd treated", ph_test="log")
    assert (list(result["p_est"]["Note"]), result.rounds) == (["aliased"], 1)


@pytest.mark.parametrize("keys", [{"entry_var": "start"}, {"strata_vars": "dp_cd sex"}])
def test_the_closing_message_brings_the_row_files(network, keys):
    matched = ONE_ROUND | {"ps_runid": "own", "ps_match": 2} | keys
    runs = [
        SCORES["own"] | {"RunID": "own"},
        matched | {"RunID": "once"},
        matched | {"RunID": "iterated", "one_round": False, "xconv": 1e-12},
    ]
    net = network(study_rows(), runs, policy=NO_GUARDS)
    net.round()
    assert not list(net.dplocal(1).rglob("once_resid.parquet"))
    assert_ends(net.finish(), 0)
    for code in net.codes:
        once, iterated = (
            pd.read_parquet(net.dplocal(code) / f"req/{name}_resid.parquet")
            for name in ("once", "iterated")
        )
        assert once["ResMart"].notna().sum() > 20
        pd.testing.assert_frame_equal(once, iterated, rtol=1e-8, atol=1e-10)


def test_with_a_pooled_score_the_example_study_takes_five_rounds_at_most(tmp_path):
    dra_center("init", "--example", tmp_path)
    request = tmp_path / "request.yaml"
    scores = yaml.safe_load(request.read_text())["runs"][0] | {"by_site": False, "one_round": False}
    bleeding = {"dependent_vars": "days", "censoring_var": "bleed", "ph_test": "identity"}
    weighted = ONE_ROUND | bleeding | {"RunID": "weighted", "ps_runid": scores["RunID"]}
    edit_yaml(request, runs=[scores, weighted], report=False)
    assert_ends(dra_center("run", request), 0)
    pooled, result = load_results(request).values()
    assert result.rounds == 1 and result["p_est"].eval("HRLowerCL < 0.7 < HRUpperCL")[0]
    assert len(list((tmp_path / "exchange/msoc1").glob("*.json"))) == pooled.rounds + 1 <= 5


_SCORED = {"ps_runid": "own"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"strata_vars": ""}, "Add dp_cd to strata_vars"),
        ({"independent_vars": "treated age"}, "one term"),
        ({"class_vars": "treated"}, "one term"),
        (LOGISTIC | dict.fromkeys(["censoring_var", "strata_vars", "ties"]), "add by_site"),
        ({"firth": True, "one_round": False}, "firth needs one_round"),
        ({"firth": True, "robust": True}, "firth needs"),
        (_SCORED | {"firth": True}, "firth needs"),
        ({"ps_match": 1}, "ps_match needs ps_runid"),
        (_SCORED | {"ps_match": 1, "Freq": "n"}, "conflicts with Freq"),
        (_SCORED | {"ps_match": 1, "id_var": "patient"}, "conflicts with id_var"),
        (_SCORED | {"ps_match": 1, "ps_weight": "att"}, "conflicts with ps_weight"),
        (_SCORED | {"ps_match": 1, "ps_strata": 5}, "conflicts with ps_strata"),
        (_SCORED | {"ps_strata": 5, "ps_weight": "overlap"}, "ate, att or none"),
        (_SCORED | {"ps_caliper": 0.1}, "ps_caliper needs ps_match"),
        (_SCORED | {"ps_trim": 0.5}, "between 0 and 0.5"),
        (_SCORED | {"strata_vars": "dp_cd ps_set"}, "ps_set needs ps_match or ps_strata"),
        ({"subgroups": {"sex": "F F"}}, "twice"),
        ({"class_levels": {"region": "north"}}, "under class_vars"),
        ({"ridge": -1}, "ridge"),
    ],
)
def test_keys_that_conflict_are_refused_before_any_round(keys, words):
    with pytest.raises(ConfigError, match=words):
        fit_all(study_rows(), {"m": ONE_ROUND | keys})


def test_an_exposure_that_is_not_0_or_1_is_named_in_round_1():
    rows = study_rows().assign(arm=study_rows()["treated"] + 7)
    runs = {
        "term": ONE_ROUND | {"independent_vars": "arm"},
        "named": LOGISTIC | {"exposure_var": "arm"},
    }
    for result in fit_all(rows, runs).values():
        assert (result.ending, result.rounds) == ("failed", 1)
        assert '"arm" has values other than 0 and 1' in result.reason and "7" not in result.reason


def test_without_row_files_a_site_sends_the_same_and_writes_no_rows(network):
    runs = [ONE_ROUND | {"RunID": "once"}, WITHIN | {"RunID": "steps"}]
    usual, spare = (network(study_rows(), runs, policy={"row_files": on}) for on in (True, False))
    usual.finish(), spare.finish()
    assert len(list(usual.dplocal(1).rglob("*_resid.parquet"))) == 2
    assert not list(spare.dplocal(1).rglob("*_resid.parquet"))
    for run_id, tables in usual.results().items():
        assert_same_tables(spare.results()[run_id], tables, 0)


def test_the_last_words_name_the_files_that_a_person_opens(network):
    net = network(study_rows(), [ONE_ROUND | {"RunID": "once"}], report=True)
    last = net.rehearse().out.splitlines()[-3:]
    assert [line.split()[0] for line in last] == ["report.html", "results.xlsx", "estimates.csv"]

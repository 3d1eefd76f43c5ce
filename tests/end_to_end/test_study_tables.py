"""A study's own tables: against R, and held to the default policy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dra_center import api
from dra_core.catalogue import REPLIES
from dra_core.errors import ConfigError
from dra_core.parts.curves import EVENT, CurveSpans
from dra_core.parts.description import Description
from dra_core.parts.overlap import ScoreBins
from dra_core.records.parcel import Parcel
from support.network import NO_GUARDS, assert_same_tables, by_site, fit
from support.studies import ONE_ROUND, fit_all, study_rows
from support.tables import TABLE_CASES, TIMES, table_answers, table_rows

PLAIN = TABLE_CASES["plain"]
SCORES = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated"}
SCORES |= {"independent_vars": "age region", "class_vars": "region"}
OWN_SCORES = SCORES | {"by_site": True, "one_round": True}


@pytest.fixture(scope="module")
def results():
    runs = [run | {"RunID": name} for name, run in TABLE_CASES.items()]
    return api.rehearse(by_site(table_rows()), runs, policy=NO_GUARDS)


def assert_columns(table, expected):
    for name, values in expected.items():
        assert_allclose(table[name][: len(values)], values, rtol=1e-6, atol=1e-9, err_msg=name)


def test_risks_rates_and_descriptions_are_rs(results):
    for name, expected in table_answers().items():
        result = results[name]
        assert result.ending == "converged", result.reason
        for group in ("treated", "untreated"):
            assert_columns(result["risk"].query("Group == @group"), expected[group])
        assert_columns(result["rates"][result["rates"]["dp_cd"].isna()], expected["rates"])
        if "table1" in expected:
            assert_columns(result["table1"], expected["table1"])
        assert result.rounds == 1 or not TABLE_CASES[name].get("one_round")

    risk = results["competing"]["risk"].set_index(["Group", "Time"])
    treated, untreated, ratio = (risk.loc[group] for group in ("treated", "untreated", "ratio"))
    assert_allclose(ratio["Risk"], treated["Risk"] / untreated["Risk"])
    of_log = np.hypot(treated["StdErr"] / treated["Risk"], untreated["StdErr"] / untreated["Risk"])
    assert_allclose(ratio["UpperCL"], ratio["Risk"] * np.exp(1.959963984540054 * of_log))
    assert_allclose(risk.loc["difference"]["RMST"], treated["RMST"] - untreated["RMST"])
    rows = table_rows().query("treated == 1")
    at_risk = results["exact"]["risk"].query("Group == 'treated'")["AtRisk"]
    assert list(at_risk) == [(rows["time"] >= time).sum() for time in TIMES]


def test_curves_on_a_coarse_grid_are_near_rs_at_the_exact_times():
    gridded = {name: run for name, run in TABLE_CASES.items() if "km_unit" in run}
    runs = [run | {"RunID": name, "km_unit": 5} for name, run in gridded.items()]
    for name, result in api.rehearse(by_site(table_rows()), runs, policy=NO_GUARDS).items():
        for group in ("treated", "untreated"):
            found, exact = result["risk"].query("Group == @group"), table_answers()[name][group]
            for value, error in (("Risk", "StdErr"), ("RMST", "RMSTStdErr")):
                gap = (found[value] - exact[value]).abs()
                assert (gap < 0.3 * np.array(exact[error])).all(), (name, group, value)
                assert_allclose(found[error], exact[error], rtol=0.12, err_msg=name)


def test_streamed_rows_give_the_same_tables(results):
    run = TABLE_CASES["clusters"] | {"describe_vars": "lab region"}
    rows = table_rows().assign(dp_cd=1)
    streamed = fit(rows, run, NO_GUARDS | {"memory_limit": "1MB"})
    assert_same_tables(streamed, fit(rows, run), 1e-7)


def sent_by(net, site, run_id):
    (path,) = net.outbox(site).glob(f"*_r0001_{run_id}_*.parquet")
    return Parcel.from_parquet(path.read_bytes(), REPLIES)


def test_under_the_default_policy_no_small_cell_leaves(network):
    rows = table_rows().assign(flag=lambda all: all.index % 2, odd=0.0, text="common")
    some = rows.index[(rows["dp_cd"] == 1) & (rows["treated"] == 1)][:5]
    rows.loc[some, "text"], rows.loc[some, "odd"] = "rare", [1.5, 2, 3, 4, 5]
    rows["rare"] = rows.index.isin(some) * 1
    run = PLAIN | {"ps_runid": "ps", "describe_vars": "age flag rare odd text", "km_unit": 1}
    net = network(rows, [OWN_SCORES, run | {"RunID": "fine"}])
    net.rehearse()
    fine = net.results()["fine"]

    first = sent_by(net, 1, "fine")
    assert {"age", "flag"} <= set(first[Description].variable)
    assert not {"rare", "odd", "text"} & set(first[Description].variable)
    notes = fine["table1"].groupby("Variable")["Note"].first()
    assert notes["rare"] == notes["text"] == "held back by 1 of 3 sites" and notes["age"] == ""
    assert "rare" not in set(fine["table1"]["Level"])
    assert fine.ending == "converged"
    for site, own in by_site(rows).items():
        bars = sent_by(net, site, "fine")[ScoreBins]
        assert bars.people.min() >= 6 and bars.people.sum() == 2 * len(own)
        events = sent_by(net, site, "fine")[CurveSpans].weight[EVENT]
        assert events[events > 0].min() > 6


@pytest.mark.parametrize(
    ("policy", "has_curves"),
    [
        ({"allow_curves": True}, True),
        ({"allow_event_times": True}, True),
        ({"allow_event_times": True, "allow_curves": False}, False),
    ],
)
def test_allow_curves_follows_allow_event_times(policy, has_curves):
    events = fit(table_rows(), PLAIN, policy, km_unit=1)["km"]["Event"]
    assert (events == 1).any() == has_curves


def test_allow_curves_unlocks_nothing_else():
    result = fit(table_rows(), TABLE_CASES["exact"], {"allow_curves": True})
    assert "refused by allow_event_times" in result.reason


def test_a_small_group_keeps_its_totals_at_its_site():
    rows = table_rows()
    rows = rows.drop(rows.index[(rows["dp_cd"] == 1) & (rows["treated"] == 1)][4:])
    result = fit(rows, PLAIN, {"allow_curves": True})
    assert set(result["rates"]["dp_cd"].dropna()) == {2, 3}
    assert result["rates"]["Note"][0] == "held back by 1 of 3 sites"
    assert result["nobs"]["NObsUsed"].sum() == len(rows)


def test_one_unmatched_row_shows_in_the_difference_only_if_the_site_allows_it(network):
    rows = table_rows().assign(dp_cd=1)
    rows = rows[(rows["treated"] == 0) | (rows.index % 8 == 0)].copy()
    odd = rows.index[rows["treated"] == 1][0]
    rows.loc[odd, "age"] = 400
    scores = OWN_SCORES | {"independent_vars": "age", "class_vars": None}
    matched = PLAIN | {"RunID": "matched", "ps_runid": "ps", "ps_match": 1, "ps_caliper": 2}
    net = network(rows, [scores, matched], policy={"min_count_dropped": 0})
    assert "turns the one rule off" in net.site(1, "check", net.request).out
    net.rehearse()
    table = net.results()["matched"]["table1"]
    before, after = table["NTreated"] * table["MeanTreated"]
    assert before - after == pytest.approx(400)

    strict = api.rehearse([rows], [scores, matched], policy={})["matched"]
    before, after = strict["table1"]["NTreated"] * strict["table1"]["MeanTreated"]
    assert before == after and strict["rates"]["N"].tolist()[0] == rows["treated"].sum()
    assert strict.ending == "converged"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"risk_times": None}, "km_unit needs risk_times"),
        ({"risk_times": [20, 7]}, "from the earliest"),
        ({"km_var": None}, "needs km_var"),
        ({"km_unit": 1e-6}, "times km_unit"),
        ({"km_unit": None}, "Add km_unit and risk_times"),
        ({"id_var": "patient"}, "need a second round"),
        ({"competing_lev": 2}, "is in censoring_lev and competing_lev"),
        ({"exposure_var": None, "one_round": False}, "Add exposure_var"),
    ],
)
def test_keys_that_do_not_fit_are_refused(keys, words):
    with pytest.raises(ConfigError, match=words):
        fit(table_rows(), PLAIN | keys)


def test_a_subgroups_balance_covers_a_measurement_under_the_default_guards():
    rng = np.random.RandomState(8)
    rows = study_rows().assign(dp_cd=1)
    rows["lab"] = rng.normal(rows["treated"] * np.where(rows["sex"] == "F", 1, -1))
    run = ONE_ROUND | {"ps_runid": "own", "ps_weight": "none", "subgroups": {"sex": "F M"}}
    score = {"regr_type_cd": "logistic", "dependent_vars": "treated", "independent_vars": "lab"}
    score |= {"by_site": True, "one_round": True}
    found = fit_all(rows, {"own": score, "m": run}, policy={})["m"]["subgroups"]["MaxSMD"]
    by_group = rows.groupby(["sex", "treated"])["lab"]
    means, variances = by_group.mean().unstack(), by_group.var().unstack()
    assert_allclose(found, (means[1] - means[0]).abs() / variances.mean(axis=1) ** 0.5)

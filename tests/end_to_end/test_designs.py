"""Designs on the score where R has no answer: ties, odd sites, refusals and declared levels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dra_site.cohort.design import Ranked, strata
from support.cases import COX, LOGISTIC
from support.network import NO_GUARDS, assert_ends, assert_same_tables, fit
from support.site_run import plan_of
from support.studies import ONE_ROUND, POISSON, SCORES, fit_all, study_answers, study_rows

ROWS = study_rows()
OWN = ONE_ROUND | {"ps_runid": "own"}
MATCHED = OWN | {"ps_match": 1}


def estimate(result):
    assert result.ending == "converged", result.reason
    return result["p_est"][["Estimate", "StdErr"]].to_numpy()


@pytest.mark.parametrize("terms", ["sex region", "sex region age"], ids=["tied", "distinct"])
def test_the_order_of_the_rows_changes_no_match_and_no_table(network, terms):
    rows = pd.concat([ROWS] * 3, ignore_index=True).assign(dp_cd=1)
    rows = rows.assign(id=rows.index, time=rows["time"] + rows.index / 2048)
    runs = [
        SCORES["own"] | {"RunID": "own", "independent_vars": terms, "class_vars": "sex region"},
        OWN | {"RunID": "matched", "ps_match": 2, "ps_trim": "overlap", "subgroups": {"sex": "F"}},
        OWN | {"RunID": "sets", "ps_match": 1, "strata_vars": "dp_cd ps_set", "robust": True},
        OWN | {"RunID": "fine", "ps_strata": 10, "ps_weight": "att"},
    ]
    policy = NO_GUARDS | {"keep_vars": "id"}
    in_order = network(rows.sort_values(["event", "time"]), runs, policy=policy)
    shuffled = network(rows.sample(frac=1, random_state=1), runs, policy=policy)
    shuffled.edit_site(1, memory_limit="1MB")  # chunks of a few hundred rows
    assert_ends(in_order.rehearse(), 0), assert_ends(shuffled.rehearse(), 0)
    expected = in_order.results()
    for name, result in shuffled.results().items():
        assert_same_tables(result, expected[name], 1e-9)
    for name in ("matched", "sets", "fine"):
        files = (net.dplocal(1) / f"req/{name}_resid.parquet" for net in (in_order, shuffled))
        first, second = (pd.read_parquet(path).set_index("id").sort_index() for path in files)
        pd.testing.assert_frame_equal(first, second, rtol=1e-9, atol=1e-9)


def test_ties_are_not_broken_by_the_outcome():
    """Every score is the same, and the file is sorted by outcome."""
    rows = pd.DataFrame({"treated": np.arange(2000) % 4 == 0, "constant": 1.0}).astype(float)
    rows = rows.assign(event=(rows.index < 1000) * 1, time=1 + rows.index // 1000)
    scores = SCORES["own"] | {"independent_vars": "constant", "class_vars": ""}
    result = fit_all(rows, {"own": scores, "m": MATCHED})["m"]
    total, events = result["cens_sum"].loc[0, ["Total", "Event"]]
    assert total == 1000 and abs(events - 500) < 30  # three deviations of a fair draw


@pytest.mark.parametrize(
    "design",
    [
        {"ps_match": 1},
        {"ps_match": 1, "describe_vars": "sex age"},  # tied rows differ in age
        {"ps_match": 2, "Weight": "w"},
        {"ps_weight": "overlap", "Weight": "w"},
    ],
)
def test_outcomes_that_share_work_get_what_each_gets_alone(design):
    rows = ROWS.assign(dp_cd=1, other=ROWS["time"].to_numpy()[::-1], w2=ROWS["w"] ** 2)
    rows = rows.assign(some=rows["other"].mask(rows.index % 7 == 0))
    scores = SCORES["own"] | {"independent_vars": "sex region", "class_vars": "sex region"}
    ends = {name: OWN | design | {"dependent_vars": name} for name in ("time", "other", "some")}
    ends["reweighted"] = ends["time"] | {"Weight": "w2"}
    together = fit_all(rows, {"own": scores} | ends)
    for name in ("other", "some", "reweighted"):
        alone = fit_all(rows, {"own": scores, name: ends[name]})[name]
        assert_same_tables(together[name], alone, 1e-12)


ODD_SITES = {
    "one group": (lambda site: site.assign(treated=0), "one group"),
    "no event": (lambda site: site.assign(event=0), "Site 4 has no events"),
    "no match": (lambda site: site.assign(age=site["age"] + 500 * site["treated"]), "be matched"),
}


@pytest.mark.parametrize("kind", ODD_SITES)
def test_a_site_with_nothing_to_compare_changes_no_estimate_and_is_named(kind):
    change, words = ODD_SITES[kind]
    rows = pd.concat([ROWS, change(ROWS.query("dp_cd == 1")).assign(dp_cd=4)])
    runs = {"pairs": OWN | {"ps_runid": "own_ridged", "ps_match": 1}, "crude": ONE_ROUND}
    found, expected = fit_all(rows, runs, policy={}), fit_all(ROWS, runs, policy={})
    for name in runs if kind != "no match" else ["pairs"]:
        assert_allclose(estimate(found[name]), estimate(expected[name]), rtol=1e-10)
        assert found[name].rounds == 1
        assert any(words in warning for warning in found[name].warnings), found[name].warnings


def test_when_no_site_has_a_match_the_run_says_where_its_rows_went():
    result = fit_all(ROWS, {"m": MATCHED | {"ps_caliper": 1e-12}}, policy={})["m"]
    assert result.ending == "failed" and f"{len(ROWS)} for unmatched" in result.reason


def test_a_sites_own_score_tells_its_c_statistic_and_no_coefficient():
    rows = ROWS.assign(dp_cd=ROWS["dp_cd"].clip(upper=2))
    rows["age"] += 500 * rows["treated"] * (rows["dp_cd"] == 2)
    result = fit(rows, LOGISTIC, independent_vars="age", by_site=True, one_round=True)
    treated, others = (rows.query(f"dp_cd == 1 and treated == {n}")["age"] for n in (1, 0))
    c = (np.sign(np.subtract.outer(treated.to_numpy(), others.to_numpy())).mean() + 1) / 2
    table = result["ps_fit"]
    assert_allclose(table[["NTreated", "C", "Separated"]].iloc[0], [len(treated), c, 0])
    assert_allclose(table[["C", "Separated"]].iloc[1], 1)
    assert "p_est" not in result and "separates the groups at site 2" in str(result.warnings)


@pytest.mark.parametrize("one_round", [True, False])
def test_a_subgroup_that_fails_says_so_and_the_rest_stand(one_round):
    rows = ROWS.assign(sex=ROWS["sex"].mask(ROWS.index == 0, "U"))
    run = ONE_ROUND | {"one_round": one_round, "subgroups": {"sex": "F U M X"}}
    result = fit(rows, run, policy={"min_count_dropped": 0})
    table = result["subgroups"].set_index("Level")
    assert "refused by min_count_per_grp" in table["Note"]["U"]
    assert "no site has a usable row" in table["Note"]["X"]
    assert table.loc[["U", "X"], ["N", "Estimate"]].isna().all(axis=None)
    for level in "FM":
        alone = fit(rows[rows["sex"] == level], ONE_ROUND)
        found = table.loc[[level], ["Estimate", "StdErr"]]
        assert_allclose(found, estimate(alone), rtol=1e-7)
    assert_allclose(estimate(result), estimate(fit(ROWS, ONE_ROUND)), rtol=1e-7)


def test_declared_levels_change_no_fit_and_any_other_is_an_error_without_its_value():
    run = COX | {"independent_vars": "age region", "class_vars": "region", "strata_vars": "dp_cd"}
    runs = {
        "plain": run,
        "declared": run | {"class_levels": {"region": "east north south west abroad"}},
        "too_few": run | {"class_levels": {"region": "east north west"}},
    }
    plain, declared, too_few = fit_all(ROWS, runs).values()
    assert_allclose(estimate(declared), estimate(plain), rtol=1e-12)
    assert any("No site has abroad in region" in warning for warning in declared.warnings)
    assert '"region" has a level that class_levels does not list' in too_few.reason
    assert "south" not in too_few.reason and too_few.rounds == 1


def test_poisson_leaves_out_a_negative_count_and_a_missing_offset():
    odd = ROWS.head(2).assign(visits=[-1, 3], log_time=[1, np.nan])
    result = fit(pd.concat([ROWS, odd]), POISSON, offset_var="log_time")
    assert set(result["left_out"]["Reason"]) == {"negative count", "missing log_time"}
    assert_allclose(estimate(result)[:, 0], study_answers()["rates"]["estimate"], rtol=1e-7)


TIED = SCORES["own"] | {"independent_vars": "sex", "class_vars": "sex"}


def test_one_draw_among_ties_serves_whatever_is_asked_and_however_the_file_is_kept(network):
    def matched(rows, keys, save=None, **of_scores):
        net = network(
            rows,
            [TIED | of_scores | {"RunID": "own"}, MATCHED | keys | {"RunID": "m"}],
            policy=NO_GUARDS,
        )
        for code in net.codes if save else ():
            net.rows[code].to_csv(net.empty_data(code) / "rows.csv", index=False)
        assert_ends(net.rehearse(), 0)
        return net.results()["m"]["effect"][["Estimate", "StdErr"]]

    rows = ROWS.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(ROWS.index, "D"))
    expected = matched(rows, {})
    asked = {"km_var": "treated", "km_unit": 10, "risk_times": 20, "describe_vars": "score"}
    assert_allclose(matched(rows, asked | {"subgroups": {"region": "east"}}), expected)
    assert_allclose(matched(rows.rename(columns={"time": "t"}), {"dependent_vars": "t"}), expected)
    assert_allclose(matched(rows.astype({"dose": "float32"}), {}), expected)
    assert_allclose(matched(rows, {}, save=True), expected)
    assert_allclose(matched(rows.assign(treated=1 - rows["treated"]), {}, event_lev=0), expected)


@pytest.mark.parametrize("design", [{"ps_match": 4}, {"ps_strata": 5}])
def test_a_conditional_run_is_described_as_its_weighted_form_is(design):
    run = OWN | design | {"km_var": "treated", "km_unit": 10, "risk_times": "20 40"}
    found = fit_all(ROWS, {"weighted": run, "sets": run | {"strata_vars": "dp_cd ps_set"}})
    for name in ("table1", "balance", "rates", "risk", "site_balance"):
        pd.testing.assert_frame_equal(found["sets"][name], found["weighted"][name], obj=name)
    assert not np.allclose(estimate(found["sets"]), estimate(found["weighted"]))


@pytest.mark.parametrize("rare", ["lowest", "highest"])
def test_tied_scores_keep_their_own_strata_and_the_true_count_is_told(rare):
    rows = ROWS.assign(few=(ROWS.index % 10 == 0) * 1)
    moved = (rows["few"] == 1) & (rows.index % 40 > 0)
    rows["treated"] = np.where(rows["few"] == 1, moved == (rare == "highest"), rows["treated"])
    scores = SCORES["own"] | {"independent_vars": "few", "class_vars": ""}
    runs = {
        "own": scores,
        "sets": OWN | {"ps_strata": 5, "strata_vars": "dp_cd ps_set"},
        "direct": ONE_ROUND | {"strata_vars": "dp_cd few"},
    }
    found = fit_all(rows, runs)
    assert_allclose(estimate(found["sets"]), estimate(found["direct"]), rtol=1e-9)
    assert "Site 1: The scores make 2 strata" in str(found["sets"].warnings)


def test_a_score_that_fills_several_strata_is_parted_from_those_below_it():
    logit = np.concatenate([np.linspace(-2, -1, 10), np.zeros(90)])
    ones = np.ones(100)
    rows = Ranked(logit, np.arange(100) % 2 == 0, ones, ones)
    sets, _ = strata(rows, plan_of(MATCHED | {"ps_match": None, "ps_strata": 5}))
    assert len(set(sets[:10])) == len(set(sets[10:])) == 1 and sets[0] != sets[-1]

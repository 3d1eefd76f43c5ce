"""Numbers that equalled R's and were not true. Each is held to what made the data."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dra_center import api
from dra_center.analyses.cox.null import BIAS, Null
from dra_center.tables.site_estimates import compared_sites
from support.keys import give_keys
from support.network import NO_GUARDS, Network, assert_ends, by_site
from support.site_run import plan_of

SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "by_site": True, "one_round": True}
SCORE |= {"dependent_vars": "treated", "independent_vars": "age"}
COX = {"RunID": "m", "regr_type_cd": "cox", "dependent_vars": "days", "censoring_var": "status"}
COX |= {"independent_vars": "treated", "strata_vars": "dp_cd", "one_round": True}
WEIGHTED = COX | {"ps_runid": "ps"}
CURVES = {"km_var": "treated", "km_unit": 50, "risk_times": [200]}


def cohort(size=3000, shares=(0, 0), means=(600, 600), seed=1, slope=0.5):
    """The drug does nothing. `shares` are each site's log odds of treatment."""
    random, site = np.random.default_rng(seed), np.arange(size) % len(shares)
    age = random.normal(size=size)
    treated = slope * age + np.take(shares, site) + random.logistic(size=size) > 0
    event = np.ceil(random.exponential(np.take(means, site) * np.exp(-0.3 * age)))
    end = random.integers(100, 500, size)
    rows = {"dp_cd": site + 1, "age": age, "treated": 1 * treated}
    return pd.DataFrame(rows).assign(days=np.minimum(event, end), status=1 * (event <= end))


def run(rows, *runs, policy=None):
    return api.rehearse(by_site(rows), list(runs), policy=policy or {})["m"]


def verdicts(result):
    return result["diagnostics"].set_index("Check")


UNEVEN = {"size": 8000, "shares": (1, -2), "means": (500, 4000)}
SITE_KEEPING = {
    "stabilized": {"ps_weight": "stabilized"},
    "strata_ate": {"ps_strata": 10, "ps_weight": "ate"},
    "strata_att": {"ps_strata": 10, "ps_weight": "att"},
}


@pytest.mark.parametrize(
    "design", [*SITE_KEEPING.values(), {"ps_strata": 10, "strata_vars": "dp_cd ps_set"}]
)
def test_both_groups_are_the_same_mix_of_sites(design):
    found = run(cohort(**UNEVEN), SCORE, WEIGHTED | CURVES | design)
    rate = found["rates"].query("Stage == 'after' and Group == 'difference'").iloc[0]
    risk = found["risk"].query("Group == 'difference'").iloc[0]
    assert rate["LowerCL"] < 0 < rate["UpperCL"]
    assert risk["LowerCL"] < 0 < risk["UpperCL"]
    assert not any("mix of sites" in warning for warning in found.warnings)


@pytest.mark.parametrize("design", SITE_KEEPING.values())
def test_a_fit_across_sites_is_not_confounded_by_them(design):
    odds = {"RunID": "m", "regr_type_cd": "logistic", "dependent_vars": "status"}
    odds |= {"independent_vars": "treated", "ps_runid": "ps"}
    effect = run(cohort(**UNEVEN), SCORE, odds | design)["effect"].iloc[0]
    assert effect["LowerCL"] < 0 < effect["UpperCL"]


@pytest.mark.parametrize(("shares", "warns"), [((1, -2), True), ((0, 0), False)])
def test_crude_tables_say_where_the_sites_differ(shares, warns):
    found = run(cohort(shares=shares), COX)
    assert any("mix of sites" in warning for warning in found.warnings) == warns


def calibrated(treated, untreated, ratio_of_sizes):
    """Each control's events split between the groups as a binomial does."""
    odds = BIAS + np.log(ratio_of_sizes)
    return Null.fitted(
        np.outer(treated, odds) - np.outer(treated + untreated, np.logaddexp(0, odds))
    )


def test_controls_with_no_event_in_a_group_still_count():
    random = np.random.default_rng(2)
    treated, untreated = random.poisson([[0.7], [6.3]], (2, 1000))
    assert np.mean(treated == 0) > 0.4
    assert abs(calibrated(treated, untreated, 1 / 9).mean) < 0.15


def test_limits_from_five_controls_cover():
    random, covered = np.random.default_rng(3), 0
    for _ in range(60):
        *biases, own = random.normal(0.2, 0.3, 6)
        null = Null.fitted(-(((BIAS - random.normal(biases, 0.05)[:, None]) / 0.05) ** 2) / 2)
        _, low, high, _ = null.calibrated(random.normal(own, 0.05), 0.05, 0.05)
        covered += low < 0 < high
    assert covered >= 54  # normal limits cover 46


def test_random_effects_of_three_sites_cover():
    random, count = np.random.default_rng(4), 2000
    own = {site: np.array([random.normal(0, 0.3, count), np.full(count, 0.1)]) for site in "123"}
    terms = [(f"x{at}", "") for at in range(count)]
    meta = compared_sites(replace(plan_of(COX), sites=tuple("123")), terms, own, "123")[
        "meta"
    ].to_pandas()
    assert 0.93 < np.mean((meta["HKLowerCL"] < 0) & (meta["HKUpperCL"] > 0)) < 0.99


def test_the_test_of_proportional_hazards_ignores_the_scale_of_weights():
    rows, keys = cohort(), {"ph_test": "identity", "Weight": "w", "robust": True}
    small, large = (run(rows.assign(w=w), COX | keys)["ph_test"]["ChiSq"] for w in (0.2, 5))
    assert_allclose(small, large, rtol=1e-2)


def test_fine_gray_is_null_where_one_group_is_followed_less():
    random, size = np.random.default_rng(5), 20000
    treated = random.integers(0, 2, size)
    ends = [random.uniform(0, np.where(treated, 300, 2500)), *random.exponential(600, (2, size))]
    rows = pd.DataFrame({"treated": treated, "dp_cd": np.arange(size) % 2 + 1})
    rows = rows.assign(days=np.ceil(np.min(ends, axis=0)), status=np.argmin(ends, axis=0))
    effect = run(rows, COX | {"competing_lev": 2, "fine_gray": True})["effect"].iloc[0]
    assert abs(effect["Estimate"]) < 2 * effect["StdErr"] < 0.1


def test_recurrent_events_give_shares_of_people_and_robust_rates():
    people = cohort(1600).assign(id=range(1600), is_frail=lambda d: d["id"] % 16 < 2)
    rows = pd.concat(people.assign(start=at, days=at + 50) for at in range(0, 200, 50))
    keys = {"entry_var": "start", "id_var": "id", "one_round": False, "exposure_var": "treated"}
    rows = rows.assign(
        status=1 * rows["is_frail"] * (1 + rows["treated"] * 50 > 100 - rows["start"])
    )
    found = run(rows, COX | CURVES | keys, policy=NO_GUARDS)
    frail = people.groupby("treated")["is_frail"].mean()
    assert_allclose(found["risk"]["Risk"][:2], frail[::-1], rtol=1e-9)
    ratio = np.exp(abs(found["effect"]["Estimate"][0]))
    assert found["sensitivity"]["EValue"][0] == pytest.approx(ratio + np.sqrt(ratio * (ratio - 1)))
    rate, events = found["rates"].iloc[0], rows.query("treated == 1").groupby("id")["status"].sum()
    error = np.sqrt(((events - events.mean()) ** 2).sum()) / events.sum()
    assert rate["UpperCL"] / rate["Rate"] == pytest.approx(np.exp(stats.norm.ppf(0.975) * error))


def test_events_on_day_0_are_in_the_first_period():
    rows = cohort()
    rows.loc[:99, ["days", "status"]] = 0, 1
    first = run(rows, COX | {"periods": [30]}, policy={"allow_expressions": True})["periods"].iloc[
        0
    ]
    early = run(rows.assign(status=rows["status"] * (rows["days"] <= 30)), COX)
    assert first["Estimate"] == pytest.approx(early["p_est"]["Estimate"][0])


@pytest.mark.parametrize("policy", [{}, {"min_cell_size": 11}])
def test_attrition_counts_the_people_of_freq(policy):
    rows = cohort().assign(n=lambda d: 1 + d.index % 4)
    keys = {"Freq": "n", "where": {"Older": "age > -1"}}
    found = run(rows, COX | keys, policy=policy | {"allow_expressions": True})
    assert list(found["attrition"]["N"][[0, 1]]) == [
        rows["n"].sum(),
        rows.query("age > -1")["n"].sum(),
    ]


def test_a_weighted_rate_of_no_events_has_an_upper_limit():
    rows = cohort().assign(status=lambda d: d["status"] * (1 - d["treated"]), w=2.5)
    rate = run(rows, COX | {"Weight": "w"}, policy=NO_GUARDS)["rates"].iloc[0]
    days = rows.query("treated == 1")["days"].sum()
    assert (rate["Rate"], rate["LowerCL"]) == (0, 0)
    assert rate["UpperCL"] == pytest.approx(-1000 * np.log(0.025) / days)


def test_groups_that_never_meet_do_not_overlap():
    rows = cohort().assign(treated=lambda d: 1 * (d["age"] > 0))
    found = run(rows, SCORE | {"ridge": 50}, WEIGHTED | {"ps_weight": "overlap"})
    assert tuple(verdicts(found).loc["overlap", ["Value", "Verdict"]]) == (0, "fail")


def test_power_is_judged_after_the_design():
    found = run(cohort(shares=(-2, -2)), SCORE, WEIGHTED | {"ps_match": 1})
    events = found["cens_sum"]["Event"].iloc[-1]
    reach = stats.norm.ppf([0.975, 0.8]).sum()
    assert verdicts(found)["Value"]["power"] == pytest.approx(np.exp(2 * reach / np.sqrt(events)))


def test_a_check_without_its_evidence_is_not_judged(tmp_path):
    rows = cohort(shares=(0, 0, 0), means=(600,) * 3)
    rows = rows[(rows["dp_cd"] < 3) | (rows.index < 24)]
    keys = {"secure_sums": True, "site_results": True}
    net = Network(tmp_path, rows, [SCORE, WEIGHTED], **keys)
    give_keys(net)
    assert_ends(net.rehearse(), 0)
    check = verdicts(net.results()["m"]).loc["heterogeneity"]
    assert (check["Verdict"], check["Note"]) == (
        "not judged",
        "The sites' estimates were held back.",
    )


def test_masked_curves_of_too_many_levels_are_refused(tmp_path):
    rows = cohort(shares=(0, 0, 0), means=(600,) * 3).assign(ward=lambda d: d.index // 3 % 50)
    curves = {"km_var": "ward", "class_vars": "ward", "km_unit": 0.25, "risk_times": [400]}
    net = Network(tmp_path, rows, [COX | curves], secure_sums=True)
    give_keys(net)
    assert_ends(net.rehearse(), 1, "25,000", "km_unit")

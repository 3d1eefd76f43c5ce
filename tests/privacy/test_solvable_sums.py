"""What an honest center could solve a reply for. Most recoveries need the guards to be off."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.special import expit

from dra_core.maths.profile import WIDE
from dra_core.parts.groups import GroupTotals
from dra_core.parts.overlap import ScoreBins
from dra_core.records import replies, tasks
from dra_site.release import coarsen, drafts
from support.forging import records_in
from support.keys import give_keys
from support.network import assert_ends, fit
from support.site_run import spec_of

OFF = {"min_count_per_grp": 1}
both_policies = pytest.mark.parametrize("policy", [OFF, {}], ids=["off", "default"])
FLAGS = ["a", "b", "c", "d", "e", "f"]
PATTERNS = np.array(list(itertools.product([0, 1], repeat=len(FLAGS))))
MODEL = {"RunID": "m", "independent_vars": " ".join(FLAGS)}
SCORE = MODEL | {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated"}
COX = {"RunID": "m", "regr_type_cd": "cox", "dependent_vars": "day", "censoring_var": "event"}
COX |= {"strata_vars": "dp_cd", "independent_vars": "treated"}
TREND = COX | {"ph_test": "identity"}


def cohort(*events, size=120, seed=1):
    """A site for each count of events, which alternate between the groups."""
    rng, sites = np.random.RandomState(seed), []
    for code, count in enumerate(events, 1):
        rows = pd.DataFrame(rng.binomial(1, 0.5, (size, len(FLAGS))), columns=FLAGS)
        rows["y"] = rows.to_numpy() @ np.linspace(-0.5, 0.7, len(FLAGS)) + rng.normal(size=size)
        rows["treated"] = (rows["y"] > 0.3) * 1
        rows["day"] = rng.choice(np.arange(1, 700), size, replace=False)
        rows.loc[rows["treated"] == 1, "day"] //= 2
        rows["day"] += 1
        early = rows[rows["day"] < 300]
        turn = early.groupby("treated").cumcount().sort_values(kind="stable")
        sites.append(rows.assign(event=rows.index.isin(turn.index[:count]) * 1, dp_cd=code))
    return pd.concat(sites, ignore_index=True)


def sent(network, rows, runs, policy):
    """The last record of each kind that site 1 sent or was sent, and the results."""
    net = network(rows, runs, policy=policy)
    assert_ends(net.rehearse(), 0)
    folders = (net.exchange / "inputfiles", net.outbox(1))
    files = [path for folder in folders for path in sorted(folder.glob("*.parquet"))]
    return {type(record): record for path in files for record in records_in(path)}, net.results()


def predictors(records):
    """For each pattern of flags, at the coefficients that the site last answered."""
    beta, centre = records[tasks.Coefficients].beta, records[tasks.Coding].centre
    if len(beta) == len(FLAGS):
        return PATTERNS @ beta
    return beta[0] + (PATTERNS - centre) @ beta[1:]


def solutions(total, count, values):
    """Each choice of so many of the values, with repeats, that has this total."""
    choices = itertools.combinations_with_replacement
    left, right = (
        np.array(list(choices(range(len(values)), n)), dtype=int)
        for n in (count // 2, count - count // 2)
    )
    right = right[np.argsort(values[right].sum(axis=1))]
    wanted, sums = total - values[left].sum(axis=1), values[right].sum(axis=1)
    low, high = (np.searchsorted(sums, wanted + margin) for margin in (-2e-12, 2e-12))
    return {
        tuple(sorted([*left[at], *other]))
        for at in np.flatnonzero(high > low)
        for other in right[low[at] : high[at]]
    }


def pattern_of(rows):
    return rows[FLAGS].to_numpy() @ 2 ** np.arange(len(FLAGS))[::-1]


def names(total, values, members):
    """Whether the total of the members' values leaves no doubt of their covariates."""
    return solutions(total, len(members), values) == {tuple(sorted(members))}


def scores(results):
    beta = results["ps"]["p_est"]["Estimate"].to_numpy()
    return expit(beta[0] + PATTERNS @ beta[1:])


@both_policies
@pytest.mark.parametrize("kind", [replies.OutcomeBins, replies.ResidualBins])
def test_a_bins_mean_risk_names_its_rows(network, policy, kind):
    rows, run = cohort(30, 30, size=50), SCORE | {"max_numb_of_grp": 10}
    records, _ = sent(network, rows, [run], policy)
    risk, bins = expit(predictors(records)), records[kind]
    own = pattern_of(rows.query("dp_cd == 1"))
    members = np.split(own[np.argsort(risk[own])], np.cumsum(bins.people)[:-1])
    small = [(m, mean) for m, mean in zip(members, bins.means[1], strict=True) if len(m) <= 6]
    found = [names(mean * len(m), risk, m) for m, mean in small]
    assert found and (all(found) if policy else not any(found))


@both_policies
@pytest.mark.parametrize(
    "keys",
    [
        {"regr_type_cd": "linear", "dependent_vars": "y"},
        {"regr_type_cd": "poisson", "dependent_vars": "event"},
        COX,
    ],
    ids=["linear", "poisson", "cox"],
)
def test_a_bins_mean_predictor_counts_its_flags(network, policy, keys):
    rows = cohort(25, 25, size=60)
    records, _ = sent(network, rows, [keys | MODEL], policy)
    base, bins = predictors(records)[0], records[replies.ResidualBins]
    slopes = records[tasks.Coefficients].beta[-len(FLAGS) :]
    counts = np.indices([8] * len(FLAGS)).reshape(len(FLAGS), -1).T @ slopes
    totals = ((bins.means[0] - base) * bins.people)[bins.people < 8]
    found = [np.abs(counts - total).min() < 1e-10 for total in totals]
    assert found and (all(found) if policy else not any(found))


def test_rounding_leaves_what_a_bin_could_hold_in_wide_doubt():
    """Even to one who allows for the rounding: other rows give the very same numbers."""
    rng, plan = np.random.RandomState(2), spec_of(SCORE).plan
    logit = np.sort(PATTERNS @ rng.normal(0, 0.5, len(FLAGS)))
    ones, seen = np.ones(6, dtype=np.int64), []
    for chosen in itertools.combinations(logit[26:38], 6):
        sums = np.array([chosen, expit(chosen)])
        draft = drafts.ByPrediction(ones, ones, ones, ones, sums, np.full(2, logit.std()), True)
        seen.append(tuple(list(coarsen.bins(draft, plan, coarsen.Floor(6, 0)))[1].means.ravel()))
    assert len(seen) == 924 and len(set(seen)) < 10


@pytest.mark.parametrize("keys", [SCORE, SCORE | {"regr_type_cd": "poisson"}, COX | MODEL])
def test_rounded_bins_keep_the_totals_and_nearly_the_calibration(keys):
    rounded, exact = (fit(cohort(60, 60, size=400), keys, policy) for policy in ({}, OFF))
    assert rounded["p_est"].equals(exact["p_est"])
    assert_allclose(rounded["resid_sum"]["Value"], exact["resid_sum"]["Value"], 1e-12, 1e-12)
    assert_allclose(rounded["resid_sum_by_pct"], exact["resid_sum_by_pct"], atol=0.05)
    if "association" in exact:
        assert_allclose(*(r["association"]["Value"].iloc[-1] for r in (rounded, exact)), atol=0.005)


def test_a_common_prediction_still_ties_across_sites():
    run = SCORE | {"independent_vars": "a f"}
    rounded, exact = (fit(cohort(9, 9, 9), run, policy) for policy in ({}, OFF))
    assert_allclose(rounded["association"]["Value"], exact["association"]["Value"], rtol=1e-12)


@both_policies
def test_the_weight_of_a_bar_or_a_stratum_names_its_rows(network, policy):
    rows = cohort(30, 30, size=60)
    rows["ward"] = rows.groupby(["dp_cd", "treated"]).cumcount().lt(6) * rows["treated"]
    run = COX | {"ps_runid": "ps", "strata_vars": "dp_cd ward", "exposure_var": "treated"}
    records, results = sent(network, rows, [SCORE, run], policy)
    risk, treated = scores(results), rows.query("dp_cd == 1 and treated == 1")
    in_ward = pattern_of(treated.query("ward == 1"))
    assert names(records[replies.Strata].weight[1], 1 / risk, in_ward) == bool(policy)
    bars, own = records[ScoreBins], pattern_of(treated)
    chosen = np.flatnonzero((bars.stage == 1) & (bars.arm == 1) & (bars.people <= 6))
    members = [own[(bars.low[at] <= risk[own]) & (risk[own] < bars.high[at])] for at in chosen]
    found = [names(bars.weight[at], 1 / risk, m) for at, m in zip(chosen, members, strict=True)]
    assert found and (all(found) if policy else not any(found))


def variances(shares):
    """What an event adds to a profile's information, by the treated's share of those at risk."""
    treated = shares * np.exp(WIDE.beta[:, None])
    return treated * (1 - shares) / (1 - shares + treated) ** 2


def days_from(profile, trend, count, size=120):
    """The profile has a pole at each event's mix at risk, and the trend weighs it by the day."""

    def misfit(shares):
        return variances(shares).sum(axis=1) - profile.information

    exactly = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "method": "lm"}
    found = least_squares(misfit, np.linspace(0.2, 0.6, count), **exactly).x
    possible = np.unique([b / n for n in range(2, size + 1) for b in range(1, n)])
    shares = possible[np.abs(possible - found[:, None]).argmin(axis=1)]
    return np.sort(np.linalg.lstsq(variances(shares), trend.cross, rcond=None)[0])


@both_policies
@pytest.mark.parametrize("count", [3, 4])
def test_a_profiles_trend_dates_a_few_events(network, policy, count):
    rows = cohort(count, 40)
    records, _ = sent(network, rows, [TREND | {"one_round": True}], policy)
    assert (replies.MeanEventTime in records) == (replies.ProfileTrend in records) == bool(policy)
    if policy:
        days = days_from(records[replies.Profile], records[replies.ProfileTrend], count)
        assert_allclose(days, np.sort(rows.query("dp_cd == 1 and event == 1")["day"]), atol=0.5)


def with_one_treated_event():
    rows = cohort(60, 40)
    later = rows.query("dp_cd == 1 and treated == 1 and event == 1").index
    rows.loc[later[1:], "event"] = 0
    return rows, rows["day"][later[0]]


@both_policies
def test_a_profiles_trend_dates_a_groups_one_event_among_many(network, policy):
    rows, day = with_one_treated_event()
    records, _ = sent(network, rows, [TREND | {"one_round": True}], policy)
    trend, lowest = records.get(replies.ProfileTrend), WIDE.beta.argmin()
    assert round(trend.score[lowest] + trend.cross[lowest]) == day if policy else trend is None


@both_policies
def test_the_trend_of_an_ordinary_fit_and_the_mean_time_date_a_few_events(network, policy):
    """Given each event's risk set, as a profile of the same rows gives it."""
    rows = cohort(3, 40)
    records, results = sent(network, rows, [TREND], policy)
    own, trend = rows.query("dp_cd == 1"), records.get(replies.TimeTrend)
    if not policy:
        assert trend is None
        return
    events, ratio = own.query("event == 1"), results["m"]["p_est"]["HazardRatio"][0]
    share = np.array([own["treated"][own["day"] >= day].mean() for day in events["day"]])
    p = share * ratio / (1 - share + share * ratio)
    origin = rows.query("event == 1")["day"].mean()
    mean = records[replies.MeanEventTime].mean - origin
    sums = [3 * mean, trend.score[0], trend.cross[0, 0]]
    days = origin + np.linalg.solve([np.ones(3), events["treated"] - p, p * (1 - p)], sums)
    assert (np.abs(days - events["day"]) < 0.5).sum() == 3


@pytest.mark.parametrize("keys", [{"one_round": True}, {"independent_vars": "treated a"}])
def test_a_test_of_proportional_hazards_says_which_site_it_lacks(keys):
    rows = cohort(4, 60, 60, size=200)
    partial, whole = (fit(rows, TREND | keys, policy) for policy in ({}, OFF))
    others = fit(rows.query("dp_cd > 1"), TREND | keys, {})
    assert partial["p_est"].equals(whole["p_est"])
    assert_allclose(partial["ph_test"]["ChiSq"], others["ph_test"]["ChiSq"], rtol=0.03, atol=0.01)
    assert partial["ph_test"]["Note"].str.contains("lacks site 1,").all()
    assert partial.warnings == ("ph_test lacks site 1, where a few events could be dated.",)
    assert partial["held_back"][["What", "Sites"]].values.tolist() == [["ph_test", 1]]
    assert set(whole["ph_test"]["Note"]) == set(others["ph_test"]["Note"]) == {""}
    absent = fit(cohort(4, 5, 0), TREND | keys, {})
    assert "ph_test" not in absent and any("no ph_test" in text for text in absent.warnings)


@pytest.mark.parametrize("keys", [{"one_round": True}, {}])
@pytest.mark.parametrize(
    ("events", "is_tested"), [((2, 2, 1), False), ((4, 4, 0), False), ((2, 6, 6), True)]
)
def test_under_masks_the_networks_events_decide(network, keys, events, is_tested):
    rows = cohort(*events)
    net = network(rows, [TREND | keys], secure_sums=True)
    give_keys(net)
    assert_ends(net.finish(), 0)
    result = net.results()["m"]
    assert ("ph_test" in result) == is_tested
    assert any("no ph_test" in text for text in result.warnings) != is_tested
    if is_tested:
        exact = fit(rows, TREND | keys)["ph_test"]
        assert_allclose(result["ph_test"]["ChiSq"], exact["ChiSq"], rtol=1e-5)


def test_the_weights_of_a_few_events_would_name_them(network):
    rows, runs = cohort(3, 40), [SCORE, COX | {"ps_runid": "ps"}]
    records, results = sent(network, rows, runs, {"min_count_dropped": 0})
    events, risk = rows.query("dp_cd == 1 and event == 1"), scores(results)
    members = pattern_of(events) + len(risk) * events["treated"].to_numpy()
    weights = 1 / np.append(1 - risk, risk)
    assert names(records[replies.RowCounts].event_weight, weights, members)
    assert_ends(network(rows, runs, policy={}).rehearse(), 1, "their weights would name them")


def test_a_profiles_trend_dates_fewer_of_many_events_but_still_some(network):
    """Given each event's mix at risk. The privacy page admits what is left."""
    rows, dated = cohort(14, 40, size=300), []
    own = rows.query("dp_cd == 1")
    days = own.query("event == 1")["day"]
    shares = np.array([own["treated"][own["day"] >= day].mean() for day in days])
    for policy in (OFF, {}):
        records, _ = sent(network, rows, [TREND | {"one_round": True}], policy)
        cross = records[replies.ProfileTrend].cross
        system = variances(shares) / cross[:, None]
        found = (np.linalg.lstsq(system, cross / cross, rcond=cut)[0] for cut in (1e-9, 1e-15))
        dated.append(max((np.abs(each - days) < 0.5).sum() for each in found))
    assert 0 < dated[1] < dated[0]
    rounded, exact = (fit(rows, TREND, policy, one_round=True) for policy in ({}, OFF))
    assert_allclose(rounded["ph_test"]["ChiSq"], exact["ph_test"]["ChiSq"], rtol=1e-6)


@both_policies
def test_the_totals_of_a_weighted_rate_date_a_groups_one_event(network, policy):
    rows, day = with_one_treated_event()
    runs = [
        SCORE | {"by_site": True, "one_round": True},
        COX | {"one_round": True, "ps_runid": "ps"},
    ]
    records, _ = sent(network, rows, runs, policy)
    before, after = records[GroupTotals].meat
    assert not before.any()
    assert (round(after[1, 3] / after[1, 1]) == day) == bool(policy)


def test_a_step_of_a_thinned_baseline_gives_its_events_groups_in_order(network):
    """Where no one is censored within it. Its values are exact, and the privacy page says so."""
    rows = cohort(12, 40).assign(
        day=lambda r: (r["day"] + r.index / 1000).where(r["event"] == 1, 900)
    )
    records, _ = sent(network, rows, [COX], {})
    own, (beta,) = rows.query("dp_cd == 1").sort_values("day"), records[tasks.Coefficients].beta
    risk = np.exp(beta * (np.arange(2) - own["treated"].mean()))
    orders = np.array(list(itertools.product([0, 1], repeat=6)))
    at_risk = risk[own["treated"]].sum() - np.cumsum(risk[orders], axis=1) + risk[orders]
    fits = np.abs((1 / at_risk).sum(axis=1) - records[replies.Baseline].hazard[0]) < 1e-14
    assert {tuple(order[:5]) for order in orders[fits]} == {tuple(own["treated"][:5])}

"""Data that have broken other tools."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from dra_center.api import rehearse
from support.cases import COX, LINEAR, LOGISTIC
from support.cohorts import mixed
from support.network import NO_GUARDS, by_site, fit

ROWS = mixed()
both_cases = pytest.mark.parametrize("strata", ["", "dp_cd"])
every_family = pytest.mark.parametrize(
    "run", [COX, COX | {"strata_vars": "dp_cd"}, LOGISTIC, LINEAR]
)


def estimates(result):
    return result["p_est"].set_index(result["p_est"].columns[0])["Estimate"]


def by_definition(rows, name):
    """Breslow's estimate for one covariate, with each risk set summed afresh."""
    x, time, entry = rows[name].to_numpy(), rows["time"].to_numpy(), rows.get("entry", -1)
    events = np.flatnonzero(rows["event"])
    at_risk = (time >= time[events, None]) & (np.asarray(entry) < time[events, None])

    def score(beta):
        return np.sum(x[events] - special.softmax(np.where(at_risk, beta * x, -np.inf), 1) @ x)

    return optimize.brentq(score, -30, 30, xtol=1e-13)


def test_a_site_without_events_adds_to_the_risk_sets():
    rows = ROWS.assign(event=ROWS["event"] * (ROWS["dp_cd"] != 2))
    result = fit(rows, COX, policy={"allow_event_times": True}, independent_vars="age")
    assert_allclose(estimates(result), by_definition(rows, "age"), rtol=1e-8)


@both_cases
@pytest.mark.parametrize("one_weightless_event", [False, True])
def test_no_events_is_a_plain_error(strata, one_weightless_event):
    first = ROWS.index == 0
    rows = ROWS.assign(event=first * int(one_weightless_event), w=1 - first)
    result = fit(rows, COX, Weight="w", strata_vars=strata)
    assert result.ending == "failed"
    assert "no events" in result.reason


@both_cases
def test_strata_of_one_row_or_no_events_add_nothing_but_are_counted(strata):
    idle = ROWS.head(9).assign(group=[1] + [2] * 8, event=[1] + [0] * 8)
    rows = pd.concat([ROWS.assign(group=0), idle])
    result = fit(rows, COX, strata_vars=f"{strata} group")
    assert_allclose(estimates(result), estimates(fit(ROWS, COX, strata_vars=strata)), rtol=1e-7)
    assert result["cens_sum"]["Total"].iloc[-1] == len(rows)


@pytest.mark.parametrize("run", [COX, LOGISTIC, LINEAR])
def test_a_covariate_that_is_constant_within_each_site_is_estimated(run):
    rows, run = ROWS.assign(urban=ROWS["dp_cd"] == 2), run | {"independent_vars": "urban age"}
    pooled = fit(rows.assign(dp_cd=1), run)
    assert (pooled["p_est"]["DF"] == 1).all()
    assert_allclose(estimates(fit(rows, run)), estimates(pooled), rtol=1e-7)


@every_family
@pytest.mark.parametrize("aliased", [2 * ROWS["age"], 0.1, ROWS["age"] / 3 - ROWS["dose"] + 1])
def test_an_aliased_term_is_named_and_the_rest_are_fitted(run, aliased):
    result = fit(ROWS.assign(twin=aliased), run, independent_vars="age dose twin w")
    row = result["p_est"].iloc[-2]
    assert (row["DF"], row["Estimate"], row["Note"]) == (0, 0, "aliased")
    assert np.isnan(row["StdErr"])
    assert result.ending == "converged"
    assert any(warning.startswith("twin: aliased") for warning in result.warnings)
    expected = estimates(fit(ROWS, run, independent_vars="age dose w"))
    assert_allclose(estimates(result).drop("twin"), expected, rtol=1e-7)


@both_cases
@pytest.mark.parametrize("flag", [ROWS["event"], (ROWS["event"] == 0) & (ROWS.index % 20 == 0)])
def test_a_monotone_likelihood_names_its_term_and_exits_3(network, strata, flag):
    run = COX | {"RunID": "m", "independent_vars": "flag age", "strata_vars": strata}
    net = network(ROWS.assign(flag=flag), [run], policy=NO_GUARDS)
    assert net.rehearse().code == 3
    result = net.results()["m"]
    assert result["convrg_status"]["Status"][0] != 0
    assert "flag is infinite" in result.reason
    assert list(result["p_est"]["Note"]) == ["infinite", ""]
    # In the limit, the rows on the side without events drop out of the risk sets.
    limit = fit(ROWS[flag == flag[ROWS["event"] == 1].iloc[0]], run, independent_vars="age")
    assert_allclose(estimates(result)["age"], estimates(limit)["age"], rtol=1e-5)
    assert set(result) == set(limit)


def three_events(seed):
    rng, row = np.random.RandomState(seed), np.arange(20)
    rows = pd.DataFrame(rng.normal(size=(20, 4))).add_prefix("x")
    rows[["x0", "x1"]] = rows[["x0", "x1"]] > 0
    return rows.assign(dp_cd=row % 2 + 1, time=rng.exponential(size=20), event=row < 3)


@pytest.mark.parametrize("seed", [6, 14, 27])
def test_terms_that_run_off_together_do_not_use_up_the_iterations(seed):
    result = fit(three_events(seed), COX, independent_vars="x0 x1 x2 x3", strata_vars="dp_cd")
    assert result["convrg_status"]["Status"][0] == 1
    assert result.rounds <= 12


def test_a_search_that_overflow_stops_does_not_ask_for_more_iterations():
    result = fit(three_events(37), COX, independent_vars="x0 x1 x2 x3", strata_vars="dp_cd")
    assert result.ending == "not converged"
    assert "infinite" in result.reason
    assert "max_iter_nb" not in result.reason


@pytest.mark.parametrize("seed", [6, 11, 12])
def test_the_ph_test_of_a_strong_effect_is_as_exact_with_predicted_increments(seed):
    rng, row = np.random.RandomState(seed), np.arange(45)
    rows = pd.DataFrame({"flag": row % 5 == 0, "x": rng.normal(size=45), "event": 1})
    rows["time"] = rng.exponential(np.exp(-4 * rows["flag"] - rows["x"]))
    run = COX | {"independent_vars": "flag x", "ph_test": "identity"}
    across = fit(rows.assign(dp_cd=row % 3 + 1), run)
    alone = fit(rows, run, strata_vars="dp_cd", xconv=1e-12)
    assert_allclose(across["ph_test"]["ChiSq"], alone["ph_test"]["ChiSq"], rtol=1e-6)


@pytest.mark.parametrize("x", [[-1, 0, 0, 1], [-2, -1, 1, 2]])
def test_separation_is_never_called_converged(x):
    rows = {"dp_cd": [1, 2, 1, 2], "x": x, "y": [0, 0, 1, 1]}
    result = fit(rows, LOGISTIC, dependent_vars="y", independent_vars="x")
    assert result.ending == "not converged"
    assert result["p_est"]["Note"].iloc[-1] == "infinite"


@both_cases
@pytest.mark.parametrize("start", [0, 25, -400])
def test_an_overshooting_step_is_shortened(network, strata, start):
    rng = np.random.RandomState(3)
    x = np.append(rng.exponential(0.1, 97), [9, 11, 14])
    rows = pd.DataFrame({"x": x, "time": rng.exponential(np.exp(-0.8 * x)), "event": 1})
    run = COX | {"RunID": "m", "independent_vars": "x", "strata_vars": strata}
    net = network(rows, [run | {"tbl_intial_est": "start"}], policy=NO_GUARDS)
    net.request.with_name("start.csv").write_text(f"x\n{start}\n")
    assert net.rehearse().code == 0
    result = net.results()["m"]
    assert_allclose(estimates(result), by_definition(rows, "x"), rtol=1e-7)
    assert (np.diff(result["iter_parms_hist"]["LogLike"]) > -1e-9).all()


def test_a_logistic_model_starts_from_the_given_intercept_and_slopes(network):
    run = LOGISTIC | {"RunID": "m", "independent_vars": "age dose"}
    net = network(ROWS, [run | {"tbl_intial_est": "start"}], policy=NO_GUARDS)
    net.request.with_name("start.csv").write_text("Intercept,age,dose\n-1,0.01,0.2\n")
    assert net.rehearse().code == 0
    result, logit = net.results()["m"], -1 + 0.01 * ROWS["age"] + 0.2 * ROWS["dose"]
    loglik = (ROWS[run["dependent_vars"]] * logit - np.logaddexp(0, logit)).sum()
    first = result["iter_parms_hist"].loc[0, ["LogLike", "Intercept", "age", "dose"]]
    assert_allclose(first, [loglik, -1, 0.01, 0.2])
    assert_allclose(estimates(result), estimates(fit(ROWS, run)), rtol=1e-7)


def test_going_back_to_the_null_model_costs_no_round():
    result = fit(ROWS.assign(treated=ROWS["treated"] * (ROWS["dp_cd"] == 3)), LOGISTIC)
    history = result["iter_parms_hist"]
    assert not history.loc[1, ["age", "dose"]].any()
    assert (result.ending, result.rounds) == ("converged", len(history))


@pytest.mark.parametrize("seed", [0, 4])
def test_small_sites_that_overfit_do_not_slow_the_start(seed):
    rng = np.random.RandomState(seed)
    rows = pd.DataFrame(rng.normal(size=(400, 12))).add_prefix("x")
    treated = rng.logistic(size=400) < rows["x0"] / 2 - 1
    run = LOGISTIC | {"independent_vars": list(rows)}
    result = fit(rows.assign(dp_cd=rows.index % 6 + 1, treated=treated), run)
    assert result.ending == "converged"
    assert result.rounds <= 5


def test_too_few_iterations_are_said_to_be_so():
    result = fit(ROWS, COX, max_iter_nb=1)
    assert (result.ending, result["convrg_status"]["Status"][0]) == ("not converged", 2)
    assert "max_iter_nb" in result.reason


@both_cases
def test_a_covariate_near_2020_does_not_overflow(strata):
    small = ROWS.assign(year=ROWS["age"] / 20)
    run = COX | {"independent_vars": "year", "strata_vars": strata}
    plain, shifted = fit(small, run), fit(small.assign(year=small["year"] + 2020), run)
    assert estimates(shifted)["year"] > 0.4
    assert_allclose(shifted["baseln_survival"]["Survival"], plain["baseln_survival"]["Survival"])
    assert shifted["baseln_hazard"]["CumHaz"].isna().all()
    assert any("cannot be represented" in warning for warning in shifted.warnings)


def test_start_stop_rows_with_a_wide_predictor_lose_no_digits():
    rng, era = np.random.RandomState(8), np.repeat(np.arange(6), 40)
    own = rng.normal(size=len(era))
    time = 10 * era + np.minimum(rng.exponential(2 * np.exp(-own)), 9)
    rows = pd.DataFrame({"x": 20 * era + own, "entry": 10 * era, "time": time})
    rows = rows.assign(event=(time % 10 < 9) * 1, dp_cd=rng.choice([1, 2], len(era)))
    result = fit(rows, COX, independent_vars="x", entry_var="entry")
    assert_allclose(estimates(result), by_definition(rows, "x"), rtol=1e-8)


def test_times_that_differ_by_rounding_stay_distinct_with_a_warning():
    rows = ROWS.assign(time=np.where(ROWS["dp_cd"] == 1, ROWS["time"] * 0.1, ROWS["time"] / 10))
    result = fit(rows, COX, independent_vars="age")
    assert_allclose(estimates(result), by_definition(rows, "age"), rtol=1e-8)
    assert any("time_unit" in warning for warning in result.warnings)
    tied = fit(rows, COX, independent_vars="age", time_unit=0.1)
    assert_allclose(estimates(tied), by_definition(ROWS, "age"), rtol=1e-8)
    assert "time_unit" in tied["modelinfo"].set_index("Description")["Value"]["Time Unit"]


@both_cases
def test_an_event_at_time_0_is_kept(strata):
    early = fit(ROWS.assign(time=ROWS["time"] - 1), COX, strata_vars=strata)
    assert early["baseln_hazard"]["time"].min() == 0
    assert_allclose(estimates(early), estimates(fit(ROWS, COX, strata_vars=strata)))


def test_unusable_rows_are_left_out_and_counted_by_reason(network):
    faults = [("age", np.nan), ("time", -1), ("w", 0), ("n", 0.9), ("start", ROWS["time"][0])]
    bad = [ROWS.head(1).assign(**{column: value}) for column, value in faults]
    rows = pd.concat([*bad, ROWS], ignore_index=True)
    run = COX | {"RunID": "m", "Weight": "w", "Freq": "n", "entry_var": "start"}
    net = network(rows, [run], policy=NO_GUARDS)
    net.rehearse()
    result = net.results()["m"]
    assert dict(zip(result["left_out"]["Reason"], result["left_out"]["N"], strict=True)) == {
        "missing age": 1,
        "negative time": 1,
        "weight not positive": 1,
        "frequency below 1": 1,
        "entry not before time": 1,
    }
    assert list(result["nobs"][["NObsRead", "NObsUsed"]].sum()) == [len(rows), len(ROWS)]
    assert_allclose(estimates(result), estimates(fit(ROWS, run)))
    assert list(net.residuals("m")["ResMart"].isna()) == [True] * 5 + [False] * len(ROWS)


def test_losing_every_censored_row_is_warned_of():
    result = fit(ROWS.assign(time=ROWS["time"].where(ROWS["event"] == 1)), COX)
    assert any("No censored row is left" in warning for warning in result.warnings)
    assert result["left_out"]["N"].sum() == (ROWS["event"] == 0).sum()


def test_censoring_lev_decides_which_codes_are_events():
    expected = estimates(fit(ROWS, COX))
    several = fit(ROWS.assign(event=ROWS["event"] * (1 + ROWS.index % 2)), COX)
    flipped = fit(ROWS.assign(event=1 - ROWS["event"]), COX, censoring_lev=1)
    for result, codes in ((several, "1 2"), (flipped, "0")):
        assert_allclose(estimates(result), expected)
        assert result["modelinfo"].set_index("Description")["Value"]["Event Value(s)"] == codes
    assert "Several values" in several.warnings[0]
    assert not flipped.warnings


def test_no_site_guesses_at_a_text_outcome():
    sites = by_site(ROWS.assign(treated=ROWS["treated"].map({1: "yes", 0: "no"})))
    run = LOGISTIC | {"event_lev": "yes"}
    assert_allclose(estimates(rehearse(sites, run)["run1"]), estimates(fit(ROWS, LOGISTIC)))
    assert "event_lev" in rehearse(sites, LOGISTIC)["run1"].reason
    sites[2] = sites[2].assign(treated=sites[2]["treated"].map({"yes": "Y", "no": "N"}))
    assert rehearse(sites, run)["run1"].reason.startswith('site 2: column "treated"')


def test_a_stratum_is_one_however_each_site_stores_it():
    sites = by_site(ROWS)
    for code, kind in ((2, float), (3, str)):
        sites[code] = sites[code].astype({"n": kind})
    result = rehearse(sites, COX | {"strata_vars": "n"}, policy=NO_GUARDS)["run1"]
    assert list(result["cens_sum"]["n"][:-1]) == [1, 2, 3]
    assert_allclose(estimates(result), estimates(fit(ROWS.assign(dp_cd=1), COX, strata_vars="n")))


def test_pair_ids_that_restart_at_each_site_are_pointed_out():
    rows = ROWS.assign(pair=ROWS.groupby("dp_cd").cumcount() // 2)
    assert any("add dp_cd" in w for w in fit(rows, COX, strata_vars="pair").warnings)
    assert "Add dp_cd to strata_vars" in fit(rows, COX, policy={}, strata_vars="pair").reason


def test_a_line_that_the_normal_equations_would_lose():
    x = np.arange(21.0)
    rows = pd.DataFrame({f"p{k}": x**k for k in range(1, 6)})
    rows = rows.assign(score=1 + rows.sum(axis=1), dp_cd=np.arange(21) % 3 + 1)
    result = fit(rows, LINEAR, independent_vars="p1 p2 p3 p4 p5")
    assert_allclose(estimates(result), 1, rtol=1e-8)


def test_a_logistic_outcome_coded_1_and_2_at_one_site_is_not_inverted():
    rows = mixed().assign(treated=lambda rows: rows["treated"] + (rows["dp_cd"] == 2))
    assert "more than two values across the sites" in fit(rows, LOGISTIC).reason

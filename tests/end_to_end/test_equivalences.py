"""Two ways to state one model must give one answer."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from support.cases import COX, LINEAR, LOGISTIC
from support.cohorts import mixed
from support.network import assert_same_tables
from support.plans import fit_plan as fit

ROWS = mixed().head(150)
# These tell how the rows lie at the sites, or by which path the optimum was reached.
OF_THE_SPLIT = (
    *("nobs", "left_out", "site_est", "site_het", "resid_sum_by_pct", "modelinfo"),
    *("convrg_status", "iter_parms_hist", "meta"),
)
OFTEN = settings(max_examples=12)
seeds = st.integers(0, 2**31)
optional_weight = {"Weight": st.just("w")}
classes = {"independent_vars": "age dose region", "class_vars": "region"}


def cox_runs(strata=("", "sex", "dp_cd"), **more):
    always = {"ties": st.sampled_from(["efron", "breslow"]), "strata_vars": st.sampled_from(strata)}
    extras = optional_weight | {"entry_var": st.just("start"), "robust": st.just(True)}
    keys = st.fixed_dictionaries(always, optional=extras)
    return keys.map(lambda some: COX | {"ph_test": "identity", "km_var": "treated"} | some | more)


def any_runs(strata=("", "sex", "dp_cd")):
    others = st.sampled_from([LINEAR | classes, LOGISTIC | classes])
    return cox_runs(strata) | st.builds(
        dict.__or__, others, st.fixed_dictionaries({}, optional=optional_weight)
    )


def assert_same_fit(one, other, but=OF_THE_SPLIT):
    assert_same_tables(one, other, 1e-6, but)


@OFTEN
@given(any_runs(strata=("", "sex")), seeds, st.integers(2, 6))
def test_any_split_gives_the_pooled_fit(run, seed, sites):
    rng = np.random.RandomState(seed)
    codes = rng.choice(sites, len(ROWS), p=rng.dirichlet(np.full(sites, 0.6))) + 1
    assert_same_fit(fit(ROWS.assign(dp_cd=codes), run), fit(ROWS.assign(dp_cd=1), run))


@OFTEN
@given(any_runs(), seeds)
def test_the_order_of_rows_and_of_sites_changes_no_table(run, seed):
    expected = fit(ROWS, run)
    assert_same_fit(fit(ROWS.sample(frac=1, random_state=seed), run), expected, but=())
    assert_same_fit(fit(ROWS, run, dp_cd_list="3 1 2"), expected)


@OFTEN
@given(any_runs())
def test_freq_equals_repeated_rows(run):
    repeated = ROWS.loc[ROWS.index.repeat(ROWS["n"])]
    counted = ROWS.assign(n=ROWS["n"] + 0.7)  # the fraction is dropped
    assert_same_fit(fit(counted, run, Freq="n"), fit(repeated, run), but=("nobs", "modelinfo"))


@OFTEN
@given(any_runs(), st.sampled_from([-1e6, -70, 2020, 1e7]), st.sampled_from([1e-6, 1, 1e6]))
def test_shifting_and_scaling_a_covariate_changes_no_effect(run, shift, scale):
    moved, plain = fit(ROWS.assign(age=(ROWS["age"] + shift) * scale), run), fit(ROWS, run)
    slopes = [t["p_est"].set_index(t["p_est"].columns[0]) for t in (moved, plain)]
    for name, factor in (("age", scale), ("dose", 1)):
        found, expected = (t.loc[name, ["Estimate", "StdErr"]].astype(float) for t in slopes)
        assert_allclose(found * factor, expected, rtol=1e-6)


@OFTEN
@given(cox_runs(entry_var="start", id_var="patient"), seeds)
def test_cutting_rows_in_two_changes_nothing(run, seed):
    share = np.random.RandomState(seed).uniform(0.1, 0.9, len(ROWS))
    cut = (ROWS["start"] + share * (ROWS["time"] - ROWS["start"])).round(1)
    halves = pd.concat([ROWS.assign(time=cut, event=0), ROWS.assign(start=cut)])
    # These ids overlap in time, so only the halves are taken for people, whose first event counts.
    counts_rows = ("cens_sum", "resid_sum", "km", "at_risk")
    assert_same_fit(fit(halves, run), fit(ROWS, run), but=OF_THE_SPLIT + counts_rows)


@OFTEN
@given(cox_runs(), seeds)
def test_without_ties_efron_is_breslow(run, seed):
    untied = ROWS.assign(time=ROWS["time"] + np.random.RandomState(seed).rand(len(ROWS)))
    one, other = (fit(untied, run, ties=ties) for ties in ("efron", "breslow"))
    assert_same_fit(one, other, but=("modelinfo", "model_coeff"))


@OFTEN
@given(cox_runs(strata=("sex", "dp_cd sex")))
def test_renaming_strata_changes_nothing(run):
    renamed = ROWS.assign(sex=ROWS["sex"].map({"F": "z", "M": "a"}))
    names_them = ("cens_sum", "baseln_hazard", "baseln_survival")
    assert_same_fit(fit(renamed, run), fit(ROWS, run), but=names_them)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_the_two_protocols_agree(ties):
    run = COX | {"ties": ties, "robust": True, "ph_test": "log", "Weight": "w"}
    within = fit(ROWS, run, strata_vars="dp_cd")
    across = fit(ROWS.assign(place=ROWS["dp_cd"]), run, strata_vars="place")
    renamed = {name: table.rename(columns={"place": "dp_cd"}) for name, table in across.items()}
    assert_same_tables(renamed, within, 1e-6, ("modelinfo", "convrg_status", "iter_parms_hist"))


@pytest.mark.parametrize("run", [COX | {"ties": "efron", "robust": True}, LOGISTIC, LINEAR])
def test_site_est_is_each_site_fitted_alone(run):
    result = fit(mixed(), run)
    for code, own in result["site_est"].groupby("dp_cd"):
        alone = fit(mixed().query(f"dp_cd == {code}"), run)["p_est"]
        assert_allclose(own[["Estimate", "StdErr"]], alone[["Estimate", "StdErr"]], rtol=1e-5)
    age = result["site_est"].query("Parameter == 'age'")
    weights = age["StdErr"] ** -2
    cochran = weights @ (age["Estimate"] - np.average(age["Estimate"], weights=weights)) ** 2
    test = result["site_het"].set_index("Parameter").loc["age"]
    assert (test["ChiSq"], test["DF"]) == (pytest.approx(cochran), 2)

"""`missing_covariates: indicator` against columns filled by hand, and `ps_exact` by brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dra_center import api
from dra_core.errors import ConfigError
from support.network import by_site

SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated", "xconv": 1e-10}
SCORE |= {"independent_vars": "age lab stage", "class_vars": "stage"}
OWN = {"by_site": True, "one_round": True}
FILLED = {"missing_covariates": "indicator"}
COX = {"RunID": "m", "regr_type_cd": "cox", "dependent_vars": "day", "censoring_var": "event"}
COX |= {"independent_vars": "treated", "strata_vars": "dp_cd", "one_round": True, "ps_runid": "ps"}
OPEN = {"allow_expressions": True}


def people(n=900):
    """The third site lacks no value."""
    rng = np.random.RandomState(5)
    rows = pd.DataFrame({"dp_cd": np.repeat([1, 2, 3], n // 3), "age": rng.normal(60, 9, n)})
    rows["lab"], rows["stage"] = rng.normal(40, 5, n), rng.choice([1.0, 2, 3], n)
    rows["sex"] = rng.choice(["F", "M"], n)
    rows["treated"] = rng.binomial(1, 1 / (1 + np.exp(4.5 - 0.1 * rows["lab"])))
    rows["day"], rows["event"] = rng.exponential(np.exp(-rows["lab"] / 20)), rng.binomial(1, 0.6, n)
    for name in ("lab", "stage"):
        rows.loc[(rng.rand(n) < 0.2) & (rows["dp_cd"] < 3), name] = np.nan
    return rows


def rehearsed(rows, *runs, **keys):
    results = api.rehearse(by_site(rows), [run | keys for run in runs], policy=OPEN)
    assert all(each.ending == "converged" for each in results.values()), results
    return results


@pytest.mark.parametrize("secure_sums", [False, True])
@pytest.mark.parametrize(
    "keys", [OWN | {"ridge": 2}, OWN | {"lasso": 0.01}, {}, {"class_levels": {"stage": "1 2 3"}}]
)
def test_gaps_are_filled_as_by_hand(keys, secure_sums):
    rows, adults = people(), {"where": "age > 50"}
    kept = rows.query("age > 50")
    fill = kept.groupby("dp_cd")["lab"].transform("mean") if keys.get("by_site") else 7
    filled = kept.assign(gap=kept["lab"].isna() * 1, lab=kept["lab"].fillna(fill))
    plain = SCORE | keys | {"independent_vars": "age lab stage gap", "class_levels": None}
    expected = rehearsed(filled.fillna({"stage": 0}), plain, COX)["m"]
    results = rehearsed(rows, SCORE | keys | FILLED | adults, COX, secure_sums=secure_sums)
    found = results["m"]
    assert_allclose(
        found["p_est"][["Estimate", "StdErr"]], expected["p_est"][["Estimate", "StdErr"]], 1e-5
    )
    assert found["nobs"]["NObsUsed"].sum() == len(kept) and not results["ps"].warnings
    table, treated = found["table1"].query("Stage == 'before'"), kept.query("treated == 1")
    lab = table.query("Variable == 'lab'").iloc[0]
    assert lab["MeanTreated"] == pytest.approx(treated["lab"].mean())
    assert lab["NMissTreated"] == treated["lab"].isna().sum()
    shares = treated["stage"].value_counts(normalize=True).sort_index()
    assert_allclose(table.query("Variable == 'stage'")["MeanTreated"], shares)
    if not keys.get("by_site"):
        terms = results["ps"]["p_est"]
        assert terms["Variable"].tolist()[-1] == "lab_missing" and "age_missing" not in set(
            terms["Variable"]
        )
        assert "(missing)" in set(terms["ClassVal0"]) and "3" not in set(terms["ClassVal0"])


def greedy_pairs(rows, logit):
    """The closest pair first, among all pairs that agree."""
    caliper, alike = 0.2 * logit.std(), rows["sex"] + rows["stage"].astype(str)
    pairs = itertools.product(*(rows.index[rows["treated"] == arm] for arm in (1, 0)))
    near = sorted((abs(logit[t] - logit[u]), t, u) for t, u in pairs if alike[t] == alike[u])
    taken = {}
    for gap, t, u in near:
        if gap <= caliper and t not in taken and u not in taken:
            taken |= {t: t, u: t}
    return rows.loc[list(taken)].assign(pair=list(taken.values()))


def test_exact_matching_takes_the_closest_pairs_that_agree():
    rows = people(450).dropna()
    # With one covariate the logit is a multiple of it, and so is the caliper.
    matched = pd.concat(greedy_pairs(own, own["age"]) for _, own in rows.groupby("dp_cd"))
    plain = COX | {"ps_runid": None, "id_var": "pair"}
    expected = rehearsed(matched, plain)["m"]["p_est"]
    score = SCORE | OWN | {"independent_vars": "age", "class_vars": None}
    found = rehearsed(rows, score, COX | {"ps_match": 1, "ps_exact": "sex stage"})["m"]
    assert found["nobs"]["NObsUsed"].sum() == len(matched)
    assert_allclose(found["p_est"][["Estimate", "StdErr"]], expected[["Estimate", "StdErr"]], 1e-8)


@pytest.mark.parametrize(
    ("score", "outcome", "words"),
    [
        (FILLED | {"ridge": 1}, {}, "takes no ridge"),
        (OWN, FILLED, "does not apply to a cox run"),
        (OWN, {"ps_exact": "sex"}, "ps_exact needs ps_match"),
        (OWN, {"ps_match": 1, "ps_exact": "treated"}, "nobody could match"),
    ],
)
def test_keys_that_conflict_are_refused(score, outcome, words):
    with pytest.raises(ConfigError, match=words):
        rehearsed(people(), SCORE | score, COX | outcome)

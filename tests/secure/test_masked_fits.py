"""A masked run gives what the clear one does, and lets small sites take part."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dra_center import api
from dra_core.errors import ConfigError
from support.cases import COX, LINEAR, LOGISTIC
from support.network import NO_GUARDS, by_site, fit
from support.studies import POISSON, study_rows
from support.tables import TABLE_CASES, table_rows

MASKED = {"secure_sums": True}
REGION = {"class_vars": "region", "class_levels": {"region": "north south east west moon"}}
WIDE = REGION | {"independent_vars": "treated age dose region", "xconv": 1e-10}
WITHIN = COX | {"strata_vars": "dp_cd", "ties": "efron"}
CRUDE = WITHIN | {"independent_vars": "treated", "one_round": True}
SCORES = LOGISTIC | REGION | {"independent_vars": "age region"}
RUNS = {
    "own": SCORES | {"by_site": True, "one_round": True},
    "pooled": SCORES,
    "matched": CRUDE | {"ps_runid": "own", "ps_match": 2, "subgroups": {"sex": "F M"}},
    "weighted": TABLE_CASES["competing"]
    | {"ps_runid": "pooled", "ph_test": "identity", "describe_vars": "lab one"},
    "clusters": TABLE_CASES["clusters"],
    "cox": WITHIN | WIDE | {"id_var": "patient", "Weight": "w", "ph_test": "log"},
    "shaped": WITHIN
    | WIDE
    | {"splines": {"age": "55 65 80"}, "interactions": "treated*region dose*region treated*dose"},
    "logistic": LOGISTIC | {"independent_vars": "age one dose", "Freq": "n", "xconv": 1e-10},
    "noint": LOGISTIC | {"independent_vars": "age dose", "NOINT": True, "xconv": 1e-10},
    "poisson": POISSON | WIDE | {"offset_var": "log_time", "subgroups": {"sex": "F M"}},
    "linear": LINEAR | WIDE | {"independent_vars": "age lab one twice region", "Weight": "w"},
}
_OF_THE_ROUNDS = ("convrg_status", "modelinfo", "iter_parms_hist", "nobs", "left_out", "cens_sum")
_OF_THE_SITES = ("diagnostics",)


def test_every_table_is_the_clear_ones():
    rows = study_rows().assign(one=0.3, twice=lambda all: 2 * all["age"])
    sites = by_site(rows.join(table_rows()[["status", "lab"]]))
    policy = NO_GUARDS | {"allow_expressions": True}
    clear, masked = (
        api.rehearse(sites, [r | keys | {"RunID": n} for n, r in RUNS.items()], policy=policy)
        for keys in ({}, MASKED)
    )
    for name, result in masked.items():
        assert result.ending == "converged", result.reason
        assert result.rounds <= clear[name].rounds + 1
        assert result["nobs"]["NObsUsed"].item() == clear[name]["nobs"]["NObsUsed"].sum()
        assert not {"ps_fit", "ps_dist", "site_est", "meta", "baseln_hazard"} & set(result)
        for title, table in result.items():
            assert "dp_cd" not in table or table["dp_cd"].isna().all()
            if title not in _OF_THE_ROUNDS + _OF_THE_SITES:
                expected = clear[name][title].head(len(table))
                close = {"rtol": 1e-9, "atol": 1e-9, "check_dtype": False}
                pd.testing.assert_frame_equal(table, expected, obj=f"{name} {title}", **close)
    assert {"table1", "rates", "risk", "km", "attrition", "balance"} <= set(masked["weighted"])


def scarce(events_at_each_site=2):
    rows = study_rows()
    place = rows[rows["event"] == 1].groupby("dp_cd").cumcount()
    return rows.assign(event=rows.index.isin(place.index[place < events_at_each_site]) * 1)


def test_sites_with_two_events_take_part_under_the_default_policy():
    assert "refused by min_count_per_term" in fit(scarce(), CRUDE, {}).reason
    masked = fit(scarce(), CRUDE | MASKED, {})
    assert masked.rounds == 2
    assert_allclose(masked["p_est"]["Estimate"], fit(scarce(), CRUDE)["p_est"]["Estimate"], 1e-9)
    assert fit(study_rows(), CRUDE | MASKED, {}).rounds == 1


def test_the_guards_judge_the_networks_counts():
    rows = study_rows()
    firsts = rows.groupby("dp_cd").head(1).index
    rows = rows.assign(three=rows.index.isin(firsts) * 1, two=rows.index.isin(firsts[:2]) * 1)
    rows = rows.assign(coded=rows["two"] + 1, kind=np.where(rows["two"], "odd", "usual"))
    kind = {"class_vars": "kind", "class_levels": {"kind": "odd usual"}}
    described = {"exposure_var": "treated", "describe_vars": "age three"}
    runs = [
        LINEAR | {"independent_vars": "three"},
        *(LINEAR | {"independent_vars": name} for name in ("two", "coded")),
        LINEAR | {"independent_vars": "kind"} | kind,
        LINEAR | {"independent_vars": "treated", "subgroups": {"two": "0 1"}} | described,
    ]
    passing, *refused, partly = api.rehearse(by_site(rows), [r | MASKED for r in runs]).values()
    assert passing.ending == "converged" and passing.rounds == 3
    for result in refused:
        assert "the network: refused by min_count_per_term" in result.reason
    assert partly["subgroups"]["Estimate"].isna().all()  # the one would give the other's two
    assert partly["table1"]["MeanTreated"].notna().tolist() == [True, False]


def test_a_site_with_no_rows_adds_nothing_unless_another_run_has_them():
    rows = study_rows().assign(age=lambda all: all["age"].mask(all["dp_cd"] == 2))
    run = WITHIN | WIDE
    assert_allclose(fit(rows, run | MASKED, {})["cov_est"].age, fit(rows, run)["cov_est"].age, 1e-8)
    runs = [LINEAR | MASKED | {"independent_vars": terms} for terms in ("dose", "dose age")]
    whole, without = api.rehearse(by_site(rows), runs, policy={"min_count_dropped": 0}).values()
    totals = [each["nobs"]["NObsUsed"] * each["modelfit"]["Value"][1] for each in (whole, without)]
    assert_allclose(totals[0] - totals[1], rows.query("dp_cd == 2")["score"].sum())
    for order in (runs, runs[::-1]):
        first, second = api.rehearse(by_site(rows), order).values()
        assert first.tables and "site 2: refused by secure_sums" in second.reason


def exact_least_squares(X, y):
    rows = [[*map(Fraction, row), Fraction(value)] for row, value in zip(X, y, strict=True)]
    table = np.array(rows).T[:-1] @ np.array(rows)
    for at in range(len(table)):
        table[at] /= table[at, at]
        for other in set(range(len(table))) - {at}:
            table[other] -= table[other, at] * table[at]
    return table[:, -1].astype(float)


@pytest.mark.parametrize("offset", [0, 1e9])
def test_an_ill_conditioned_fit_keeps_its_digits(offset):
    """Wampler's fifth-degree polynomial, with a column far from 0."""
    x = np.arange(21.0)
    columns = {f"x{power}": x**power for power in range(1, 6)} | {"x1": x + offset}
    y = 1 + sum(x**power for power in range(1, 6)) + (-1) ** x * 700
    rows = pd.DataFrame(columns | {"y": y, "dp_cd": x.astype(int) % 3 + 1})
    run = LINEAR | MASKED | {"dependent_vars": "y", "independent_vars": list(columns)}
    expected = exact_least_squares(np.column_stack([np.ones(21), *columns.values()]), y)
    tolerance = 1e-4 if offset else 1e-9  # a mean near 1e9 is known to 1e-7
    assert_allclose(fit(rows, run)["p_est"]["Estimate"], expected, tolerance)


@pytest.mark.parametrize(("unit", "words"), [(1e-14, "too small to mask"), (1e20, "too large")])
def test_a_number_that_does_not_fit_the_ring_is_an_error(unit, words):
    rows = study_rows().assign(age=lambda all: all["age"] * unit)
    assert words in fit(rows, LINEAR | MASKED | {"independent_vars": "age"}).reason


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"independent_vars": "age dp_cd"}, "only in strata_vars"),
        ({"where": "dp_cd = 1"}, "only in strata_vars"),
        ({"derive": {"x": "age * (DP_CD = 2)"}, "independent_vars": "x"}, "only in strata_vars"),
        ({"subgroups": {"dp_cd": 1}}, "only in strata_vars"),
        ({"strata_vars": "sex"}, "Add dp_cd to strata_vars"),
        ({"km_var": "treated"}, "km_unit"),
        ({"dp_cd_list": "1 2"}, "hold for the whole request"),
    ],
)
def test_what_would_set_a_site_apart_is_refused_at_check(keys, words):
    with pytest.raises(ConfigError, match=words):
        fit(study_rows(), WITHIN | MASKED | keys)


def test_a_site_says_how_many_others_it_needs_and_whether_it_must_be_masked():
    two = study_rows().query("dp_cd < 3")
    assert "refused by min_sites" in fit(two, CRUDE | MASKED, {}).reason
    assert fit(two, CRUDE | MASKED, {"min_sites": 2}).ending == "converged"
    strict = {"require_secure_sums": True}
    assert "refused by require_secure_sums" in fit(study_rows(), CRUDE, strict).reason
    assert fit(study_rows(), CRUDE | MASKED, strict).ending == "converged"

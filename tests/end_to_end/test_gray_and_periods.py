"""Subdistribution hazards and hazard ratios by period, against tests/reference/gray_answers.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dra_center import api
from dra_core.errors import ConfigError
from support.network import by_site
from support.plans import fit_plan
from support.site_run import plan_of

REFERENCE = Path(__file__).parents[1] / "reference"
ROWS = pd.read_csv(REFERENCE / "gray_rows.csv")
ANSWERS = json.loads((REFERENCE / "gray_answers.json").read_text())
COX = {"regr_type_cd": "cox", "dependent_vars": "day", "censoring_var": "status", "ties": "efron"}
COX |= {"competing_lev": 2, "strata_vars": "dp_cd", "independent_vars": "treated", "xconv": 1e-10}
ONCE = COX | {"one_round": True}
GRAY = {"fine_gray": True}
OPEN = {"allow_expressions": True}


def assert_as_r(table, name):
    for column, expected in ANSWERS[name].items():
        assert_allclose(table[column], expected, rtol=1e-6)


def rehearsed(*runs, rows=ROWS, policy=OPEN):
    return list(api.rehearse(by_site(rows), list(runs), policy=policy).values())[-1]


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("profile", ONCE),
        ("profile", COX),
        ("breslow", ONCE | {"ties": "breslow"}),
        ("capped", ONCE | {"max_time": 20}),
        ("clustered", ONCE | {"id_var": "clinic", "Weight": "w"}),
        (
            "adjusted",
            COX | {"independent_vars": "treated age", "strata_vars": "dp_cd sex", "Weight": "w"},
        ),
    ],
)
def test_fine_gray_agrees_with_r(name, keys):
    assert_as_r(rehearsed(keys | GRAY)["p_est"], name)


def test_freq_counts_in_the_censoring_curve_as_repeated_rows_do():
    rows = ROWS.assign(n=1 + ROWS["id"] % 3)
    counted = fit_plan(rows, ONCE | GRAY, Freq="n")["p_est"]
    repeated = fit_plan(rows.loc[rows.index.repeat(rows["n"])], ONCE | GRAY)["p_est"]
    assert_allclose(counted[["Estimate", "StdErr"]], repeated[["Estimate", "StdErr"]], rtol=1e-8)


def test_chunks_and_a_site_with_no_events_change_nothing():
    quiet = ROWS[:50].assign(dp_cd=4, status=2 * (ROWS["id"][:50] % 2))
    found = rehearsed(ONCE | GRAY, rows=pd.concat([ROWS, quiet]), policy={"memory_limit": "1MB"})
    assert_as_r(found["p_est"], "profile")


@pytest.mark.parametrize("secure_sums", [False, True])
def test_periods_agree_with_r(secure_sums):
    keys = {"periods": "5 15", "secure_sums": secure_sums}
    adjusted = {
        "independent_vars": "age treated",
        "exposure_var": "treated",
        "Weight": "w",
        "robust": True,
    }
    found = rehearsed(COX | keys | adjusted)["periods"]
    assert_as_r(found, "periods")
    events = np.histogram(ROWS.query("status == 1")["day"], [0.5, 5.5, 15.5, np.inf])[0]
    assert found["Events"].tolist() == events.tolist()
    gray = rehearsed(ONCE | keys | GRAY)
    assert_as_r(gray["periods"], "gray_periods")
    assert gray.rounds == 1


def test_under_masks_the_other_periods_go_on_once_one_has_ended():
    keys = {"periods": "5 15 1000", "secure_sums": True, "independent_vars": "treated age"}
    keys |= {"Weight": "w", "robust": True}
    found = rehearsed(COX | keys, policy=OPEN | {"min_cell_size": 5})["periods"]
    assert_as_r(found[:3], "periods")
    assert np.isnan(found["Estimate"][3])


def test_periods_of_start_stop_rows_are_those_of_whole_ones():
    early = ROWS.query("day > 8").assign(start=0, day=8, status=0)
    rows = pd.concat([early, ROWS.assign(start=np.where(ROWS["day"] > 8, 8, 0))])
    keys = {"periods": "5 15", "entry_var": "start", "id_var": "id", "Weight": "w"}
    assert_as_r(
        rehearsed(COX | keys | {"independent_vars": "treated age"}, rows=rows)["periods"], "periods"
    )


def test_a_period_with_few_events_is_withheld_and_so_is_its_complement():
    late = ROWS.query("status == 1 and dp_cd == 1")["day"].nlargest(3).iloc[-1]
    notes = rehearsed(ONCE | {"periods": [5, int(late)]})["periods"]["Note"]
    assert "min_count_per_term" in notes[2] and sum("run less its periods" in n for n in notes) == 1


def test_periods_need_the_sites_consent():
    assert "allow_expressions" in rehearsed(ONCE | {"periods": 5}, policy={}).reason


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (GRAY | {"competing_lev": None}, "Add competing_lev"),
        (GRAY | {"strata_vars": "sex"}, "Add dp_cd to strata_vars"),
        (GRAY | {"entry_var": "start"}, "Remove entry_var"),
        (GRAY | {"robust": False}, "conflicts with fine_gray"),
        ({"periods": "15 5"}, "from the earliest to the latest"),
        ({"periods": "5", "time_unit": 7}, "multiples of time_unit"),
    ],
)
def test_keys_that_conflict_are_refused(keys, words):
    with pytest.raises(ConfigError, match=words):
        plan_of(COX | keys)

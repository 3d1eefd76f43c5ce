"""Treated against untreated, however the groups are coded and whatever the model calls them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dra_core.errors import ConfigError
from support.studies import ONE_ROUND, SCORES, WITHIN, fit_all, study_rows

ROWS = study_rows()
SCORE = SCORES["own"]
WEIGHTED = WITHIN | {"ps_runid": "ps", "subgroups": {"sex": "F M"}}
COLUMNS = ["Estimate", "StdErr"]


@pytest.fixture(scope="module")
def plain():
    return fit_all(ROWS, {"ps": SCORE, "m": WEIGHTED})["m"]


@pytest.mark.parametrize(
    ("treated", "untreated", "keys", "sign"),
    [
        (1, 2, {}, -1),
        (0, 1, {"one_round": True}, -1),
        (30, 10, {}, 20),
        (1, 0, {"class_vars": "treated"}, -1),
        ("new", "control", {"class_vars": "treated"}, -1),
        ("new", "control", {"class_vars": "treated", "class_ref": {"treated": "control"}}, 1),
    ],
)
def test_recoding_the_groups_turns_only_p_est(plain, treated, untreated, keys, sign):
    rows = ROWS.assign(treated=ROWS["treated"].map({1: treated, 0: untreated}))
    found = fit_all(rows, {"ps": SCORE | {"event_lev": treated}, "m": WEIGHTED | keys})["m"]
    assert_allclose(found["effect"][COLUMNS], plain["p_est"][COLUMNS], rtol=1e-6)
    assert_allclose(found["effect"]["Sign"], sign)
    assert_allclose(found["p_est"]["Estimate"] * sign, plain["p_est"]["Estimate"], rtol=1e-6)
    assert_allclose(found["subgroups"][COLUMNS], plain["subgroups"][COLUMNS], rtol=1e-6)
    assert_allclose(found["rates"]["Rate"], plain["rates"]["Rate"], rtol=1e-9)


@pytest.mark.parametrize("keys", [{"subgroups": {"sex": "F M"}}, {"ridge": 5}])
def test_a_key_that_needs_the_exposures_term_asks_for_it(keys):
    rows = ROWS.assign(drug=ROWS["treated"])
    run = WITHIN | keys | {"ps_runid": "own", "independent_vars": "age drug"}
    with pytest.raises(ConfigError, match="which term is the exposure"):
        fit_all(rows, {"m": run})
    named = fit_all(rows, {"m": run | {"exposure_var": "drug"}})["m"]
    assert_allclose(named["effect"]["Estimate"], named["p_est"]["Estimate"][1])


def test_no_other_term_is_taken_for_the_exposure():
    runs = {
        "absent": WITHIN | {"ps_runid": "own", "independent_vars": "age dose"},
        "none": WITHIN | {"independent_vars": "dose age", "subgroups": {"sex": "F M"}},
    }
    found = fit_all(ROWS, runs)
    assert "effect" not in found["absent"] and "exposure_var" in str(found["absent"].warnings)
    assert found["none"]["subgroups"]["Parameter"].tolist() == ["dose", "dose"]


def test_a_level_without_an_estimate_is_named_as_missing_from_the_interaction():
    rows = ROWS.assign(
        event=ROWS["event"].mask((ROWS["region"] == "east") & (ROWS["treated"] == 1), 0)
    )
    table = fit_all(rows, {"m": ONE_ROUND | {"subgroups": {"region": "east north south"}}})["m"][
        "subgroups"
    ]
    assert np.isnan(table["Estimate"][0]) and table["Note"][0] == "infinite"
    assert table["Note"][1:].str.contains("ProbInteraction lacks a level").all()

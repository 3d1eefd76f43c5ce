"""The keys of code sets and of raw tables: what they mean, and the mixes that are refused."""

from pathlib import Path

import pandas as pd
import pytest

from dra_center.api import rehearse
from dra_core.errors import ConfigError
from dra_core.spec.request import parse_request
from support.lives import ON_TREATMENT, OPEN, SETS, USERS

SCORE = USERS | {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated"}
SCORE |= {"independent_vars": "age"}
PREPARED = {"RunID": "m", "regr_type_cd": "cox", "dependent_vars": "t", "independent_vars": "x"}
PREPARED |= {"records_in": "claims", "person_var": "id", "code_var": "code", "day_var": "day"}
PREPARED |= {"reg_ds_in": "rows", "strata_vars": "dp_cd", "one_round": True}


def request(*runs, **top):
    return parse_request({"request_id": "r", "dp_cd_list": 1, "runs": list(runs)} | top, Path("r"))


def with_sets(**sets):
    return {"code_sets": SETS | sets}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"washout": None}, '"washout" is missing'),
        ({"untreated_codes": None}, '"untreated_codes" is missing'),
        ({"treated_codes": None}, '"treated_codes" is missing'),
        ({"reg_ds_in": "cohort"}, "reg_ds_in is for a prepared file"),
        ({"Freq": "age"}, "Freq is for a prepared file"),
        ({"outcome_codes": "Bleed"}, '"Bleed", which is no name in code_sets'),
        ({"outcome_codes": "DX10:K92+"}, "no code of a site's own tables"),
        ({"dependent_vars": "days_treatd"}, 'Did you mean "days_treated"'),
        ({"where": "_passed = 0"}, 'and no "_passed"'),
        ({"derive": {"age": "1"}}, "keeps for itself"),
        ({"untreated_codes": "RXND:1101"}, 'both take in "RXND:1101"'),
        ({"negative_controls": "DX:2100"}, "which overlaps"),
        (with_sets(bleed="other", other="bleed"), "within itself"),
        (with_sets(bleed={"codes": "PX:1", "setting": "principal"}), "only DX codes have"),
        (with_sets(bleed={"codes": "DX:1", "setting": "home"}), "'inpatient' or 'principal'"),
        (with_sets(bleed="DX:*1"), "a pattern is a code"),
        ({"competing_lev": 2, "competing_codes": "DEATH"}, "conflicts with censoring_lev"),
    ],
)
def test_what_cannot_be_right_is_refused(keys, words):
    with pytest.raises(ConfigError, match=words):
        request(ON_TREATMENT | keys)


@pytest.mark.parametrize("keys", [{"washout": 30}, with_sets(new_drug="RX:1101")])
def test_a_run_has_the_people_of_its_score(keys):
    with pytest.raises(ConfigError, match="propensity run ps"):
        request(SCORE, ON_TREATMENT | keys | {"ps_runid": "ps"})


def test_a_run_carries_only_the_sets_that_it_names():
    def digest(**sets):
        return request(ON_TREATMENT | with_sets(**sets)).runs[0].digest()

    assert digest() == digest(rival="DX:9") != digest(bleed="DX:2100+ DX10:k21*")


def test_under_blind_a_set_cannot_bring_the_outcome_in_as_a_control():
    other = ON_TREATMENT | {"RunID": "other", "outcome_codes": "rival", "negative_controls": "part"}
    with pytest.raises(ConfigError, match='"part", which overlaps the outcome of run m'):
        request(ON_TREATMENT, other | with_sets(part="DX10:K2101"), blind=True)


def test_defaults_reach_only_the_runs_of_their_kind():
    prepared = PREPARED | {"outcome_codes": "bleed"}
    raw = {key: value for key, value in ON_TREATMENT.items() if key not in USERS}
    first, second = request(raw | {"RunID": "raw"}, prepared, **USERS).runs
    assert first.plan.rows.cohort and not second.plan.rows.cohort
    with pytest.raises(ConfigError, match="a setting is known only"):
        request(prepared | with_sets(bleed={"codes": "K92*", "setting": "inpatient"}))


def test_sets_and_competing_codes_on_prepared_files():
    """Each person has the outcome A on one day, and the competing B on another."""
    days = [(5, 5), (6, 4), (7, 0), (8, -3), (99, 10), (99, 11), (3, 9), (0, 2)]
    rows = pd.DataFrame({"id": range(len(days)), "x": [0, 1] * 4, "t": 10})
    records = pd.DataFrame(
        {"id": at, "code": code, "day": day}
        for at, pair in enumerate(days)
        for code, day in zip((f"A{at % 2}", "B+"), pair, strict=True)
    )
    run = PREPARED | {"outcome_codes": "a", "competing_codes": "B+", "km_var": "x"}
    run |= {
        "code_sets": {"a": "A0 more", "more": "A1* absent"},
        "one_round": False,
        "exposure_var": "x",
    }
    result = rehearse([rows], run, policy=OPEN, records=[records])["m"]
    rates = result["rates"].query("dp_cd.isna()")
    assert (rates["NEvents"].sum(), rates["PersonTime"].sum()) == (4, 5 + 4 + 7 + 8 + 10 + 10 + 3)
    assert not any("absent" in warning for warning in result.warnings)

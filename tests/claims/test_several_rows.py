"""People who have several rows, where only person_var says so."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dra_center import api
from support.network import Network, assert_ends, assert_same_tables

LAYOUT = {"records_in": "claims", "person_var": "id", "code_var": "code", "day_var": "day"}
PLAIN = {"RunID": "m", "regr_type_cd": "cox", "dependent_vars": "days", "strata_vars": "dp_cd"}
PLAIN |= {"independent_vars": "treated", "exposure_var": "treated"}
COX = PLAIN | LAYOUT | {"outcome_codes": "K92"}
SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated", "by_site": True}
SCORE |= {"independent_vars": "age", "one_round": True}
CURVES = {"km_var": "treated", "km_unit": 100, "risk_times": 200}
POLICY = {"allow_expressions": True}


def site(seed, n=300):
    """The people, with their outcome as columns too, and their records."""
    draw, ids = np.random.default_rng(seed), np.arange(n)
    bleed, other = np.ceil(draw.exponential(500, (2, n)))
    people = pd.DataFrame({"id": ids, "treated": ids % 2, "age": draw.integers(40, 85, n)})
    people = people.assign(days=300, until=np.minimum(bleed, 300), event=(bleed <= 300) * 1)
    records = {"id": [*ids, *ids], "code": ["K92"] * n + ["NC"] * n, "day": [*bleed, *other]}
    return people, pd.DataFrame(records)


PEOPLE, RECORDS = zip(*map(site, range(3)), strict=True)


def fitted(people, run):
    runs = [SCORE, run] if "ps_runid" in run else [run]
    found = api.rehearse(list(people), runs, records=RECORDS, policy=POLICY)["m"]
    assert found.ending == "converged", found.reason
    return found


def test_every_row_twice_gives_the_robust_error_of_the_rows_once():
    twice = fitted([pd.concat([rows, rows]) for rows in PEOPLE], COX | {"one_round": True})
    once = fitted(PEOPLE, COX | {"robust": True})
    assert_allclose(twice["p_est"]["StdErr"], once["p_est"]["StdErr"], 1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        CURVES | {"independent_vars": "treated age"},
        {"one_round": True, "Weight": "age", "negative_controls": "NC"},
        {"secure_sums": True},
    ],
)
def test_repeats_at_one_site_give_what_id_var_gives(keys):
    people = [pd.concat([PEOPLE[0], PEOPLE[0][:150]]), *PEOPLE[1:]]
    found, named = (fitted(people, COX | keys | more) for more in ({}, {"id_var": "id"}))
    for name in {"p_est", "risk", "rates", "controls"}.intersection(named):
        pd.testing.assert_frame_equal(found[name], named[name], rtol=1e-6)


def test_curves_take_a_second_round_for_their_errors_if_they_must():
    people, run = [pd.concat([rows, rows]) for rows in PEOPLE], COX | CURVES
    found, named = (fitted(people, run | more) for more in ({"one_round": True}, {"id_var": "id"}))
    pd.testing.assert_frame_equal(found["risk"], named["risk"], rtol=1e-6)


@pytest.mark.parametrize(
    "keys", [{}, CURVES | {"one_round": True}, {"secure_sums": True, "site_results": True}]
)
def test_with_one_row_each_person_var_changes_nothing(keys):
    people = [rows.assign(days=rows["until"]) for rows in PEOPLE]
    run = PLAIN | keys | {"censoring_var": "event"}
    assert_same_tables(fitted(people, run | LAYOUT), fitted(people, run), 1e-9)


def test_errors_that_cannot_be_clustered_draw_a_warning():
    run = COX | {"ps_runid": "ps", "ps_match": 1, "one_round": True}
    found = fitted([pd.concat([rows, rows[:9]]) for rows in PEOPLE], run)
    assert any("take those for different people" in text for text in found.warnings)


def test_start_stop_rows_end_at_the_record_and_draw_no_warning():
    spans = pd.DataFrame({"start": [0, 100, 200], "days": [100, 200, 300]})
    cut = [rows.drop(columns="days").merge(spans, how="cross") for rows in PEOPLE]
    found = fitted(cut, COX | {"entry_var": "start"})
    whole = fitted(PEOPLE, COX | {"robust": True})
    assert not found.warnings
    pd.testing.assert_frame_equal(found["p_est"], whole["p_est"], rtol=1e-6)
    assert_allclose(found["rates"]["N"], whole["rates"]["N"])
    cut[0].loc[cut[0].query("event == 0").index[0], "start"] = 100
    (warning,) = fitted(cut, COX | {"entry_var": "start"}).warnings
    assert "1 for entry not before time" in warning


@pytest.mark.parametrize(
    ("copies", "keys", "unit", "errors"),
    [
        (1, {}, "People", "were model-based"),
        (2, {}, "Rows", "clustered by id"),
        (2, {"id_var": "id"}, "Rows", "clustered by id"),
    ],
)
def test_the_report_says_what_it_counts(tmp_path, copies, keys, unit, errors):
    run = COX | keys | {"one_round": True}
    net = Network(tmp_path, pd.concat([PEOPLE[0]] * copies), [run], policy=POLICY)
    RECORDS[0].to_parquet(net.data(1) / "claims.parquet", index=False)
    assert_ends(net.rehearse(), 0)
    assert_ends(net.center("report"), 0)
    page = next(net.exchange.parent.rglob("report.html")).read_text(encoding="utf-8")
    assert f"{unit} and events are those in the fit" in page and errors in page
    assert (">People<" in page) == (unit == "People")

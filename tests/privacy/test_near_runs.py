"""What an analyst gets for a run that is near another."""

import numpy as np
import pandas as pd
import pytest

from dra_center import api
from support.network import assert_ends, by_site
from support.people import (
    COX,
    CRUDE,
    LOGISTIC,
    OFF,
    ON,
    OWN,
    POOLED,
    TRAITS,
    described,
    people,
)

ROWS = people()
LESS = {"RunID": "less", "where": "not first"}
CURVES = {"km_var": "treated", "km_unit": 50, "risk_times": 300, "ph_test": "log"}


@pytest.mark.parametrize("secure_sums", [False, True])
def test_a_run_one_person_from_another_keeps_its_estimate_counts_and_tables(secure_sums):
    run = CRUDE | CURVES | {"ps_runid": "ps"}
    runs = [each | {"secure_sums": secure_sums} for each in (OWN, run, run | LESS)]
    exact, near = (api.rehearse(by_site(people(3)), runs, policy=p)["less"] for p in (OFF, ON))
    pd.testing.assert_frame_equal(near["p_est"], exact["p_est"], rtol=1e-9)
    pd.testing.assert_frame_equal(near["rates"][["N", "NEvents"]], exact["rates"][["N", "NEvents"]])
    assert exact.tables.keys() - near.tables.keys() <= {"ph_test"}
    assert np.allclose(near["table1"]["SMD"], exact["table1"]["SMD"], atol=0.03)
    assert np.allclose(near["risk"]["Risk"], exact["risk"]["Risk"], atol=0.002)
    assert {"Table 1 and balance", "Person-time"} <= set(near["held_back"]["What"])
    assert "held_back" not in exact.tables


def test_a_description_that_is_near_nothing_is_exact():
    runs = [CRUDE, CRUDE | {"RunID": "old", "where": "age > 60"}]
    found = described(api.rehearse([ROWS], runs, policy=ON)["old"])
    assert found == pytest.approx(ROWS.query("age > 60 and treated == 0")[TRAITS].sum().tolist())


def test_asking_again_gives_nothing_to_average(network):
    net = network(ROWS, [CRUDE, CRUDE | LESS], policy=ON)
    answers = set()
    for number in range(3):
        assert_ends(net.renew(f"request{number}").rehearse(), 0)
        answers.add(tuple(described(net.results()["less"])))
    assert len(answers) == 1


def test_a_refusal_is_foreseen_names_the_other_run_and_its_remedies_work(network):
    net = network(ROWS, [COX], policy=ON)
    assert_ends(net.rehearse(), 0)
    net.renew("later", runs=[COX | LESS])
    said = "with those of run m of request req"
    assert_ends(net.site(1, "check", net.request), 1, said)
    assert_ends(net.site(1, "approve", net.request, "--yes"), 0, "min_count_dropped: REFUSED")
    assert_ends(net.rehearse(), 1, said)
    remedies = [OWN, CRUDE | LESS | {"ps_runid": "ps"}, COX | {"where": "not first and age > 42"}]
    assert_ends(net.renew("mended", runs=remedies).rehearse(), 0)


def test_a_group_with_a_few_events_can_still_be_weighted_by_a_sites_own_score(network):
    rows = ROWS.assign(event=ROWS["event"] * ((ROWS["treated"] == 0) | (ROWS.index < 25)))
    assert 0 < rows.query("treated == 1")["event"].sum() < 6
    run = CRUDE | {"ps_runid": "ps"}
    net = network(rows, [POOLED, run], policy=ON)
    assert_ends(net.rehearse(), 1, "Give the score by_site and one_round")
    assert_ends(net.renew("mended", runs=[OWN, run]).rehearse(), 0)


def test_a_score_that_stays_counts_as_known_once_the_sites_own_fit_has_left(network):
    rows = ROWS.assign(event=ROWS["event"] * ((ROWS["treated"] == 0) | (ROWS.index < 25)))
    net = network(rows, [POOLED], policy=ON)
    assert_ends(net.rehearse(), 0)
    net.renew("later", runs=[OWN, CRUDE | {"ps_runid": "ps"}])
    assert_ends(net.rehearse(), 1, "their weights would name them")


def test_without_a_sandwich_the_fit_stands_unless_it_is_robust():
    rows = ROWS.assign(
        rare=ROWS["event"].eq(0) & (ROWS.index < 60) | (ROWS.index == ROWS["event"].idxmax())
    )
    run = LOGISTIC | {"independent_vars": "age rare"}
    plain, robust = api.rehearse([rows], [run, run | {"RunID": "r", "robust": True}]).values()
    assert plain["p_est"]["HCStdErr"].isna().all() and "HCStdErr" in plain["p_est"]["Note"][0]
    assert "whom robust errors would show" in robust.reason


def test_under_masks_the_other_sites_people_hide_a_sites_few():
    rows = people(3).assign(first=lambda rows: (rows.index % 100 == 0) * 1)
    rows["event"] *= 1 - rows["first"]
    for secure_sums in (False, True):
        runs = [run | {"secure_sums": secure_sums} for run in (COX, COX | LESS)]
        assert bool(api.rehearse(by_site(rows), runs, policy=ON)["less"].tables) == secure_sums


def test_a_score_that_has_weighted_a_few_events_is_not_fitted_in_the_clear_later(network):
    rows = ROWS.assign(event=ROWS["event"] * ((ROWS["treated"] == 0) | (ROWS.index < 25)))
    net = network(rows, [OWN, CRUDE | {"ps_runid": "ps"}], policy=ON)
    assert_ends(net.rehearse(), 0)
    assert_ends(net.renew("later", runs=[POOLED]).rehearse(), 1, "whom this fit would name")


@pytest.mark.parametrize("secure_sums", [False, True])
def test_a_skewed_column_passes_and_a_far_value_does_once_it_is_capped(secure_sums):
    rows = people(3)
    rows["cost"] = np.random.default_rng(1).lognormal(8, 1, len(rows))
    rows["coded"] = rows["cost"].mask(rows["first"] == 1, 1e8)
    run = COX | {"derive": {"capped": "min(coded, 20000)"}, "secure_sums": secure_sums}
    for name, passes in {"cost": True, "coded": False, "capped": True}.items():
        found = api.rehearse(by_site(rows), run | {"independent_vars": name}, policy=ON)["m"]
        assert bool(found.tables) == passes and ("so far out" in found.reason) != passes


@pytest.mark.parametrize("secure_sums", [False, True])
@pytest.mark.parametrize(
    "change", [LESS, {"RunID": "less", "ps_trim": 0.05}], ids=["where", "trim"]
)
def test_under_min_cell_size_it_keeps_its_rates_and_its_weights_add_up(change, secure_sums):
    """Only the first site leaves people out."""
    rows = people(3, 1000)
    rows.loc[0, "lab"] = 5
    run = CRUDE | {"ps_runid": "ps", "ps_weight": "overlap", "describe_vars": "age"}
    runs = [each | {"secure_sums": secure_sums} for each in (OWN, run, run | change)]
    policies = (OFF, ON | {"min_cell_size": 11})
    exact, near = (api.rehearse(by_site(rows), runs, policy=p)["less"] for p in policies)
    assert "Counts, rates and curves" in set(near["held_back"]["What"])
    for table, column in (("weight_sum", "EffectiveN"), ("rates", "Rate")):
        found, right = (each[table][column][:2] for each in (near, exact))
        assert np.allclose(found, right, rtol=0.05)


@pytest.mark.parametrize("secure_sums", [False, True])
def test_under_min_cell_size_two_attritions_do_not_differ_by_a_few(secure_sums):
    run = CRUDE | {"where": "age > 45", "secure_sums": secure_sums}
    runs = [run, run | {"RunID": "less", "where": "age > 45 and not first"}]
    rows = people(3).assign(age=lambda rows: rows["age"].mask(rows["first"] == 1, 70))
    found = api.rehearse(by_site(rows), runs, policy=ON | {"min_cell_size": 11}).values()
    whole, less = (each["attrition"] for each in found)
    assert whole["N"].iloc[-1] - less["N"].iloc[-1] >= 11
    assert whole["Excluded"].sum() > 100 and less["Excluded"].sum() == 0


def start_stop(rows):
    """Each person's follow-up in two rows."""
    half = rows["day"] // 2
    return pd.concat([rows.assign(start=0, day=half, event=0), rows.assign(start=half)])


@pytest.mark.parametrize("secure_sums", [False, True])
@pytest.mark.parametrize(
    "keys",
    [
        {"Weight": "given"},
        {"ps_runid": "ps", "ps_weight": "stabilized", "ps_trim": 0.3},
        {"ps_runid": "ps", "ps_match": 1},
        {"entry_var": "start", "id_var": "id"},
    ],
    ids=["weight", "trim", "match", "start_stop"],
)
def test_the_subgroups_of_a_near_run_find_their_true_effects(keys, secure_sums):
    """The last site is small. The hazard doubles for the treated who smoke, and for no one else."""
    rows, rng = people(3, 2000)[:4200], np.random.default_rng(5)
    rows = rows.assign(id=rows.index, given=1 + rows.index % 3, event=1)
    rows["day"] = 2 + rng.exponential(500 / (1 + rows["treated"] * rows["smokes"])).round()
    rows.loc[rows.index % 5 == 0, "event"] = 0
    rows.loc[0, "lab"] = 0
    run = CRUDE | {"subgroups": {"smokes": "0 1"}} | keys
    runs = [*[OWN] * ("ps_runid" in keys), run, run | LESS]
    sites = by_site(start_stop(rows) if "entry_var" in keys else rows)
    less = api.rehearse(sites, [r | {"secure_sums": secure_sums} for r in runs], policy=ON)["less"]
    found = less["subgroups"]
    assert "Subgroups and periods" in set(less["held_back"]["What"])
    assert np.allclose(found["Estimate"], [0, np.log(2)], rtol=0, atol=0.15)

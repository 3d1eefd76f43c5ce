"""What exact results cannot hide. The privacy page states each of these, and no less."""

import itertools

import numpy as np
import pandas as pd
import pytest

from dra_center import api
from dra_core.maths.profile import WIDE
from dra_core.records import replies
from dra_site.masks.network_counts import OpenedNotes
from support.network import assert_ends, by_site
from support.people import COX, CRUDE, ON, TRAITS, described, is_sought, people

ROWS = people()
LESS = {"RunID": "less", "where": "not first"}


def test_the_same_people_under_another_name_are_not_compared(network):
    net = network(ROWS, [CRUDE, CRUDE | {"RunID": "less", "reg_ds_in": "copy"}], policy=ON)
    ROWS[1:].to_parquet(net.data(1) / "copy.parquet")
    assert_ends(net.rehearse(), 0)
    assert is_sought(np.subtract(*map(described, net.results().values())), ROWS)


def test_two_fits_of_the_exposure_show_one_persons_group_and_event():
    whole, less = api.rehearse([ROWS], [CRUDE, CRUDE | LESS], policy=ON).values()
    gap = (whole["rates"][["N", "NEvents"]] - less["rates"][["N", "NEvents"]])[:2]
    assert gap.to_numpy().tolist() == [[0, 0], [1, 0]]


def test_a_group_that_shares_a_value_shows_it():
    rows = ROWS.assign(smokes=ROWS["smokes"] | (1 - ROWS["treated"]))
    table = api.rehearse([rows], CRUDE)["m"]["table1"].set_index("Variable")
    assert table["MeanUntreated"]["smokes"] == 1


def test_who_knows_all_but_one_of_a_group_learns_the_last():
    known = ROWS[1:].query("treated == 0")[TRAITS].sum().to_numpy()
    assert is_sought(described(api.rehearse([ROWS], CRUDE)["m"]) - known, ROWS)


@pytest.mark.parametrize("day", [100, 350, 600])
def test_two_fits_of_the_exposure_show_roughly_one_persons_day(day):
    """One who is censored lowers the null likelihood by about the hazard up to their day."""
    rows = ROWS.assign(day=ROWS["day"].mask(ROWS["first"] == 1, day))
    fits = api.rehearse([rows], [CRUDE, CRUDE | LESS], policy=ON).values()
    whole, less = (each["modelfit"].set_index("Criterion").loc["-2 LOG L"] for each in fits)
    times = np.sort(rows.query("event == 1")["day"])
    hazard = np.cumsum([1 / (rows["day"] >= time).sum() for time in times])
    gap = (whole["WithoutCovariates"] - less["WithoutCovariates"]) / 2
    assert times[np.abs(hazard - gap).argmin()] == pytest.approx(day, abs=30)


def test_a_fit_of_few_events_shows_their_order(received):
    rows, true_order = ROWS.assign(event=0, treated=ROWS.index % 2), (0, 1, 0, 1)
    rows.loc[:3, ["event", "day"]] = np.c_[[1] * 4, [1, 2, 3, 4]]
    api.rehearse([rows], CRUDE)

    def gain(order):
        at_risk, total = [200, 200], 0
        for group in order:
            total += group * WIDE.beta - np.log(
                np.average(np.exp([0 * WIDE.beta, WIDE.beta]), 0, at_risk)
            )
            at_risk[group] -= 1
        return total

    sent = received[0][replies.Profile].gain
    orders = set(itertools.permutations(true_order))
    assert [each for each in orders if np.allclose(gain(each), sent, 0, 1e-8)] == [true_order]


def test_two_curves_cut_on_nearby_days_show_the_events_between():
    rows = ROWS.assign(day=ROWS["day"].where(ROWS["day"] != 301, 320))
    rows.loc[0, ["event", "day"]] = 1, 301
    runs = [
        CRUDE | {"RunID": f"to{day}", "km_var": "treated", "km_unit": day, "risk_times": day}
        for day in (300, 301)
    ]
    sooner, later = (
        each["km"].query("treated in [0, '0']") for each in api.rehearse([rows], runs).values()
    )
    assert later["Event"].sum() - sooner["Event"].sum() == 1


def test_a_refusal_hints_at_a_small_count():
    rows = ROWS.assign(rare=(ROWS.index < 2) * 1)
    (refused,) = api.rehearse([rows], COX | {"independent_vars": "age rare"}).values()
    assert 'a value of "rare" is held by fewer than 3 rows' in refused.reason


def test_the_other_sites_see_the_networks_small_counts(monkeypatch):
    seen, opening = {}, OpenedNotes.__init__

    def noting(notes, *arguments):
        opening(notes, *arguments)
        seen.update(notes.network.cells)

    monkeypatch.setattr(OpenedNotes, "__init__", noting)
    rows = people(3).assign(day=lambda rows: rows["day"].mask(rows["first"] == 1, 1))
    rows.loc[0, "event"] = 1
    keys = {"secure_sums": True, "km_var": "treated", "km_unit": 10, "risk_times": 20}
    api.rehearse(by_site(rows), CRUDE | keys | {"describe_vars": "first"})
    assert 1 in seen["/curves"] and any(1 in seen[name] for name in seen if "first" in name)


def test_sums_by_event_time_give_the_covariates_of_one_who_leaves_alone(received):
    rows = ROWS.assign(day=ROWS["day"].mask(ROWS["first"] == 1, 1))
    rows.loc[0, "event"] = 1
    rows.loc[1, ["day", "event"]] = 2, 1
    api.rehearse([rows], COX | {"strata_vars": ""}, policy={"allow_event_times": True})
    sums = next(p[replies.NullRiskSums] for p in received if replies.NullRiskSums in p).sums
    count, _, *centred = sums[:, 0] - sums[:, 1]
    assert count == 1 and is_sought(centred + rows[TRAITS].mean(), rows)


def test_the_others_together_can_open_a_sites_masked_totals():
    sites, run = by_site(people(3)), CRUDE | {"secure_sums": True}
    total = described(api.rehearse(sites, run)["m"])
    rows = people(3).query("treated == 0")
    others, own = (rows.query(which)[TRAITS].sum() for which in ("dp_cd > 1", "dp_cd == 1"))
    assert np.allclose(total - others, own)


def test_without_keys_a_reply_can_be_read_by_whoever_carries_it(network):
    net = network(ROWS, [CRUDE])
    net.round()
    (reply,) = net.outbox(1).glob("*.parquet")
    assert pd.read_parquet(reply)["RowCounts.people"].item() == len(ROWS)


def test_a_formula_that_caps_one_value_shows_it():
    rows = ROWS.assign(lab=ROWS["lab"].mask(ROWS["first"] == 1, 2.5))
    run = CRUDE | {"derive": {"capped": "min(lab, 1)"}, "describe_vars": "lab capped"}
    table = api.rehearse([rows], run, policy=ON)["m"]["table1"].set_index("Variable")
    totals = table["NUntreated"] * table["MeanUntreated"]
    assert 1 + totals["lab"] - totals["capped"] == pytest.approx(2.5)


def test_without_an_id_each_row_counts_as_a_person():
    rows = ROWS.loc[ROWS.index.repeat(12)]
    whole, less = api.rehearse([rows], [CRUDE, CRUDE | LESS], policy=ON).values()
    assert is_sought((described(whole) - described(less)) / 12, ROWS)

"""A masked study with formulas, found levels and the sites' results, under the default guards."""

import itertools

import numpy as np
import pandas as pd
import pytest

from support.carriers import PopMedNet, finish_over
from support.faults import Crash, failing_from
from support.keys import give_keys
from support.network import Network, assert_ends, assert_same_tables

SCORES = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated", "by_site": True}
SCORES |= {"independent_vars": "age ward", "class_vars": "ward", "ridge": 1, "one_round": True}
COX = {"RunID": "out", "regr_type_cd": "cox", "dependent_vars": "days", "censoring_var": "event"}
COX |= {"independent_vars": "treated", "strata_vars": "dp_cd", "one_round": True, "ps_runid": "ps"}
CURVES = {"km_var": "treated", "km_unit": 10, "risk_times": "50 90"}
KEYS = {"secure_sums": True, "site_results": True, "derive": {"days": "end_dt - index_dt"}}


def cohort():
    rng, sites = np.random.RandomState(4), np.repeat([1, 2, 3, 4], [300, 250, 200, 120])
    n = len(sites)
    ward = rng.choice(["east", "west", "north"], n, p=[0.5, 0.3, 0.2])
    ward[[3, 310, 800]] = "annex"
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.randint(0, 300, n), "D")
    columns = {"dp_cd": sites, "age": rng.normal(60, 10, n), "ward": ward, "index_dt": start}
    columns["end_dt"] = start + pd.to_timedelta(rng.randint(1, 120, n), "D")
    return pd.DataFrame(columns | {"treated": rng.randint(0, 2, n), "event": rng.randint(0, 2, n)})


def study(root, transfer="shared", **keys):
    return give_keys(Network(root, cohort(), [SCORES, COX | CURVES], transfer, **KEYS | keys))


def approved(net):
    for code in net.codes:
        assert_ends(net.site(code, "approve", net.request, "--yes"), 0)
    return net


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    net = approved(study(tmp_path_factory.mktemp("undisturbed")))
    net.finish()
    return net.results()


def assert_is_whole(net, expected):
    # Each site's key moves its sums by up to half their last place, which for a log-likelihood in
    # the thousands comes to a few times 1e-12.
    for run_id, result in expected.items():
        assert_same_tables(net.results()[run_id], result, 1e-9)
    assert net.results()["out"].rounds == 3
    for code in net.codes:  # an approval, and one reply to each round
        assert_ends(net.site(code, "show", "--ledger"), 0, "intact: 4 entries")


def test_by_hand_it_takes_three_rounds_and_no_edit_to_a_config(tmp_path):
    net, out = study(tmp_path, "manual", report=True), tmp_path / "round.zip"
    configs = [net.config(code).read_bytes() for code in net.codes]
    replies = [tmp_path / f"reply{code}.zip" for code in net.codes]
    assert_ends(net.center("step", out), 0, "Packed round 1")
    for code in net.codes:
        assert_ends(net.site(code, "approve", out, "--yes"), 0, "end_dt - index_dt")
    for _ in range(3):
        assert not net.has_ended
        for code, reply in zip(net.codes, replies, strict=True):
            assert_ends(net.site(code, "answer", out, reply), 0, "Packed the reply")
        assert_ends(net.center("step", out, *replies), 0)

    report = (net.msoc / "report.html").read_text("utf-8")
    assert "Balance within each site" in report and "(other) joins the levels" in report
    assert "where every site let those go" in report
    assert [net.config(code).read_bytes() for code in net.codes] == configs
    result = net.results()["out"]
    assert {"km", "ps_dist", "site_balance", "diagnostics"} <= set(result)
    assert set(result["risk"]["Time"]) == {50, 90}
    assert len(result["site_est"]) == len(result["site_balance"]) == 4
    wards = result["table1"].query("Variable == 'ward'")
    assert set(wards["Level"]) == {"east", "west", "(other)"}  # the annex has taken north with it


def test_over_popmednet(tmp_path, expected):
    net = approved(study(tmp_path, "popmednet"))
    finish_over(PopMedNet(net))
    assert_is_whole(net, expected)


def test_from_cron_with_a_new_process_for_every_round(tmp_path, expected):
    net = approved(study(tmp_path))
    while not net.has_ended:
        for code in (None, 4):
            process = net.start(code, "--once")
            _, said = process.communicate(timeout=120)
            assert process.returncode == 0, said
        for code in (1, 2, 3):  # these calls too keep nothing in memory
            assert_ends(net.site(code), 0)
    assert_is_whole(net, expected)


def crash_throughout(call):
    """Each restart dies at a later file operation than the last. Returns how many died."""
    later = itertools.count(15, 15)  # the center's many tables, which are all written alike
    for crashes, number in enumerate(itertools.chain(range(1, 15), later)):
        with failing_from(number, Crash, count_drafts=False) as failed:
            call()
        if not failed:
            return crashes
    raise AssertionError


def test_crashes_of_the_center_and_a_site_throughout_every_round(tmp_path, expected):
    net, crashes = approved(study(tmp_path)), []
    while not net.has_ended:
        crashes += [crash_throughout(net.center), crash_throughout(lambda: net.site(4))]
        net.sites()
    assert min(crashes[:7]) > 1  # in three rounds, and as the center writes the tables
    assert_is_whole(net, expected)

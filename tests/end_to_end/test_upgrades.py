"""Other code takes over a request, finished or in flight. What has ended stays as it is."""

import dataclasses
import shutil

import pytest
from numpy.testing import assert_allclose

from dra_center import pool
from dra_core.maths import newton
from dra_core.records import replies
from support.cases import answers, runs_of
from support.cohorts import mixed
from support.network import NO_GUARDS, Network, assert_ends, contents

SCORES, WEIGHTED = runs_of("ate-efron-pooled")
RUNS = [SCORES, WEIGHTED]


def stricter_stop_rule(monkeypatch):
    monkeypatch.setattr(newton, "CONVERGED_SIZE", 1e-13)


def looser_stop_rule(monkeypatch):
    monkeypatch.setattr(newton, "CONVERGED_SIZE", 1.0)
    monkeypatch.setattr(newton.Search, "_meets_xconv", lambda *_: True)


def new_field(monkeypatch, **default):
    """RowCounts gains a field, which the stored replies lack."""
    old = replies.RowCounts

    class RowCounts(old, combine=old.combine, grain=old.grain):
        households: int = dataclasses.field(**default, kw_only=True)

    monkeypatch.setattr(pool, "REPLIES", tuple(RowCounts if k is old else k for k in pool.REPLIES))


UPGRADES = {
    "a stricter stop rule": stricter_stop_rule,
    "a looser stop rule": looser_stop_rule,
    "a field with a default": lambda monkeypatch: new_field(monkeypatch, default=0),
    "a field with none": new_field,
}


@pytest.fixture(scope="module")
def moments(tmp_path_factory):
    """Copies of one request: after the weighted run's third round, and at the end."""
    root = tmp_path_factory.mktemp("upgrades")
    net = Network(root / "finished", mixed(), RUNS, policy=NO_GUARDS)
    while not (net.msoc / "ps_outcome.json").exists():
        net.round()
    net.round(), net.round()
    shutil.copytree(net.root, root / "in flight")
    assert_ends(net.finish(), 0)
    return root


def opened(moments, moment, tmp_path):
    return Network.existing(shutil.copytree(moments / moment, tmp_path / "copy"), [1, 2, 3])


def assert_as_in_r(result):
    assert result.ending == "converged", result.reason
    expected = answers()["ate-efron-pooled"]
    assert_allclose(result["p_est"]["Estimate"], expected["estimate"], rtol=1e-6)
    assert_allclose(result["p_est"]["StdErr"], expected["error"], rtol=1e-6)


@pytest.mark.parametrize("upgrade", UPGRADES)
def test_a_finished_request_stays_closed_and_its_files_come_back_the_same(
    moments, tmp_path, monkeypatch, upgrade
):
    net = opened(moments, "finished", tmp_path)
    before = contents(net.exchange)
    UPGRADES[upgrade](monkeypatch)
    for deleted in ("nothing", "fit_p_est.csv", "*_cov_est.*", "*_outcome.json", "*"):
        for path in net.msoc.glob(deleted):
            path.unlink()
        assert_ends(net.center(), 0)
        assert contents(net.exchange) == before, deleted


@pytest.mark.parametrize("upgrade", ["a stricter stop rule"])
def test_a_run_added_later_takes_the_stored_scores(moments, tmp_path, monkeypatch, upgrade):
    net = opened(moments, "finished", tmp_path)
    before = {name: held for name, held in contents(net.msoc).items() if "estimates." not in name}
    UPGRADES[upgrade](monkeypatch)
    net.edit(runs=[*RUNS, WEIGHTED | {"RunID": "later"}])
    assert_ends(net.finish(), 0)
    assert_as_in_r(net.results()["later"])
    assert before.items() <= contents(net.msoc).items()


@pytest.mark.parametrize("upgrade", ["a stricter stop rule", "a field with a default"])
def test_a_run_in_flight_goes_on_to_the_right_answer(moments, tmp_path, monkeypatch, upgrade):
    net = opened(moments, "in flight", tmp_path)
    ended = contents(net.msoc)
    assert "ps_p_est.csv" in ended and "fit_p_est.csv" not in ended
    UPGRADES[upgrade](monkeypatch)
    assert_ends(net.finish(), 0)
    assert_as_in_r(net.results()["fit"])
    assert ended.items() <= contents(net.msoc).items()


def test_stored_replies_that_cannot_be_read_fail_only_the_run_in_flight(
    moments, tmp_path, monkeypatch
):
    net = opened(moments, "in flight", tmp_path)
    ended = contents(net.msoc)
    new_field(monkeypatch)
    assert_ends(net.finish(), 1, "site 1: the message is not valid", "up to date")
    assert net.results()["fit"].ending == "failed"
    assert ended.items() <= contents(net.msoc).items()

"""Secure sums over each transfer, and through crashes."""

import itertools

import pytest

from support.carriers import PopMedNet, carry_zips, finish_over
from support.faults import Crash, failing_from
from support.keys import give_keys
from support.network import assert_ends, fit
from support.studies import ONE_ROUND, study_rows


@pytest.fixture(scope="module")
def rows():
    rows = study_rows()
    return rows.drop(rows.index[(rows["dp_cd"] == 3) & (rows["event"] == 1)][2:])


@pytest.mark.parametrize("transfer", ["shared", "manual", "popmednet"])
def test_the_counts_are_relayed_over_each_transfer(network, rows, transfer):
    net = give_keys(network(rows, [ONE_ROUND | {"RunID": "a"}], transfer, secure_sums=True))
    if transfer == "popmednet":
        finish_over(PopMedNet(net))
    elif transfer == "manual":
        net.finish(lambda: carry_zips(net))
    else:
        net.round()
        for call in (net.center, lambda: net.site(3)):
            for number in itertools.count(1):
                with failing_from(number, Crash) as failed:
                    call()
                if not failed:
                    break
        net.finish()
    result = net.results()["a"]
    expected = fit(rows, ONE_ROUND)["p_est"]["Estimate"].item()
    assert result.rounds == 2
    assert result["p_est"]["Estimate"].item() == pytest.approx(expected, rel=1e-9)
    assert_ends(net.site(3, "show", "--ledger"), 0, "intact: 2 entries")

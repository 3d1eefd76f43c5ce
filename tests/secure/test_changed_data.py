"""A site's file changes while a masked study waits for the network's counts."""

import pytest

from support.keys import give_keys
from support.network import assert_ends
from support.studies import ONE_ROUND, SCORES, study_rows

SCORE = SCORES["own"] | {"RunID": "ps", "independent_vars": "age", "class_vars": ""}
EARLY = ONE_ROUND | {"RunID": "early", "ps_runid": "ps"}
LATE = EARLY | {"RunID": "late", "censoring_var": "rare"}


@pytest.fixture
def net(network):
    """After round 1 only `late` goes on, since site 3 has two of its events."""
    rows = study_rows().assign(rare=lambda all: all["event"])
    rows.loc[rows.query("dp_cd == 3 and event == 1").index[2:], "rare"] = 0
    net = give_keys(network(rows, [SCORE, EARLY, LATE], secure_sums=True))
    net.round()
    return net


def retried(net):
    net.center("run", "--retry", "--once")
    assert_ends(net.finish(), 0)
    return net.results()


def test_when_only_outcomes_change_a_retry_works_and_the_mix_is_said(net):
    net.save(1, net.rows[1].assign(time=net.rows[1]["time"] + 1))
    net.finish()
    assert "--retry" in net.results()["late"].reason
    results = retried(net)
    assert "The data changed at 1 site" in str(results["late"].warnings)
    assert "changed" not in str(results["early"].warnings)


def test_when_the_scores_change_the_first_advice_is_the_one_that_works(net):
    net.save(1, net.rows[1].assign(age=net.rows[1]["age"] + 1))
    net.finish()
    assert "under a new RunID, name it in ps_runid" in net.results()["late"].reason
    net.edit(runs=[SCORE, EARLY, SCORE | {"RunID": "ps2"}, LATE | {"ps_runid": "ps2"}])
    assert "The data changed" in str(retried(net)["late"].warnings)

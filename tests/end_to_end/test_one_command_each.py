"""`dra-center step` and `dra-site answer`."""

import numpy as np
import pytest

from support.cases import ROSSI
from support.cohorts import rossi
from support.keys import give_keys
from support.network import EXAMPLE_2, assert_ends, contents, fit

ONE_ROUND = EXAMPLE_2 | {"independent_vars": "fin", "one_round": True}
ONE_SITE = rossi().assign(dp_cd=1)


def step(net, *replies):
    return net.center("step", net.root / "out.zip", *replies)


def reply(net, code):
    return net.root / f"reply{code}.zip"


def answer(net, code, source="out.zip"):
    return net.site(code, "answer", net.root / source, reply(net, code))


def messages(net):
    return {name: raw for name, raw in contents(net.root).items() if "_r000" in name}


@pytest.mark.parametrize("keyed", [False, True])
def test_a_study_at_three_sites_takes_five_commands(network, keyed):
    rows = rossi()
    scores = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "fin", "by_site": True}
    model = ROSSI | {"RunID": "m", "independent_vars": "fin", "strata_vars": "dp_cd"}
    runs = [scores | {"independent_vars": "age prio"}, model | {"ps_runid": "ps"}]
    net = network(rows, runs, "manual", one_round=True)
    if keyed:
        give_keys(net)
    assert len(net.codes) == 3

    assert_ends(step(net), 0, "Packed round 1", "`dra-site answer`")
    for code in net.codes:
        assert_ends(answer(net, code), 0, "Packed the reply", "`dra-center step`")
    last = step(net, *(reply(net, code) for code in net.codes))

    estimate = net.results()["m"]["p_est"]["Estimate"][0]
    assert_ends(last, 0, f"{estimate:.6f}", f"{np.exp(estimate):.6f}", "1 round", "closing message")
    assert_ends(last, 0, "Open these", "estimates.csv")
    assert_ends(answer(net, 1), 0, "needs no reply", "was not written")
    assert len(list((net.dplocal(1) / "req").glob("m_resid.parquet"))) == 1


def test_both_are_safe_to_repeat_and_the_fit_is_the_iterated_one(network):
    net = network(runs=[ONE_ROUND], transfer="manual")

    def twice(call, *words):
        assert_ends(call(), 0, *words)
        before = messages(net)
        assert_ends(call(), 0, *words)
        assert messages(net) == before

    twice(lambda: step(net), "Awaited: site 1, site 2, site 3")
    (net.root / "first.zip").write_bytes((net.root / "out.zip").read_bytes())
    for code in net.codes:
        twice(lambda code=code: answer(net, code), "Packed the reply to round 1")
    twice(lambda: step(net, reply(net, 2)), "Awaited: site 1, site 3")
    twice(lambda: step(net, *(reply(net, code) for code in net.codes)), "Run dc2", "closing")
    twice(lambda: answer(net, 1), "has ended")
    reply(net, 1).unlink()
    twice(lambda: answer(net, 1, "first.zip"), "packed again")
    assert_ends(step(net, reply(net, 1)), 0, "already delivered")
    iterated = fit(rossi(), ONE_ROUND | {"one_round": False})["p_est"]["Estimate"][0]
    assert net.results()["dc2"]["p_est"]["Estimate"][0] == pytest.approx(iterated, abs=1e-7)


def test_under_review_the_same_command_packs_the_reply_once_it_is_released(network):
    net = network(ONE_SITE, [ONE_ROUND], "manual", {"review": True})
    step(net)
    for _ in range(2):
        assert_ends(answer(net, 1), 0, "HELD", "Table ", "`dra-site release`", "same command")
        assert not reply(net, 1).exists()
    assert_ends(net.site(1, "release"), 0)
    assert_ends(answer(net, 1), 0, "Packed")
    assert_ends(step(net, reply(net, 1)), 0, "Run dc2")


def test_a_refusal_is_carried_and_retry_starts_the_run_again(network):
    net = network(ONE_SITE, [ONE_ROUND], "manual", {"allowed_vars": "week"})
    step(net)
    assert_ends(answer(net, 1), 1, "allowed_vars", "Packed")
    assert_ends(step(net, reply(net, 1)), 1, "FAILED", "--retry")
    assert_ends(answer(net, 1), 1, "has ended")
    net.edit_site(1, allowed_vars=None)
    assert_ends(step(net, "--retry"), 0, "Packed round 3")
    assert_ends(answer(net, 1), 0)
    assert_ends(step(net, reply(net, 1)), 0, "Run dc2")


def test_an_idle_site_writes_no_zip_and_a_slip_costs_no_reply(network):
    net = network(runs=[ONE_ROUND | {"dp_cd_list": "1 2"}], transfer="manual", last_runid_in=0)
    step(net)
    assert_ends(answer(net, 3), 0, "asks nothing", "was not written")
    assert not reply(net, 3).exists()
    answer(net, 1), answer(net, 2)
    before = contents(net.root)
    assert_ends(net.center("step", reply(net, 1), reply(net, 2)), 2, "holds a site's reply")
    assert_ends(net.site(1, "answer", *[net.root / "out.zip"] * 2), 2, "would be overwritten")
    assert contents(net.root) == before
    reply(net, 3).write_bytes(b"torn")
    ran = step(net, *(reply(net, code) for code in (3, 1, 2)))
    assert_ends(ran, 2, "reply3.zip is damaged", "Run dc2", "stays open")

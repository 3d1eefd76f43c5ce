"""`dra-site approve`: its page, what an approval covers, and the wait for one."""

import itertools
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from click.testing import CliRunner

from dra_site.commands.cli import main
from dra_site.protocol.ledger import Ledger
from support.carriers import PopMedNet
from support.cohorts import rossi
from support.faults import Crash, failing_from
from support.keys import give_keys
from support.network import EXAMPLE_2, assert_ends, contents, dra_site

ASK = {"allow_expressions": "ask"}
PLAIN = EXAMPLE_2 | {"RunID": "a", "independent_vars": "fin", "one_round": True}
ADULTS = PLAIN | {"where": {"Over 18": "age > 18"}}
ONE_SITE = rossi().assign(dp_cd=1)


def state(net, code=1):
    return json.loads(net.site(code, "status", "--json").out)["state"]


def events(net):
    audit = Ledger(net.dplocal(1)).audit()
    assert audit.fault is None
    return [entry.event for entry in audit.entries]


def prose(ran):
    return " ".join(ran.text.split())


def assert_took_one_round(net):
    assert net.results()["a"].ending == "converged"
    assert events(net) == ["approved", "sent"]


def test_init_writes_ask(tmp_path):
    dra_site("init", tmp_path)
    assert yaml.safe_load((tmp_path / "site.yaml").read_text())["allow_expressions"] == "ask"


def test_another_word_than_ask_is_an_error(network):
    net = network(ONE_SITE, [ADULTS], policy={"allow_expressions": "maybe"})
    assert_ends(net.site(1), 2, "allow_expressions", "true, false or ask")


def test_formulas_wait_and_no_round_is_lost(network):
    net = network(ONE_SITE, [ADULTS], policy=ASK)
    net.center()
    assert_ends(net.site(1), 0, "dra-site approve")
    assert net.site(1).text == ""  # so cron mails it once
    assert state(net) == "held"
    assert_ends(net.site(1, "check"), 0, "will wait for `dra-site approve`")
    assert_ends(net.site(1, "show"), 0, "dra-site approve")
    assert_ends(net.site(1, "release"), 2, "dra-site approve")
    assert_ends(net.site(1, "approve", "--yes"), 0, "where Over 18: age > 18", "not signed")
    assert not contents(net.outbox(1))
    net.finish()
    assert_took_one_round(net)
    assert_ends(net.site(1, "show", "--ledger"), 0, "request req: approved", "age > 18", "intact")


def test_a_run_without_formulas_does_not_wait(network):
    net = network(ONE_SITE, [PLAIN], policy=ASK)
    net.round()
    assert state(net) == "answered"


@pytest.mark.parametrize(("typed", "after"), [("y\n", "to answer"), ("\n", "held"), ("", "held")])
def test_only_yes_approves(network, typed, after):
    net = network(ONE_SITE, [ADULTS], policy=ASK)
    net.round()
    ran = CliRunner().invoke(main, ["approve", str(net.config(1))], input=typed)
    assert (ran.exit_code, state(net)) == (int(after == "held"), after)


def test_a_request_that_waits_can_be_refused(network):
    net = network(ONE_SITE, [ADULTS], policy=ASK)
    net.round()
    assert_ends(net.site(1, "release", "--refuse"), 0)
    assert_ends(net.center(), 1, "did not approve")


def test_without_the_key_only_the_approved_runs_are_answered(network):
    net = network(ONE_SITE, [ADULTS])
    net.site(1, "approve", net.request, "--yes")
    net.edit(runs=[ADULTS, ADULTS | {"RunID": "b", "max_time": 30}])
    net.finish()
    assert net.results()["a"].ending == "converged"
    assert "refused by allow_expressions" in net.results()["b"].reason
    assert "dra-site approve" in net.results()["b"].reason


def test_an_approval_loosens_no_other_guard(network):
    net = network(ONE_SITE, [ADULTS], policy=ASK | {"allowed_vars": "week arrest fin"})
    assert_ends(net.site(1, "approve", net.request, "--yes"), 0, "allowed_vars: REFUSED")
    net.finish()
    assert "refused by allowed_vars" in net.results()["a"].reason


@pytest.mark.parametrize(
    ("change", "after"),
    [
        ({"runs": [ADULTS | {"label": "Adults"}], "title": "Aid"}, "answered"),
        ({"runs": [ADULTS | {"where": {"Adults": "AGE>18"}}]}, "answered"),
        ({"runs": [ADULTS | {"where": {"Over 18": "age > 19"}}]}, "held"),
        ({"runs": [ADULTS | {"independent_vars": "race"}]}, "held"),
        ({"dp_cd_list": [1, 2]}, "held"),
        ({"secure_sums": False}, "held"),
        ({"site_results": True}, "held"),
        ({"request_id": "other"}, "held"),
    ],
)
def test_an_approval_covers_exactly_what_was_read(network, change, after):
    net = give_keys(network(runs=[ADULTS], policy=ASK | {"min_sites": 2}, secure_sums=True))
    assert_ends(net.site(1, "approve", net.request, "--yes"), 0)
    net.edit(**change)
    assert_ends(net.center(), 0)
    net.site(1)
    assert state(net) == after


def test_a_later_request_with_the_same_id_cannot_borrow_an_approval(network):
    net = network(ONE_SITE, [ADULTS], policy=ASK)
    net.site(1, "approve", net.request, "--yes")
    net.finish()
    shutil.rmtree(net.exchange)
    net.exchange.mkdir()
    net.round()
    assert state(net) == "held"


def test_by_hand_one_approval_serves_every_round(network):
    run = ADULTS | {"one_round": False}
    net = give_keys(network(ONE_SITE, [run], transfer="manual", policy=ASK))
    out, back = net.root / "round.zip", net.root / "reply.zip"
    net.center("step", out)
    assert_ends(net.site(1, "answer", out, back), 0, "dra-site approve", "was not written")
    assert_ends(net.site(1, "approve", out, "--yes"), 0, "signed with the center's key")
    for _ in range(5):
        assert_ends(net.site(1, "answer", out, back), 0)
        net.center("step", out, back)
    assert net.results()["a"].ending == "converged"
    assert events(net).count("approved") == 1


def test_over_popmednet_the_turn_waits_for_the_approval(network):
    net = network(ONE_SITE, [ADULTS], transfer="popmednet", policy=ASK)
    carrier = PopMedNet(net)
    for _ in range(200):
        net.round(), carrier()
        if state(net) == "held":
            net.round(), carrier()
            assert_ends(net.site(1, "approve", "--yes"), 0)
        if carrier.ending:
            break
    assert_took_one_round(net)


def test_a_kill_at_any_moment_of_an_approval_or_its_first_use_loses_nothing(network, tmp_path):
    net = network(ONE_SITE, [ADULTS], policy=ASK)
    net.center()
    for number in itertools.count(1):
        for folder in (net.dplocal(1), net.outbox(1)):
            shutil.rmtree(folder, ignore_errors=True)
        with failing_from(number, Crash(), count_drafts=False) as failed:
            net.site(1, "approve", net.request, "--yes"), net.site(1)
        if state(net) == "held":
            assert_ends(net.site(1, "approve", "--yes"), 0)
        assert_ends(net.site(1), 0)
        assert (state(net), events(net)[0], events(net)[-1]) == ("answered", "approved", "sent")
        if not failed or "/sent" in failed[0].replace("\\", "/"):  # from here on, as any reply
            break
    assert number > 5


def study(network, **keys):
    """Four runs on 50 covariates, of which one flag is had by four people at site 1."""
    rng = np.random.default_rng(3)
    names = [f"covariate{number}" for number in range(49)]
    rows = pd.DataFrame(rng.normal(size=(1800, 49)), columns=names).assign(
        dp_cd=np.arange(1800) // 600 + 1,
        rare=(np.arange(1800) < 4) * 1,
        drug=rng.integers(2, size=1800),
        days=rng.integers(1, 400, size=1800),
        status=rng.integers(3, size=1800),
    )
    score = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "drug", "by_site": True}
    score |= {"independent_vars": [*names, "rare"], "one_round": True}
    outcome = {"regr_type_cd": "cox", "dependent_vars": "days", "independent_vars": "drug"}
    outcome |= {"strata_vars": "dp_cd", "ps_runid": "ps", "ps_weight": "overlap", "one_round": True}
    outcome |= {"km_var": "drug", "km_unit": 30, "risk_times": [180, 360], "censoring_var": "had"}
    runs = [outcome | {"RunID": f"o{n}", "derive": {"had": f"status = {n}"}} for n in range(3)]
    return network(rows, [score, *runs], policy=ASK, **keys)


def test_the_page_on_a_study_in_the_clear(network):
    net = study(network)
    page = net.site(1, "approve", net.request, "--yes")
    assert len(page.out.splitlines()) <= 70
    assert max(map(len, page.out.splitlines())) <= 100
    assert_ends(page, 0, "covariate48", "derive had = status = 2", "Table 1", "Nothing is masked")
    assert "while the fit goes on: Table 1 for rare (runs o0, o1, o2)." in prose(page)
    assert_ends(net.center("check"), 0, "secure_sums: true and site_results: true")
    net.round()
    assert_ends(net.site(1, "show", "--ledger"), 0, "was held back", "intact")


def test_the_page_on_a_masked_study(network):
    net = give_keys(study(network, secure_sums=True, site_results=True))
    page, at_center = net.site(1, "approve", net.request, "--yes"), net.center("check")
    assert len(page.out.splitlines()) <= 70
    assert "this site's own estimate" in prose(page)
    for ran in (page, net.site(1, "check", net.request), at_center):
        assert "however small" in prose(ran)
        assert "common levels" in prose(ran)
    assert "Advice" not in at_center.out


def test_lifting_blind_needs_no_new_approval(network):
    net = study(network, blind=True)
    net.center()
    assert_ends(net.site(1, "approve", "--yes"), 0, "starts blind", "Survival curves")
    net.site(1)
    assert state(net) == "answered"
    net.site(2, "approve", net.request, "--yes"), net.site(3, "approve", "--yes"), net.sites()
    net.center()
    net.edit(blind=False)
    net.finish()
    assert "p_est" in net.results()["o0"].tables
    assert events(net).count("approved") == 1


def test_the_page_gives_the_fewest_people_behind_a_number(network):
    rows = ONE_SITE.assign(fin=ONE_SITE["fin"].mask(ONE_SITE.index < 2))
    net = network(rows, [ADULTS | {"where": {"All": "age > 0"}}])
    assert "data 2 people, in the table" in prose(net.site(1, "approve", net.request, "--yes"))


def test_the_page_says_what_min_cell_size_does_not_judge(network):
    net = network(ONE_SITE, [ADULTS])
    assert "pairs of terms" not in prose(net.site(1, "approve", net.request, "--yes"))
    net.edit_site(1, min_cell_size=11)
    assert "does not judge pairs of terms" in prose(net.site(1, "approve", net.request, "--yes"))


def test_with_nothing_to_approve_it_says_what_to_name(network):
    net = network(ONE_SITE, [ADULTS])
    assert_ends(net.site(1, "approve", "--yes"), 2, "No request is waiting", "REQUEST.yaml")
    assert_ends(net.site(1, "approve", net.request, "--request", "b"), 2, "Correct --request")


def tables_shown(net, code):
    lines = net.site(code, "show").out.splitlines()
    return {line.split()[1] for line in lines if line.startswith("  Table ")}


def test_review_first_holds_just_the_replies_with_a_new_kind_of_table(network):
    net = network()
    net.edit_site(1, review="first")
    seen, waits = set(), []
    while not (net.round() and net.has_ended):
        tables = tables_shown(net, 1)
        waits.append(state(net) == "held")
        assert waits[-1] == bool(tables - seen)
        seen |= tables
        net.site(1, "release")
    assert waits.count(True) > 1
    assert False in waits


def test_under_masks_all_sites_wait_alike_whichever_held_back(network):
    rows = rossi().copy()
    rows.loc[rows[(rows["dp_cd"] == 3) & (rows["arrest"] == 1)].index[2:], "arrest"] = 0
    net = give_keys(network(rows, policy={"review": "first"}, secure_sums=True))
    waits = []
    while not (net.round() and net.has_ended):
        (common,) = {state(net, code) for code in net.codes}
        waits.append(common)
        for code in net.codes:
            net.site(code, "release")
    assert waits[:2] == ["held", "held"]
    assert "answered" in waits


def twelve_runs(network, **keys):
    """At a small site, where most runs lose something and the rare outcome's are refused."""
    rng, n = np.random.default_rng(1), 1200
    rows = pd.DataFrame({"dp_cd": np.arange(n) % 3 + 1, "age": rng.normal(size=n)})
    rows = rows.assign(drug=rng.integers(2, size=n), days=rng.integers(1, 400, n))
    rows = rows.assign(status=rng.integers(3, size=n), rare=(np.arange(n) < 18) * 1)
    score = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "drug", "by_site": True}
    cox = {"regr_type_cd": "cox", "dependent_vars": "days", "independent_vars": "drug"}
    cox |= {"strata_vars": "dp_cd", "ps_runid": "ps", "censoring_var": "had"}
    cox |= {"derive": {"had": "status = 1"}, "describe_vars": "age rare"}
    designs = [
        {"subgroups": {"rare": "0 1"}, "km_var": "drug", "km_unit": 30, "risk_times": 360},
        *({"ps_weight": weights, "periods": "15 30"} for weights in ("att", "overlap")),
        *({"ps_match": 1}, {"ps_match": 2}, {"ps_strata": 5}, {"ps_trim": 0.1}, {"max_time": 300}),
        *({"censoring_var": "rare", "ps_weight": w} for w in ("ate", "att", "overlap")),
    ]
    runs = [cox | design | {"RunID": f"r{at}"} for at, design in enumerate(designs)]
    runs = [run | {"one_round": True} for run in (score | {"independent_vars": "age"}, *runs)]
    return network(rows, runs, policy=ASK | {"min_cell_size": 11}, **keys)


@pytest.mark.parametrize("masked", [False, True])
def test_twelve_runs_take_one_page_that_says_each_thing_once(network, masked):
    net = twelve_runs(network, secure_sums=masked)
    net = give_keys(net) if masked else net
    page = net.site(1, "approve", net.request, "--yes")
    said = prose(page)
    assert len(page.out.splitlines()) <= 60
    assert "r0, r1, r2, r3, r4, r5, r6, r7, r8, r9, r10: cox model of days" in said
    assert "period from 0, period from 15" in said and "(runs r1, r2)" in said
    assert "subgroup rare = 1" in said and f"Table 1 for {'age, ' * masked}rare" in said
    assert said.count("derive had") == said.count("Held back for a small count") == 1
    if masked:
        assert "the whole fit (runs r8, r9, r10)" in said and "network's counts pass" in said
    else:
        assert "No number leaves of runs r8, r9, r10: min_count_per_term: REFUSED" in said
        assert said.count("widen the outcome") == 1

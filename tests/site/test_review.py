"""check, show, release and the ledger."""

import json
import re
import shutil

import pandas as pd
import pytest

from dra_core.exchange.message import sha256
from support.cohorts import rossi
from support.keys import give_keys
from support.network import EXAMPLE_1, EXAMPLE_2, assert_ends, contents


def test_check_reports_rows_missing_values_verdicts_and_what_would_leave(network):
    net = network(
        rossi().assign(age=rossi()["age"].mask(rossi().index < 30)), [EXAMPLE_1, EXAMPLE_2]
    )
    missing = net.rows[1]["age"].isna().sum()
    named = net.site(1, "check", net.request)
    assert_ends(named, 1, f"{134 - missing} of 134 rows", f"age {missing}, prio 0")
    assert_ends(named, 1, "min_count_per_term: passes", "allow_event_times: REFUSED", "1 of 2 runs")
    assert_ends(named, 1, "What would leave", "reveal that person's covariates")
    assert not net.exchange.exists()
    net.center()
    before = contents(net.exchange)
    assert net.site(1, "check").out == named.out
    assert contents(net.exchange) == before


@pytest.mark.parametrize(("review", "held"), [(True, 4), ("first", 3)])
def test_a_held_reply_leaves_only_on_release_and_with_the_same_bytes(network, review, held):
    net = network()
    net.edit_site(1, review=review)
    releases = []

    def review_it():
        if json.loads(net.site(1, "status", "--json").out)["state"] == "held":
            before = contents(net.outbox(1))
            assert_ends(net.site(1), 0)
            assert_ends(net.site(1, "pack", net.root / "out.zip"), 2, "held for review")
            assert contents(net.outbox(1)) == before
            shown = net.site(1, "show", "--values").out
            releases.append(net.site(1, "release").code)
            assert "HELD" in shown
            assert net.site(1, "show", "--values").out.splitlines()[1:] == shown.splitlines()[1:-2]

    net.finish(review_it)
    assert releases == [0] * held
    net.assert_gives_the_papers_estimates()
    assert_ends(net.site(1, "release"), 2, "No reply is held")


def prepare_a_newer_reply(net):
    """The center starts afresh in the same folder, while the first reply is held."""
    shutil.rmtree(net.exchange)
    net.exchange.mkdir()
    net.edit(request_id="other", runs=[EXAMPLE_2 | {"independent_vars": "fin race"}])
    net.round()


@pytest.mark.parametrize("flags", [(), ("--refuse",)])
def test_release_sends_nothing_of_another_request_than_was_shown(network, flags):
    net = network(rossi().assign(dp_cd=1), policy={"review": True})
    net.round()
    assert "race" not in net.site(1, "show").out
    prepare_a_newer_reply(net)
    assert_ends(net.site(1, "release", *flags), 2, "not the one that was last shown")
    assert not contents(net.outbox(1))
    assert_ends(net.site(1, "show"), 0, "HELD", "race")
    assert_ends(net.site(1, "release", *flags), 0)
    assert contents(net.outbox(1))


def test_release_sends_nothing_of_a_later_round_than_was_shown(network):
    net = network(rossi().assign(dp_cd=1), policy={"review": True})
    net.round()
    net.site(1, "show"), net.site(1, "release"), net.round()
    before = contents(net.outbox(1))
    assert_ends(net.site(1, "show", "--round", 1), 0, "(sent)")
    assert_ends(net.site(1, "release"), 2, "round 2", "`dra-site show`")
    assert contents(net.outbox(1)) == before


def test_a_script_that_never_calls_show_releases_every_reply(network):
    net = network(rossi().assign(dp_cd=1), policy={"review": True})
    net.round()
    net.site(1, "show"), net.site(1, "release")  # by hand, in an earlier request
    prepare_a_newer_reply(net)
    net.finish(lambda: net.site(1, "release"))
    assert net.results()["dc2"].ending == "converged"


@pytest.mark.parametrize(("events", "rounds_held"), [(2, [1, 2, 3]), (None, [1, 2])])
def test_who_waits_for_review_does_not_show_who_held_sums_back(network, events, rounds_held):
    rows = rossi()
    if events:
        rows = rows.drop(rows.index[(rows["dp_cd"] == 3) & (rows["arrest"] == 1)][events:])
    net = give_keys(network(rows, policy={"review": "first"}, secure_sums=True))
    held = {code: [] for code in net.codes}

    def review_them():
        for code in net.codes:
            status = json.loads(net.site(code, "status", "--json").out)
            if status["state"] == "held":
                held[code].append(status["round"])
                assert_ends(net.site(code, "release"), 0)

    assert_ends(net.finish(review_them), 0)
    assert held == dict.fromkeys(net.codes, rounds_held)


def test_a_held_reply_may_be_refused(network):
    net = network(policy={"review": True}, dp_cd_list="1")
    net.codes = [1]
    net.round()
    assert_ends(net.site(1, "release", "--refuse"), 0)
    assert_ends(net.finish(), 1, "site 1: refused by review")
    assert not list(net.outbox(1).glob("*.parquet"))
    assert_ends(net.site(1, "show", "--ledger"), 0, "round 1: held", "refused by review")


def test_show_tells_each_tables_size_meaning_and_fewest_people(network):
    net = network()
    net.finish()
    bins = net.results()["dc2"]["resid_sum_by_pct"].query("dp_cd == 1")["N"]
    line = f"ResidualBins: 10 rows, 40 numbers. Fewest people behind a number: {bins.min()}."
    assert_ends(net.site(1, "show"), 0, "round 4", line, "One row per group of rows")
    assert_ends(net.site(1, "show", "--round", 1), 0, "Table RowCounts", "fin, age, prio")


def test_show_counts_rows_whatever_freq_says(network):
    net = network(rossi().assign(n=50), [EXAMPLE_2 | {"Freq": "n"}])
    net.finish()
    assert_ends(net.site(1, "show"), 0, "40 numbers. Fewest people behind a number: 6.")


def test_the_ledger_lists_every_file_that_left(network):
    net = network()
    net.finish()
    lines = [f"{name}  sha256 {sha256(raw)}" for name, raw in contents(net.outbox(1)).items()]
    sent = [line for line in lines if line.startswith("site1")]
    assert len(sent) == 8
    assert_ends(net.site(1, "show", "--ledger"), 0, *sent, "week, arrest, fin", "intact")


@pytest.mark.parametrize(
    "alter",
    [
        lambda lines: lines[1:],
        lambda lines: lines[:-1],
        lambda lines: [lines[0], *lines[2:]],
        lambda lines: [lines[0], "junk", *lines[2:]],
        lambda lines: [lines[0].replace("prio", "race"), *lines[1:]],
        lambda lines: [*lines[:-1], lines[-1].replace("prio", "race")],
        lambda lines: [],
    ],
)
def test_an_altered_ledger_shows(network, alter):
    net = network(rossi().assign(dp_cd=1))
    net.round(), net.round()
    net.edit(runs=[EXAMPLE_2, EXAMPLE_2 | {"RunID": "more"}])
    net.finish()
    path = net.dplocal(1) / "ledger.jsonl"
    path.write_text("".join(f"{line}\n" for line in alter(path.read_text().splitlines())))
    assert_ends(net.site(1, "show", "--ledger"), 1, "has been altered")


def test_the_residual_file_has_the_models_columns_and_keep_vars(network):
    net = network(policy={"keep_vars": "RACE"})
    net.finish()
    found = net.residuals("dc2")
    kept = ["week", "arrest", "fin", "age", "prio", "dp_cd", "race"]
    assert list(found) == [*kept, "XBeta", "Survival", "ResMart", "ResDev"]
    pd.testing.assert_frame_equal(found[kept], rossi()[kept], check_index_type=False)


def test_show_counts_a_stratums_events_among_the_fewest(network):
    rows = rossi().query("dp_cd == 1").reset_index(drop=True)
    ward = (rows["arrest"].cumsum() == 1) | ((rows["arrest"] == 0) & (rows.index % 2 == 0))
    net = network(rows.assign(ward=ward), [EXAMPLE_2 | {"strata_vars": "dp_cd ward"}])
    net.round()
    assert re.search(r"Table Strata: .* a number: 1\.", net.site(1, "show").out)


def test_a_column_that_is_all_missing_is_named(network):
    net = network(rossi().assign(age=None))
    assert_ends(net.finish(), 1, "432 for missing age")

"""Every way of moving the files gives the same tables."""

import itertools
import json
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.carriers import PopMedNet, carry_zips, copy_files, finish_over, routes
from support.keys import give_keys
from support.network import (
    EXAMPLE_1,
    EXAMPLE_2,
    OPT_IN,
    Network,
    assert_ends,
    assert_same_tables,
    contents,
)

BOTH = {"runs": [EXAMPLE_1, EXAMPLE_2], "policy": OPT_IN}
seeds = st.integers(0, 2**31)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    net = Network(tmp_path_factory.mktemp("expected"), **BOTH)
    net.rehearse()
    net.assert_gives_the_papers_estimates()
    return net.results()


def assert_same_results(net, expected):
    assert set(net.results()) == set(expected)
    for run_id, result in net.results().items():
        assert_same_tables(result, expected[run_id])
    assert (net.msoc / "job_done.ok").exists()


def test_processes_on_a_shared_folder(network, expected):
    net = network(**BOTH)
    processes = [net.start(code) for code in (*net.codes, None)]
    outputs = [process.communicate(timeout=150) for process in processes]
    assert [process.returncode for process in processes] == [0] * 4
    assert_same_results(net, expected)
    results, progress = outputs[-1]
    assert "-0.346444" in results and "Round 1" not in results
    assert "Round 1" in progress and "Waiting for site" in progress


@settings(max_examples=4)
@given(seeds)
def test_cron_calls_in_any_order(expected, seed):
    rng = random.Random(seed)
    with tempfile.TemporaryDirectory() as folder:
        net = Network(Path(folder), **BOTH)
        while not net.has_ended:
            code = rng.choice([None, *net.codes])
            assert_ends(net.site(code) if code else net.center(), 0)
        assert_same_results(net, expected)


@pytest.mark.parametrize("carry", [copy_files, carry_zips])
def test_by_hand(network, expected, carry):
    net = network(**BOTH, transfer="manual")
    assert_ends(net.center(), 0, "to each site's folder inputfiles")
    carry(net)
    assert_ends(net.site(2), 0, "to the center's folder msoc2")
    net.finish(lambda: carry(net))
    assert_same_results(net, expected)


def test_a_shared_center_serves_a_manual_site(network, expected):
    net = network(**BOTH)
    net.edit_site(3, transfer="manual", request_dir="own")
    bundle = net.root / "bundle.zip"

    def carry():
        if net.site(3, "pack", bundle).code == 0:
            net.center("unpack", bundle)
        net.center("pack", bundle)
        net.site(3, "unpack", bundle)

    net.finish(carry)
    assert_same_results(net, expected)


@settings(max_examples=4)
@given(seeds)
def test_late_reordered_doubled_and_half_written_deliveries(expected, seed):
    rng = random.Random(seed)
    with tempfile.TemporaryDirectory() as folder:
        net = Network(Path(folder), **BOTH, transfer="manual")
        while not net.has_ended:
            for source, target in routes(net):
                target.mkdir(parents=True, exist_ok=True)
                (target / rng.choice([".DS_Store", "Thumbs.db"])).write_text("junk")
                for path in sorted(source.glob("*")):
                    content, copy = path.read_bytes(), target / path.name
                    arrived = copy.exists() and copy.read_bytes() == content
                    match rng.randrange(12):
                        case 0:
                            pass
                        case 1:
                            copy.with_stem(f"{path.stem} (1)").write_bytes(content)
                        case 2 if not arrived:
                            copy.write_bytes(content[: len(content) // 2])
                        case 3 if not arrived:
                            copy.write_bytes(bytes(len(content)))
                        case _:
                            copy.write_bytes(content)
            for code in rng.sample([None, *net.codes], 3):
                assert_ends(net.site(code) if code else net.center(), 0)
        assert_same_results(net, expected)


@pytest.mark.parametrize(
    "order", ["-".join(order) for order in itertools.permutations(["portal", "sites", "center"])]
)
def test_popmednet_takes_the_fewest_turns_whoever_starts_first(network, expected, order):
    net = network(**BOTH, transfer="popmednet")
    carrier = PopMedNet(net)
    starts = {"portal": carrier.open, "sites": net.sites, "center": net.center}
    started = []
    for party in order.split("-"):
        started.append(starts[party])
        for _ in range(4):  # those that have started go as far as they can without the rest
            for call in started:
                call()
            if carrier.opened:
                carrier()
    finish_over(carrier)
    assert_same_results(net, expected)
    # The rounds, the closing message, and the marker.
    assert (carrier.ending, carrier.turns) == ("job_done.ok", expected["dc1"].rounds + 2)
    for code in net.codes:
        assert json.loads(net.site(code, "status", "--json").out)["state"] == "ended"
    assert set(carrier.tracking) == {"0", "1", "2", "3"}
    for code, table in carrier.tracking.items():
        rows = [row for row in table if row["DP_CD"] == code]
        relayed = [row for row in carrier.tracking["0"] if row["DP_CD"] == code]
        assert len(relayed) >= sum(result.rounds for result in expected.values())
        assert {(r["MSREQID"], r["REGR_TYPE_CD"], r["STEP_RETURN_MSG"]) for r in rows} == {
            ("req", "10", "PASS")
        }
        for run_id, result in expected.items():
            ends = [row["REG_CONV_IN"] for row in rows if row["RUNID"] == run_id]
            assert ends == ["0"] * result.rounds + ["1"]


def test_popmednet_sites_with_a_fault_or_no_task_still_answer(network):
    narrow = EXAMPLE_2 | {"RunID": "narrow", "dp_cd_list": "1 2"}
    net = network(runs=[EXAMPLE_2, narrow], transfer="popmednet")
    net.empty_data(3)
    carrier = PopMedNet(net)
    finish_over(carrier)
    assert carrier.ending == "job_fail.ok"
    assert [result.ending for result in net.results().values()] == ["failed", "converged"]
    assert {(r["STEP_RETURN_CD"], r["STEP_RETURN_MSG"]) for r in carrier.tracking["3"]} == {
        ("1", "FAIL")
    }
    assert_ends(net.center("run", "--retry"), 2, "cannot reopen", "last_runid_in: 0")


@pytest.mark.parametrize("closes", [1, 0])
def test_advice_over_popmednet_suits_whether_the_job_stays_open(network, closes):
    run = EXAMPLE_2 | {"where": "age > 18", "last_runid_in": closes}
    net = network(runs=[run], transfer="popmednet")
    carrier = PopMedNet(net)
    carrier.until(net.msoc, "dc2*")
    if closes:
        finish_over(carrier)
    for advice in (net.results()["dc2"].reason, net.center("status").text):
        assert "refused by allow_expressions" in advice
        assert ("retry" in advice) == (not closes)
        assert ("Start a new request" in advice) == bool(closes)


@pytest.mark.parametrize("mishap", ["late", "lost"])
@pytest.mark.parametrize(
    ("party", "turn", "keys"),
    [("site", 1, False), ("site", 2, True), ("center", 1, True), ("center", 2, False)],
)
def test_a_delivery_that_popmednet_runs_again_costs_no_turn(network, mishap, party, turn, keys):
    """The two rounds are followed by the closing message, which the center sends in turn 2."""
    run = EXAMPLE_2 | {"regr_type_cd": "linear", "strata_vars": "", "ties": "", "censoring_var": ""}
    net = network(runs=[run], transfer="popmednet")
    if keys:
        give_keys(net)
    outbox = net.outbox(2) if party == "site" else net.exchange / "inputfiles"
    carrier = PopMedNet(net, (mishap, outbox, turn))
    finish_over(carrier)
    assert (carrier.ending, carrier.turns) == ("job_done.ok", 4)
    for code in net.codes:
        assert json.loads(net.site(code, "status", "--json").out)["state"] == "ended"


def test_a_popmednet_trigger_before_the_centers_first_message_is_deleted_unanswered(network):
    net = network(transfer="popmednet")
    net.site(1)
    (net.outbox(1) / "job_started.ok").unlink()
    before = contents(net.folder(1))
    for _ in range(2):
        (net.folder(1) / "inputfiles/files_done.ok").touch()
        assert_ends(net.site(1), 0)
        assert contents(net.folder(1)) == before


def test_a_later_stray_popmednet_trigger_gets_an_acknowledgement(network):
    net = network(transfer="popmednet")
    PopMedNet(net).until(net.outbox(1), "files_done.ok")
    (net.outbox(1) / "files_done.ok").unlink()
    os.utime(net.outbox(1), (1e9, 1e9))  # long before
    (net.folder(1) / "inputfiles/files_done.ok").touch()
    net.site(1)
    assert not (net.folder(1) / "inputfiles/files_done.ok").exists()
    assert (net.outbox(1) / "files_done.ok").exists()
    assert "site1_turn0003.json,1" in (net.outbox(1) / "file_list.csv").read_text()


def cron_call(net, side):
    """In a real process. Returns what it printed, and the modules that it imported."""
    config = net.request if side == "center" else net.config(1)
    command = [sys.executable, "-X", "importtime", "-m", f"dra_{side}", "run", config, "--once"]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"^import time:.*\| *(\S+)$", ran.stderr, re.MULTILINE))
    return ran.stdout + re.sub(r"import time:.*\n", "", ran.stderr), imported


@pytest.mark.parametrize("side", ["center", "site"])
def test_an_idle_cron_call_is_silent_and_imports_nothing_heavy(network, side):
    net = network()
    net.center(), net.site(1)
    shutil.rmtree(net.data(1))
    printed, imported = cron_call(net, side)
    assert not printed and "click" in imported
    assert not imported & {"pandas", "numpy", "pyarrow", "scipy", "matplotlib", "watchdog", "rich"}


def test_a_round_imports_only_what_it_needs(network):
    net = network()
    net.round()
    for side in ("center", "site"):
        printed, imported = cron_call(net, side)
        assert "Round 2" in printed and "pyarrow" in imported
        assert not imported & {"pandas.core", "matplotlib", "distributed"}

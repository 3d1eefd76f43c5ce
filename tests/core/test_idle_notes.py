"""A `--once` call skips its look only while no file that the look would read has changed."""

import json
import subprocess
import sys
import time

import filelock
import pytest

from dra_center.protocol.step import Stepper
from dra_core.console import idle_note
from dra_site.commands.run import Service
from support.carriers import PopMedNet, copy_files
from support.keys import give_keys, known_keys
from support.network import CACHE_VARIABLE, EXAMPLE_2, assert_ends, contents

ONE_TERM = EXAMPLE_2 | {"independent_vars": "fin", "one_round": True}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path / "cache"))
    monkeypatch.setattr(idle_note, "_SETTLED_SECONDS", -1)
    return tmp_path / "cache" / "dra" / "idle"


@pytest.fixture
def looks(monkeypatch):
    """Whether a call, which must be silent, looked at the request."""
    steps = []
    for kind in (Stepper, Service):
        monkeypatch.setattr(kind, "step", lambda it, step=kind.step: steps.append(it) or step(it))

    def looked(call):
        steps.clear()
        ran = call()
        assert (ran.code, ran.text) == (0, "")
        return bool(steps)

    return looked


def calls(net):
    return [net.center, *(lambda code=code: net.site(code) for code in net.codes)]


def settle(looks, call):
    assert looks(call) and not looks(call)
    time.sleep(0.05)  # so that the next change falls in a later tick of the files' clock


def turns_to_the_end(network, transfer, after_each_call):
    net = network(runs=[ONE_TERM], transfer="shared" if transfer == "root" else transfer)
    carry = {"manual": lambda: copy_files(net), "popmednet": PopMedNet(net)}.get(transfer, list)
    if transfer == "root":
        (net.root / "requests").mkdir()
        net.edit(request_dir="../requests/req")
        net.msoc = net.root / "requests/req/msoc"
        for code in net.codes:
            net.edit_site(code, request_dir=None, request_root="../requests")
    turns = 0
    while not net.has_ended and (turns := turns + 1) < 20:
        for call in calls(net):
            assert_ends(call(), 0)
            after_each_call(call)
        for _ in range(10 if transfer == "popmednet" else 1):  # its moves are small
            carry()
    return turns


@pytest.mark.parametrize("transfer", ["shared", "manual", "popmednet", "root"])
def test_a_note_after_every_call_delays_nothing(network, looks, monkeypatch, transfer):
    def leave_a_note(call):
        looks(call)
        assert not looks(call)

    with_notes = turns_to_the_end(network, transfer, leave_a_note)
    monkeypatch.setattr(idle_note.IdleNote, "holds", lambda note: False)
    assert with_notes == turns_to_the_end(network, transfer, lambda call: None) < 20


def test_a_note_changes_no_file_of_the_request_and_holds_no_content(network, looks, cache):
    net = network(runs=[ONE_TERM])
    net.finish()
    before = contents(net.root)
    for call in calls(net):
        settle(looks, call)
    assert contents(net.root) == before
    for note in (json.loads(path.read_text()) for path in cache.iterdir()):
        assert set(note) == {"format_version", "time", "digest", "whole", "listed"}


def test_a_file_that_becomes_whole_under_its_name_and_size_is_seen(network, looks):
    net = network(runs=[ONE_TERM])
    net.center()
    for folder, call in ((net.exchange / "inputfiles", net.sites), (net.outbox(1), net.center)):
        (path,) = folder.glob("*.parquet")
        whole = path.read_bytes()
        path.write_bytes(bytes(len(whole)))
        settle(looks, net.center if call == net.center else lambda: net.site(1))
        path.write_bytes(whole)
        call()
    assert net.has_ended


def test_an_edited_config_key_list_or_result_is_seen(network, looks):
    net = give_keys(network(runs=[ONE_TERM]))
    net.finish()
    site = calls(net)[1]
    edited = [
        *((path, net.center) for path in (net.request, known_keys(net))),
        *((path, site) for path in (net.config(1), known_keys(net, 1))),
        (net.msoc / "dc2_outcome.json", net.center),
        (next((net.dplocal(1) / ".state").glob("request.*")), site),
    ]
    for path, call in edited:
        settle(looks, call)
        whole = path.read_bytes()
        path.write_bytes(b"[" * len(whole))
        assert_ends(call(), 2, path.name)
        assert_ends(call(), 2, path.name)
        path.write_bytes(whole)
    settle(looks, net.center)
    (net.msoc / "dc2_p_est.csv").unlink()
    net.center()
    assert (net.msoc / "dc2_p_est.csv").exists()


def test_a_lost_file_of_the_closing_message_is_seen_after_the_end(network, looks):
    net = network(runs=[ONE_TERM])
    net.finish()
    settle(looks, net.center)
    (path,) = (net.msoc.parent / "inputfiles").glob("center_r0002_*.parquet")
    path.unlink()
    assert_ends(net.center(), 0)
    assert path.exists()


def test_a_reply_of_a_newer_format_is_seen_after_the_end(network, looks):
    net = network(runs=[ONE_TERM])
    net.finish()
    settle(looks, net.center)
    (path,) = net.outbox(1).glob("site1_r*.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    assert_ends(net.center(), 2, path.name)


def test_work_that_another_process_had_in_hand_is_taken_up(network, cache):
    net = network()
    net.round()
    with filelock.FileLock(net.exchange / ".lock"):
        assert net.center().text == ""
        assert not cache.exists()
    assert "Round 2" in net.center().text


def test_no_note_is_made_of_files_that_have_just_changed(network, looks, monkeypatch):
    net = network()
    net.center()
    monkeypatch.setattr(idle_note, "_SETTLED_SECONDS", 3600)
    assert looks(net.center) and looks(net.center)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda note: json.dumps(note | {"time": note["time"] - 601}),
        lambda note: json.dumps(note | {"time": note["time"] + 601}),
        lambda note: json.dumps(note | {"format_version": 2}),
        lambda note: json.dumps(note | {"whole": 7}),
        lambda note: "[",
    ],
    ids=["old", "from the future", "newer", "of another shape", "cut short"],
)
def test_a_doubtful_note_is_passed_over(network, looks, cache, spoil):
    net = network()
    net.center()
    settle(looks, net.center)
    (path,) = cache.iterdir()
    path.write_text(spoil(json.loads(path.read_text())))
    assert looks(net.center)


def test_without_a_cache_folder_every_call_looks(network, looks, cache):
    net = network()
    net.center()
    cache.parents[1].write_text("a file in its place")
    assert looks(net.center) and looks(net.center)


def test_a_call_that_its_note_spares_imports_no_checks(network, looks):
    net = network()
    net.center(), net.site(1)
    for side, config, call in (
        ("center", net.request, net.center),
        ("site", net.config(1), lambda: net.site(1)),
    ):
        settle(looks, call)
        command = [sys.executable, "-X", "importtime", "-m", f"dra_{side}", "run", config, "--once"]
        imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        assert "click" in imports and "pydantic" not in imports

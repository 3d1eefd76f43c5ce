"""Time-outs, file events, locks and status."""

import contextlib
import ctypes
import errno
import json
import queue
import re
import sys
import threading

import filelock
import pytest
from watchdog.observers.api import BaseObserver

from dra_center.api import run_request
from dra_core import files
from dra_core.console.watch import Watch
from dra_core.errors import DraError
from dra_site.commands.run import Service
from dra_site.config import load_site
from support.network import assert_ends, contents, dra_center, dra_site

UNDER_WINE = sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version")


def finish_in_threads(net):
    sites = [Service(load_site(net.config(code)), once=False, quiet=True) for code in net.codes]
    threads = [threading.Thread(target=site.run, daemon=True) for site in sites]
    threads.append(threading.Thread(target=run_request, args=[net.request], daemon=True))
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(100)
    net.assert_gives_the_papers_estimates()


def test_file_events_wake_readers_that_would_not_poll_for_an_hour(network):
    slow = {"wait_time_min": 3600, "wait_time_max": 7200}
    net = network(policy=slow, **slow)
    net.exchange.mkdir()
    finish_in_threads(net)


def test_a_folder_that_appears_later_is_watched_from_then_on(tmp_path):
    folder = tmp_path / "late"
    with contextlib.closing(Watch(folder, "late")) as watch:
        watch.arm()
        folder.mkdir()
        watch.arm()
        assert not watch.wait(0.2)
        files.write(folder / "files_done.ok", b"")
        assert watch.wait(60)


def test_an_inbox_that_is_older_than_the_watch_is_watched(tmp_path):
    inbox = tmp_path / "inputfiles"
    inbox.mkdir()
    with contextlib.closing(Watch(tmp_path, inbox.name)) as watch:
        watch.arm()
        files.write(inbox / "files_done.ok", b"")
        assert watch.wait(60)


@pytest.mark.parametrize(("inboxes", "count"), [("msoc?*", 2), ("msoc?*", 20), ("*/msoc?*", 2)])
def test_an_inbox_that_is_newer_than_the_watch_is_watched(tmp_path, inboxes, count):
    if UNDER_WINE and count == 20:
        pytest.skip("Wine sees no subfolder that is older than a watch of the whole tree")
    folder = tmp_path / "request" if "/" in inboxes else tmp_path
    with contextlib.closing(Watch(tmp_path, inboxes)) as watch:
        watch.arm()
        for site in range(count):
            (folder / f"msoc{site}").mkdir(parents=True)
        assert watch.wait(60)
        while watch.wait(0.3):
            watch.arm()
        files.write(folder / "msoc1/files_done.ok", b"")
        assert watch.wait(60)


@pytest.mark.parametrize(
    "fault",
    [OSError(errno.ENOSPC, "inotify watch limit reached"), queue.Empty()],
    ids=["out of watches", "a share that Windows is slow to open"],
)
def test_the_poll_finds_messages_when_no_watch_can_be_had(network, monkeypatch, fault):
    def refuse(*arguments, **keys):
        raise fault

    monkeypatch.setattr(BaseObserver, "schedule", refuse)
    finish_in_threads(network())


def test_a_watch_that_cannot_be_stopped_holds_up_no_exit(tmp_path, monkeypatch):
    let_go, stop, stoppers = threading.Event(), BaseObserver.stop, []

    def stuck(observer):
        stoppers.append(threading.current_thread())
        let_go.wait(60)
        stop(observer)

    monkeypatch.setattr(BaseObserver, "stop", stuck)
    watch = Watch(tmp_path, "msoc?*")
    watch.arm()
    watch.close()
    left = [thread for thread in stoppers if thread.is_alive()]
    let_go.set()
    assert [thread.daemon for thread in left] == [True]


def test_a_time_out_names_the_awaited_sites_and_running_again_goes_on(network):
    net = network(wait_time_max=0.1, policy={"wait_time_max": 0.1})
    assert_ends(dra_site("run", net.config(1)), 4, "the center's first message")
    net.center(), net.site(2)
    assert_ends(dra_center("run", net.request), 4, "site 1, site 3 in round 1")
    net.finish()
    net.assert_gives_the_papers_estimates()


@pytest.mark.parametrize("damage", [lambda raw: raw[:9], lambda raw: bytes(len(raw))])
def test_a_file_that_has_not_arrived_whole_is_awaited_and_named(network, damage):
    net = network(wait_time_max=0.1, policy={"wait_time_max": 0.1})
    net.center()
    net.site(1), net.site(2)
    (task,) = (net.exchange / "inputfiles").glob("*.parquet")
    whole = task.read_bytes()
    task.write_bytes(damage(whole))
    assert_ends(dra_site("run", net.config(3)), 4, task.name)
    task.write_bytes(whole)
    net.site(3)
    (reply,) = net.outbox(2).glob("*.parquet")
    reply.write_bytes(damage(reply.read_bytes()))
    assert_ends(dra_center("run", net.request), 4, reply.name)
    assert json.loads(net.center("status", "--json").out)["incomplete"] == [reply.name]
    net.finish()  # the site restores it from its own copy
    net.assert_gives_the_papers_estimates()


def test_a_call_that_overlaps_another_does_nothing(network):
    net = network()
    net.round()
    for path, call in (
        (net.exchange / ".lock", net.center),
        (net.dplocal(1) / ".state/lock", lambda: net.site(1)),
    ):
        with filelock.FileLock(path):
            before = contents(net.root)
            ran = call()
            assert (ran.code, ran.text, contents(net.root)) == (0, "", before)
        assert "Round 2" in call().text


def test_a_lock_that_cannot_be_used_is_named(network):
    net = network()
    (net.exchange / ".lock").mkdir(parents=True)
    assert_ends(net.center(), 1, ".lock cannot be used")


def test_two_processes_that_no_lock_keeps_apart_corrupt_nothing(network, monkeypatch):
    for method in ("acquire", "release"):
        monkeypatch.setattr(filelock.FileLock, method, lambda *arguments, **keys: None)
    net = network()

    def twice(call):
        def quietly():
            with contextlib.suppress(OSError, DraError):  # the loser may fail, harmlessly
                call()

        threads = [threading.Thread(target=quietly) for _ in range(2)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()

    for _ in range(4):
        twice(lambda: run_request(net.request, once=True, quiet=True))
        for code in net.codes:
            twice(lambda c=code: Service(load_site(net.config(c)), once=True, quiet=True).run())
    net.finish()
    net.assert_gives_the_papers_estimates()
    assert len(list(net.outbox(1).glob("*.json"))) == net.results()["dc2"].rounds
    assert_ends(net.site(1, "show", "--ledger"), 0, "intact")


def test_status_says_who_is_awaited_and_what_to_do(network):
    net = network()
    assert_ends(net.center("status"), 0, "not started", "Next: Run `dra-center run`")
    assert_ends(net.site(1, "status"), 0, "no request")
    net.center(), net.site(2)
    before = contents(net.root)
    center = json.loads(net.center("status", "--json").out)
    assert (center["state"], center["round"], center["awaiting"]) == ("waiting", 1, [1, 3])
    assert_ends(net.center("status"), 0, f"Awaiting: site 1, site 3 since {center['since']}")
    states = [json.loads(net.site(code, "status", "--json").out)["state"] for code in (1, 2)]
    assert states == ["to answer", "answered"]
    assert contents(net.root) == before
    net.finish()
    assert_ends(net.center("status"), 0, "ended", "Run dc2: converged")


def test_each_side_keeps_a_log_with_times(network):
    net = network()
    net.finish()
    for log in (net.request.with_name("dra-center.log"), net.dplocal(1) / "dra-site.log"):
        lines = log.read_text().splitlines()
        assert all(re.match(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d", line) for line in lines)
        assert "Round 1" in lines[0] and "has ended" in lines[-1]

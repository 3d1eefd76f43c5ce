"""Any party's folder may be restored from a backup, taken at any point of a request."""

import re
import shutil
import time

import pytest

from support.carriers import PopMedNet, copy_files, finish_over
from support.cohorts import rossi
from support.network import (
    EXAMPLE_1,
    OPT_IN,
    Network,
    assert_ends,
    assert_same_tables,
    contents,
    dra_center,
)

# One site's folders are restored. A loose criterion keeps the request short.
ROWS = rossi().query("dp_cd == 1")
RUN = EXAMPLE_1 | {"xconv": 0.01}
FOLDERS = {
    "center": lambda net: net.exchange,
    "dplocal": lambda net: net.dplocal(1),
    "site": lambda net: net.folder(1),
}


def restore(folder, backup):
    shutil.rmtree(folder, ignore_errors=True)
    if backup.exists():
        shutil.copytree(backup, folder)
    else:
        folder.mkdir()


def carry_zips(net):
    """Each party does what the other's messages ask of it."""
    out, back = net.root / "out.zip", net.root / "back.zip"
    if net.center("pack", out).code:
        return
    taken = net.site(1, "unpack", out)
    if taken.code:
        assert_ends(taken, 2, "If this is the latest, empty")
        shutil.rmtree(net.folder(1) / "inputfiles")
        taken = net.site(1, "unpack", out)
    assert_ends(taken, 0)
    net.site(1)
    earlier = re.findall(r"--reply-to \w+", taken.text)
    if net.site(1, "pack", back, *" ".join(earlier).split()).code == 0:
        assert_ends(net.center("unpack", back), 0)


WAYS = {"shared": lambda net: None, "copied": copy_files, "zips": carry_zips}


def backups_of_a_request(net, carry, store):
    """A copy of everything after each party's call."""
    backups = []
    while not net.has_ended:
        for call in (net.center, net.sites):
            call()
            backups.append(shutil.copytree(net.root, store / str(len(backups))))
            carry(net)
    return backups


def finish_following_advice(net, carry):
    for _ in range(12):
        ran = net.center()
        if ran.code:
            assert_ends(ran, 1, "--retry")
            assert_ends(net.center("run", "--retry"), 0)
        carry(net)
        assert net.site(1).code in (0, 1)
        carry(net)
        if (net.msoc / "job_done.ok").exists():
            return
    raise AssertionError(f"All wait:\n{net.center('status').text}{net.site(1, 'status').text}")


@pytest.mark.parametrize(
    ("way", "party"),
    [
        *(("shared", party) for party in ("center", "dplocal")),
        *(("copied", party) for party in FOLDERS),
        *(("zips", party) for party in ("center", "site")),
    ],
)
def test_a_restore_at_any_point_ends_in_the_same_tables(tmp_path, way, party):
    carry, transfer = WAYS[way], "shared" if way == "shared" else "manual"
    net = Network(tmp_path / "live", ROWS, [RUN], transfer, OPT_IN)
    backups = backups_of_a_request(net, carry, tmp_path / "backups")
    expected, folder = net.results()["dc1"], FOLDERS[party](net)
    time.sleep(1)  # a message's time is in whole seconds, and no restore is quicker
    last = len(backups) - 1
    assert last >= 7
    # Each backup is put back a round later, and after the end.
    cases = {(old, now) for old in range(last) for now in (min(old + 2, last), last)}
    for old, now in sorted(cases):
        print(f"backup {old} is restored at point {now}")
        restore(net.root, backups[now])
        left = {name for name in contents(net.outbox(1)) if name.startswith("site1_")}
        restore(folder, backups[old] / folder.relative_to(net.root))
        finish_following_advice(net, carry)
        assert_same_tables(net.results()["dc1"], expected)
        assert_ends(net.site(1, "status"), 0, ": ended")
        assert_ends(net.site(1, "show", "--ledger"), 0, *left)


def back_up(folder):
    return shutil.copytree(folder, folder.with_name("backup"))


@pytest.fixture
def set_zone(monkeypatch):
    """Windows cannot change a process's zone, and keeps its own."""
    apply = getattr(time, "tzset", lambda: None)
    with monkeypatch.context() as patch:
        yield lambda zone: (patch.setenv("TZ", zone), apply())
    apply()


@pytest.mark.parametrize("transfer", ["shared", "manual"])
def test_the_ledger_shows_a_round_that_a_restored_center_asked_again(network, transfer, set_zone):
    """The site serves a root, where it passes over requests that seem to have ended."""
    net = network(ROWS, transfer=transfer, request_dir="../root/req")
    net.exchange = net.root / "root" / "req"
    net.msoc = net.exchange / "msoc"
    own = net.exchange if transfer == "shared" else net.root / "own" / "req"
    own.mkdir(parents=True)
    net.edit_site(1, request_dir=None, request_root=str(own.parent))
    net.folder = lambda code: own
    carry = (lambda: copy_files(net)) if transfer == "manual" else lambda: None
    set_zone("CEST-2")
    net.center(), carry(), net.site(1), carry()
    backup = shutil.copytree(net.exchange, net.root / "backup")
    net.finish(carry)
    time.sleep(1)
    set_zone("CET-1")  # summer time ends, so later messages bear earlier hours
    restore(net.exchange, backup)
    net.finish(carry)
    shown = net.site(1, "show", "--ledger")
    assert_ends(shown, 0, "round 2: sent\n  This round was answered twice.", "intact: 3 entries")
    assert net.site(1, "show", "--round", 2).out.count("Reply to round 2") == 2


def test_a_center_that_keeps_running_through_a_restore_gives_the_same_tables(network, monkeypatch):
    whole, net = (network(runs=[EXAMPLE_1], policy=OPT_IN) for _ in range(2))
    whole.finish()
    waits = []

    def meanwhile(watch, seconds):
        net.sites()
        waits.append(seconds)
        if len(waits) == 1:
            back_up(net.exchange)
        if len(waits) == 3:
            restore(net.exchange, net.root / "backup")

    monkeypatch.setattr("dra_core.console.watch.Watch.wait", meanwhile)
    assert_ends(dra_center("run", net.request), 0)
    assert len(waits) == whole.results()["dc1"].rounds + 2
    asked = [sorted(p.name for p in n.exchange.glob("inputfiles/*.parquet")) for n in (net, whole)]
    assert asked[0] == asked[1]  # the names hold the tasks' hashes
    assert_same_tables(net.results()["dc1"], whole.results()["dc1"])


def test_a_restored_site_adopts_its_later_reply_and_records_the_gap(network):
    net = network(ROWS)
    net.round()
    backup = back_up(net.dplocal(1))
    net.round()
    left = contents(net.outbox(1))
    restore(net.dplocal(1), backup)
    before = net.site(1, "show", "--ledger")
    assert_ends(before, 1, "has a gap", "`dra-site run --once` records it")
    assert_ends(net.site(1), 0, "Round 2", "restored from an older backup")
    assert contents(net.outbox(1)) == left
    after = net.site(1, "show", "--ledger")
    assert_ends(after, 0, "round 2: found\n  A gap", "a gap, of 1 reply or more")
    assert after.out.count("run dc2 on rows: week") == 2
    assert "intact" not in before.text + after.text
    shown = net.site(1, "show")
    assert_ends(shown, 0, "found in the outbox", "The notes that went with it are lost")
    assert "Fewest people" not in shown.text
    assert_ends(net.finish(), 0)


def test_dplocal_may_be_restored_during_a_popmednet_job(network):
    net = network(ROWS, transfer="popmednet")
    carrier, backup = PopMedNet(net), None
    while not any(net.outbox(1).glob("site1_r0002_*.json")):
        net.round(), carrier()
        if backup is None and any(net.outbox(1).glob("site1_r0001_*.json")):
            backup = back_up(net.dplocal(1))
    restore(net.dplocal(1), backup)
    finish_over(carrier)
    assert carrier.ending == "job_done.ok"
    assert_ends(net.site(1, "show", "--ledger"), 0, "round 2: found")

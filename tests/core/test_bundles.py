"""A wrong bundle is named as such, and changes nothing."""

import zipfile

import pytest

from support.carriers import carry_zips
from support.network import EXAMPLE_2, assert_ends, contents


@pytest.fixture
def net(network):
    """After the first round: out.zip holds its instruction, and reply1.zip site 1's reply."""
    net = network(transfer="manual")
    net.center(), carry_zips(net), net.sites(), carry_zips(net)
    return net


def assert_changes_nothing(net, call, code, *words):
    before = contents(net.root)
    assert_ends(call(), code, "Nothing was changed", *words)
    assert contents(net.root) == before


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    target = path.with_name("changed.zip")
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in change(members).items():
            archive.writestr(name, content)
    return target


def test_delivered_twice(net):
    assert_changes_nothing(net, lambda: net.site(1, "unpack", net.root / "out.zip"), 0, "already")
    assert_changes_nothing(net, lambda: net.center("unpack", net.root / "reply1.zip"), 0, "already")


def test_carried_the_wrong_way(net):
    assert_changes_nothing(net, lambda: net.center("unpack", net.root / "out.zip"), 2, "the sites")
    reply = net.root / "reply1.zip"
    assert_changes_nothing(net, lambda: net.site(2, "unpack", reply), 2, "reply from site 1")


def test_for_another_request(net, network):
    other = network(transfer="manual")
    other.center(), carry_zips(other), other.sites(), carry_zips(other)
    for call in (
        lambda: net.site(1, "unpack", other.root / "out.zip"),
        lambda: net.center("unpack", other.root / "reply1.zip"),
    ):
        assert_changes_nothing(net, call, 2, "another request")


def test_for_other_sites(net):
    net.edit_site(1, dp_cd=9)
    assert_changes_nothing(net, lambda: net.site(1, "unpack", net.root / "out.zip"), 2, "Site 9")


def test_for_an_earlier_round(net):
    first = (net.root / "out.zip").rename(net.root / "first.zip")
    net.center(), carry_zips(net)
    for path in (net.folder(1) / "inputfiles").glob("center_r0001*"):
        path.unlink()
    assert_changes_nothing(net, lambda: net.site(1, "unpack", first), 2, "is for round 1")


def with_parquet(change):
    return lambda members: {
        name: change(raw) if name.endswith(".parquet") else raw for name, raw in members.items()
    }


@pytest.mark.parametrize(
    "change",
    [
        with_parquet(lambda raw: raw[::-1]),
        with_parquet(lambda raw: raw + bytes(10**7)),
        lambda members: {name: raw for name, raw in members.items() if name.endswith(".json")},
        lambda members: {name: raw + b" " for name, raw in members.items()},
        lambda members: {f"../{name}": raw for name, raw in members.items()},
    ],
)
def test_damaged(net, change):
    bundle = rewritten(net.root / "reply1.zip", change)
    assert_changes_nothing(net, lambda: net.center("unpack", bundle), 2, "damaged")


def test_cut_short(net):
    bundle = net.root / "out.zip"
    bundle.write_bytes(bundle.read_bytes()[:-40])
    assert_changes_nothing(net, lambda: net.site(1, "unpack", bundle), 2, "damaged")


def test_only_the_listed_files_are_taken(net):
    net.center(), net.center("pack", net.root / "out.zip")
    extras = {"../../stray.txt": b"x", "sub/stray.txt": b"x", "stray.txt": b"x"}
    bundle = rewritten(net.root / "out.zip", lambda members: members | extras)
    assert_ends(net.site(1, "unpack", bundle), 0, "Delivered round 2")
    assert not list(net.root.parent.rglob("stray.txt"))


def test_a_site_is_told_when_it_has_nothing_to_carry(network):
    net = network(runs=[EXAMPLE_2 | {"dp_cd_list": "1 2"}], transfer="manual")
    message, reply = net.root / "message.zip", net.root / "reply.zip"
    net.center(), net.center("pack", message)
    assert_ends(net.site(3, "unpack", message), 0, "asks nothing of this site")
    assert_ends(net.site(3, "pack", reply), 2, "asks nothing of this site")
    assert not reply.exists()

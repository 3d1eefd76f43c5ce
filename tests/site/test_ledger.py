"""Any line that dra did not write shows, and no crash looks like one."""

import itertools
import json
import shutil

import pytest

from dra_core.exchange.message import sha256
from support.faults import Crash, failing_from
from support.network import EXAMPLE_1, OPT_IN, Network, assert_ends


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """Three rounds in."""
    net = Network(tmp_path_factory.mktemp("whole"), runs=[EXAMPLE_1], policy=OPT_IN)
    net.round(), net.round(), net.round()
    return net


@pytest.fixture
def net(whole, tmp_path):
    return Network.existing(shutil.copytree(whole.root, tmp_path / "copy"), whole.codes)


def rewrite(net, change):
    path = net.dplocal(1) / "ledger.jsonl"
    path.write_text("".join(f"{line}\n" for line in change(path.read_text().splitlines())))


def invented(line, **keys):
    return json.dumps(json.loads(line) | {"request_id": "invented"} | keys, separators=(",", ":"))


FORGERIES = {
    "invented, then the line before again": lambda a, b, c: [a, invented(b), a, b, c],
    "invented in its place in the chain": lambda a, b, c: [a, invented(b), b, c],
    "chained to the end": lambda a, b, c: [a, b, c, invented(c, previous=sha256(c.encode()))],
    "first repeated": lambda a, b, c: [a, a, b, c],
    "last repeated": lambda a, b, c: [a, b, c, c],
    "repeated at another time": lambda a, b, c: [a, json.dumps(json.loads(a) | {"time": ""}), b, c],
    "swapped": lambda a, b, c: [a, c, b],
    "words": lambda a, b, c: [a, "round 9 was sent", b, c],
    "an entry with a tail": lambda a, b, c: [a, invented(b) + "x", b, c],
    "other JSON": lambda a, b, c: [a, '{"round": 9}', b, c],
    "blank": lambda a, b, c: [a, "", b, c],
}


@pytest.mark.parametrize("forge", FORGERIES.values(), ids=FORGERIES)
def test_a_forgery_shows_and_still_does_after_more_rounds(net, forge):
    rewrite(net, lambda lines: forge(*lines))
    for _ in range(2):
        shown = net.site(1, "show", "--ledger")
        assert_ends(shown, 1, "has been altered")
        assert "intact" not in shown.text
        net.round()


@pytest.mark.parametrize("scrap", [b'{"format_version":1,"prev', bytes(40)], ids=["cut", "NULs"])
def test_a_line_torn_by_a_crash_is_named_and_is_no_alteration(net, scrap):
    with (net.dplocal(1) / "ledger.jsonl").open("ab") as file:
        file.write(scrap)
    net.round()
    assert_ends(net.site(1, "show", "--ledger"), 0, "Line 4 is cut short", "intact: 4 entries")


def test_a_crash_at_any_point_of_a_reply_leaves_the_ledger_intact(net, tmp_path):
    net.center()
    saved = shutil.copytree(net.root, tmp_path / "saved")
    for number in itertools.count(1):
        with failing_from(number, Crash) as failed:
            net.site(1)
        assert_ends(net.site(1, "show", "--ledger"), 0, "intact")
        net.site(1)
        assert_ends(net.site(1, "show", "--ledger"), 0, "intact: 4 entries")
        if not failed:
            break
        shutil.rmtree(net.root)
        shutil.copytree(saved, net.root)
    assert number > 15

"""`keygen`, and what `check` says of key_file and known_keys."""

import base64
import json
import os
import re

import pytest

from dra_core.crypto.keys import PublicKey
from support.keys import give_keys, known_keys
from support.network import assert_ends


def fingerprint(ran):
    assert_ends(ran, 0)
    return re.search(r"fingerprint ([0-9a-f ]{39})\.", ran.out)[1]


def test_keygen_prints_one_line_and_never_overwrites(network):
    net = network(known_keys="not yet.keys")
    first = net.center("keygen")
    assert re.fullmatch(r"center dra1:\S{132}\n", first.out)
    path = net.request.with_name("dra-center.key")
    raw = path.read_bytes()
    assert net.center("keygen").out == first.out
    assert path.read_bytes() == raw
    assert json.loads(raw)["secret"][:16] not in first.text
    assert os.name != "posix" or path.stat().st_mode & 0o777 == 0o600
    assert net.site(2, "keygen").out.startswith("site2 dra1:")
    assert_ends(net.center("check"), 2, "not yet.keys, which does not exist")
    assert net.center("keygen", "--new").out != first.out
    assert path.with_name("dra-center.key.old1").read_bytes() == raw


def test_the_fingerprint_is_of_the_keys_and_not_of_the_text(network):
    net = give_keys(network())
    lines = known_keys(net, 1).read_text().splitlines()
    text = "\r\n".join(["# ours", "", *(f"{line} a comment" for line in reversed(lines))])
    known_keys(net, 1).write_bytes(text.encode("utf-16"))  # as PowerShell's > writes it
    assert fingerprint(net.site(1, "check")) == fingerprint(net.center("check"))
    begun, added = "\n".join([*lines[:-1], ""]), f"{lines[-1]}\r\n"
    known_keys(net, 1).write_bytes(begun.encode("utf-8-sig") + added.encode("utf-16-le"))  # by >>
    assert fingerprint(net.site(1, "check")) == fingerprint(net.center("check"))
    known_keys(net, 1).write_text("\n".join(lines[:-1]))
    assert fingerprint(net.site(1, "check")) != fingerprint(net.center("check"))
    assert_ends(net.site(1, "check", net.request), 2, "has no key for site 3")


def test_each_fault_in_known_keys_is_named_and_nothing_is_sent(network):
    net = give_keys(network())
    center, one, two, three = known_keys(net).read_text().splitlines()
    stranger = network().center("keygen").out
    good = base64.b64decode(two.split(":")[1])
    low_order = PublicKey(good[:64] + bytes(32)).line("site2")
    faults = {
        "has no key for site 2": [center, one, three],
        "has no key for the center": [one, two, three],
        "has another key for the center": [stranger, one, two, three],
        "line 2: the key of site 1 is cut short": [center, one[:-4], two, three],
        "line 1: the key of the center is cut": [center[:20] + center[20:].swapcase()],
        "line 3: the key of site 2": [center, one, low_order, three],
        "line 2 must begin with a party": [center, one.split()[1]],
        "line 2 is a second key for the center": [center, stranger],
        "site 2 has the same key as site 1": [center, one, one.replace("site1", "site2"), three],
    }
    for words, lines in faults.items():
        known_keys(net).write_text("\n".join(lines))
        for verb in ("check", "run"):
            assert_ends(net.center(verb), 2, "network.keys", words)
        assert not list(net.exchange.rglob("center_*"))


@pytest.mark.parametrize("spare_bit", [0, 128], ids=["the same bytes", "the same point"])
def test_two_sites_listed_with_one_masking_key_are_refused(network, spare_bit):
    net = give_keys(network())
    center, one, two, three = known_keys(net).read_text().splitlines()
    first, last = (PublicKey.parse(line.split()[1]).raw for line in (one, three))
    twin = PublicKey(last[:64] + first[64:-1] + bytes([first[-1] | spare_bit]))
    known_keys(net, 2).write_text("\n".join([center, one, two, twin.line("site3")]))
    for verb in ("check", "run"):
        assert_ends(net.site(2, verb), 2, "line 4: site 3 has the same masking key as site 1")


def test_each_fault_of_a_private_key_is_named_and_no_secret_is(network):
    net = give_keys(network())
    path = net.dplocal(1) / "dra-site.key"
    raw = path.read_bytes()
    faults = {
        "is the key of site 2": (net.dplocal(2) / "dra-site.key").read_bytes(),
        "is damaged": raw[:-20],
        "newer than this dra": raw.replace(b'"format_version": 1', b'"format_version": 2'),
    }
    for words, content in faults.items():
        path.write_bytes(content)
        for verb in ("check", "run", "keygen"):
            ran = net.site(1, verb)
            assert_ends(ran, 2, str(path), words)
            assert json.loads(raw)["secret"][:16] not in ran.text
        assert path.read_bytes() == content
    path.unlink()
    assert_ends(net.site(1, "check"), 2, "private key of site 1, does not exist")


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such modes")
def test_a_key_that_others_can_read_is_refused(network):
    net = give_keys(network())
    (net.dplocal(1) / "dra-site.key").chmod(0o640)
    assert_ends(net.site(1), 2, "chmod 600")


@pytest.mark.parametrize("key", ["key_file", "known_keys"])
def test_neither_file_may_lie_in_the_folder_that_is_exchanged(network, key):
    net = give_keys(network())
    net.edit(**{key: "../exchange/file"})
    net.edit_site(1, **{key: "../exchange/file"})
    for verb in ("keygen", "check", "run"):
        for ran in (net.center(verb), net.site(1, verb)):
            assert_ends(ran, 2, key, "inside the folder that is exchanged")
    assert not (net.exchange / "file").exists()

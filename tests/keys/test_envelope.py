"""The bytes of keys and envelopes, against vectors that make_vectors.py wrote."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from dra_core.crypto.envelope import Enclosure, open_part, seal
from dra_core.crypto.keys import Keyring, PrivateKey, PublicKey
from dra_core.exchange.message import Unopened
from dra_core.exchange.sealed import read_envelope

VECTORS = json.loads(Path(__file__).with_name("vectors.json").read_text())
RAW = json.dumps(VECTORS["file"], indent=1).encode() + b"\n"
PRIVATE = {"center": PrivateKey(bytes(range(128))), "site1": PrivateKey(bytes(range(128, 256)))}
KNOWN = {party: key.public for party, key in PRIVATE.items()}
CENTER, SITE = (Keyring(party, key, KNOWN) for party, key in PRIVATE.items())
KEY, NAME, PLAIN = bytes(range(100, 132)), "center_r0001", [b"the header", b"a file"]


def test_keys_have_the_pinned_bytes():
    assert KNOWN["site1"].line("site1") == VECTORS["line"]
    assert PublicKey.parse(VECTORS["line"].split()[1]) == KNOWN["site1"]
    assert SITE.fingerprint().hex() == VECTORS["fingerprint"]
    assert SITE.pair_secret("center") == CENTER.pair_secret("site1")
    assert SITE.pair_secret("center").hex() == VECTORS["pair_secret"]


def test_a_signature_holds_for_its_party_label_and_content_alone():
    signature = SITE.sign("counts", b"7")
    assert CENTER.verifies("site1", "counts", b"7", signature)
    others = [("center", "counts", b"7"), ("site9", "counts", b"7"), ("site1", "count", b"s7")]
    assert not any(CENTER.verifies(*other, signature) for other in others)
    assert not CENTER.verifies("site1", "counts", b"7", signature[:-1])


def test_the_pinned_envelope_opens_for_each_reader_with_its_own_key():
    envelope = read_envelope(NAME, RAW)
    assert [envelope.content_key(party, key) for party, key in PRIVATE.items()] == [KEY, KEY]
    assert envelope.content_key("site1", PRIVATE["center"]) is None
    assert open_part(KEY, 0, envelope.body) == PLAIN[0]
    assert open_part(KEY, 1, bytes.fromhex(VECTORS["part"])) == PLAIN[1]
    assert open_part(KEY, 1, envelope.body) is None
    assert envelope.digest(PLAIN[0]).hex() == VECTORS["digest"]


def test_sealing_gives_the_pinned_bytes_but_for_the_ephemeral_keys():
    pinned, (made, parts) = read_envelope(NAME, RAW), seal(CENTER, NAME, ["site1"], PLAIN, KEY)
    assert [part.hex() for part in parts] == [VECTORS["part"]]
    assert replace(made, readers=pinned.readers, signature=pinned.signature) == pinned
    assert made.is_whole()
    assert made.content_key("site1", PRIVATE["site1"]) == KEY


def test_the_signature_covers_every_field():
    true = read_envelope(NAME, RAW)
    site, part = true.readers["site1"], true.parts[0]
    changes = [
        {"name": "center_r0002"},
        {"sender": "site1", "sender_key": KNOWN["site1"].raw},
        {"readers": {"center": true.readers["center"]}},
        {"readers": {**true.readers, "site1": replace(site, fingerprint=bytes(32))}},
        {"readers": {**true.readers, "site1": replace(site, wrapped=bytes(80))}},
        {"body": true.body[::-1]},
        {"parts": ()},
        {"parts": (Enclosure(part.size + 1, part.sha256),)},
        {"parts": (Enclosure(part.size, bytes(32)),)},
    ]
    assert [change for change in changes if replace(true, **change).is_whole()] == []


def test_no_byte_of_the_file_can_be_changed():
    for position in range(len(RAW)):
        changed = RAW[:position] + bytes([RAW[position] ^ 1]) + RAW[position + 1 :]
        with pytest.raises(Unopened):
            read_envelope(NAME, changed)


def test_the_digest_covers_the_content_and_every_partys_key_but_not_the_sealing():
    def digest(third, body=b"told", key=KEY):
        keyring = replace(CENTER, known=KNOWN | {"site2": PrivateKey(third * 128).public})
        return seal(keyring, NAME, ["site1", "site2"], [body], key)[0].digest(body)

    assert digest(b"a") == digest(b"a", key=bytes(32))
    assert len({digest(b"a"), digest(b"b"), digest(b"a", b"other")}) == 3

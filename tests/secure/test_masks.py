"""The arithmetic of masks. The expected bytes are worked out here from the equations."""

import hashlib
import hmac
from fractions import Fraction

import numpy as np
import pytest
import scipy.stats
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

from dra_core.crypto.keys import Keyring, PrivateKey, PublicKey, frame
from dra_core.crypto.masks import POINT, Pads, filled, opened

KEYS = {f"site{n}": PrivateKey(hashlib.shake_128(bytes([n])).digest(128)) for n in (1, 2, 3)}
KNOWN = {party: key.public for party, key in KEYS.items()}


def pads(party, binding=b"binding", parties=tuple(KEYS)):
    return Pads(Keyring(party, KEYS[party], KNOWN), parties, binding)


def test_the_bytes_are_those_of_the_equations():
    def pad(other):
        secret = KEYS["site2"].masking.exchange(KNOWN[other].masking)
        both = b"".join(frame(name, KNOWN[name].raw) for name in sorted(["site2", other]))
        pair = hashlib.sha256(frame("dra 1 keys") + both).digest()
        info = hashlib.sha256(frame("dra 2 pad", pair, b"binding", "name")).digest()
        key = hmac.digest(hmac.digest(bytes(32), secret, "sha256"), info + b"\1", "sha256")
        stream = Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor().update(bytes(64))
        return np.array([int.from_bytes(stream[at : at + 32], "little") for at in (0, 32)], object)

    words = (np.array([-5, 1]) + pad("site3") - pad("site1")) % 2**256
    expected = b"".join(word.to_bytes(32, "little") for word in words)
    assert pads("site2").masked("name", [-5]) == expected
    assert expected.hex().startswith("a4ad4866c64d5aa7b86276276d526111")


def test_only_the_sum_over_all_the_sites_opens():
    own = {"site1": [3, -(2**240)], "site2": [-10, 1], "site3": [2, 0]}
    words = [pads(party).masked("sums", numbers) for party, numbers in own.items()]
    assert opened(words) == [-5, 1 - 2**240]
    assert opened(words[:1]) is None and opened(words[:2]) is None
    others = (
        pads("site3", binding=b"another instruction").masked("sums", own["site3"]),
        pads("site3", parties=("site1", "site3")).masked("sums", own["site3"]),
        pads("site3").masked("other sums", own["site3"]),
        pads("site3").withheld("sums", 2),
    )
    assert all(opened([*words[:2], third]) is None for third in others)
    with pytest.raises(OverflowError):
        pads("site1").masked("sums", [2**245])


def test_the_pads_of_two_sites_with_one_masking_key_do_not_cancel():
    """Site 2 adds one pad and subtracts the other. Were they equal, its numbers would lie bare."""
    for twin in (KNOWN["site1"], PublicKey(KNOWN["site3"].raw[:64] + KNOWN["site1"].raw[64:])):
        keyring = Keyring("site2", KEYS["site2"], KNOWN | {"site3": twin})
        assert opened([Pads(keyring, tuple(KEYS), b"binding").masked("sums", [42])]) is None


def test_filling_stays_within_the_last_place():
    values = np.array([0.1, -3e20, 1500.0, 0.0, 1e-60])
    for value, whole in zip(values, filled(b"key", "name", values), strict=True):
        slack = max(Fraction(np.spacing(abs(value))) / 2, Fraction(1, 2**POINT)) * (value != 0)
        assert abs(Fraction(whole, 2**POINT) - Fraction(value)) <= slack


def test_the_bits_of_a_total_below_the_last_places_are_uniform():
    """Counts and ratios of counts, which unfilled would show each site's rows."""
    rng = np.random.RandomState(0)
    by_site = [rng.randint(1, 50, 4000) / rows for rows in (64, 700, 3100)]
    parts = (filled(key.noise, "name", x) for key, x in zip(KEYS.values(), by_site, strict=True))
    totals = [sum(each) for each in zip(*parts, strict=True)]
    last_place = POINT + np.frexp(np.max(by_site, axis=0))[1] - 53
    for depth in (4, 8, 12, 40, 60):
        pairs = zip(totals, last_place.tolist(), strict=True)
        digits = [(total >> (place - depth)) % 16 for total, place in pairs]
        assert scipy.stats.chisquare(np.bincount(digits, minlength=16)).pvalue > 1e-4

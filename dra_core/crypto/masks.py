"""Numbers that open only as a sum over all the sites (Bonawitz et al. 2017, without drop-outs).

    fixed(x)     x 2^128, a whole number
    filled(x)    fixed(x) + noise, uniform over the width of the float's last place
    noise        ChaCha20 under HKDF(noise key, frame("dra 1 noise", name, the floats' bytes))
    pad(i, j)    ChaCha20 under HKDF(their pair secret, frame("dra 2 pad", pair, binding, name))
    pair         the fingerprint of the names and public keys of i and j
    masked at i  [numbers, 1] + pad(i, j) for each higher j - pad(i, j) for each lower j

The words are modulo 2^256. In the sum over all the sites each pad cancels, and the last word must
come to the number of sites. HKDF is with SHA-256. The binding holds the request's token, the run,
the attempt, the round, the instruction's hash and the sites, so no pad serves twice.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from dra_core.crypto.keys import Keyring, frame
from dra_core.maths.arrays import Bits, Floats, Ints

POINT = 128
WORD_BYTES = 32
LARGEST = 2**116  # so that the sum over a thousand sites cannot wrap around
_RING = 2 ** (8 * WORD_BYTES)
_FLOAT_BITS = 53


def _numbers(words: bytes) -> list[int]:
    places = range(0, len(words), WORD_BYTES)
    return [int.from_bytes(words[at : at + WORD_BYTES], "little") for at in places]


def stream(secret: bytes, size: int, *context: str | bytes) -> bytes:
    info = hashlib.sha256(frame(*context)).digest()
    key = HKDF(SHA256(), 32, salt=None, info=info).derive(secret)
    cipher = Cipher(algorithms.ChaCha20(key, bytes(16)), mode=None)  # each key serves once
    return cipher.encryptor().update(bytes(size))


def _stream(secret: bytes, words: int, *context: str | bytes) -> bytes:
    return stream(secret, WORD_BYTES * words, *context)


def filled(noise_key: bytes, name: str, values: Floats) -> list[int]:
    """An exact sum of floats would keep each site's trace in its last places. A 0 stays 0."""
    flat = np.ravel(values).astype("<f8")
    if not (np.abs(flat) <= LARGEST).all():
        raise OverflowError
    fraction, exponent = np.frexp(flat)
    digits = np.ldexp(fraction, _FLOAT_BITS).astype(np.int64).tolist()
    widths = (exponent + POINT - _FLOAT_BITS).tolist()
    noise = _numbers(_stream(noise_key, len(flat), "dra 1 noise", name, flat.tobytes()))
    return [
        (whole << width) + random % (1 << width) - (1 << (width - 1))
        if whole and width > 0
        else whole >> max(-width, 0)
        for whole, width, random in zip(digits, widths, noise, strict=True)
    ]


@dataclass(frozen=True)
class Pads:
    keyring: Keyring
    parties: Sequence[str]  # every site, this one too, from the lowest code to the highest
    binding: bytes

    @cached_property
    def _pairs(self) -> list[tuple[int, bytes, bytes]]:
        """With each other site: the pad's sign, the pair's secret, and its fingerprint."""
        keys, own = self.keyring, self.parties.index(self.keyring.party)
        return [
            (1 if at > own else -1, keys.pair_secret(other), keys.fingerprint([keys.party, other]))
            for at, other in enumerate(self.parties)
            if at != own
        ]

    def masked(self, name: str, numbers: Sequence[int]) -> bytes:
        if max(map(abs, numbers), default=0) > LARGEST << POINT:
            raise OverflowError
        words = [*numbers, 1]
        for sign, secret, pair in self._pairs:
            pad = _numbers(_stream(secret, len(words), "dra 2 pad", pair, self.binding, name))
            words = [word + sign * random for word, random in zip(words, pad, strict=True)]
        return b"".join((word % _RING).to_bytes(WORD_BYTES, "little") for word in words)

    def masked_counts(self, name: str, counts: Ints) -> Bits:
        """Modulo 2^64, which is room enough for counts."""
        words = counts.astype(np.uint64)
        for sign, secret, pair in self._pairs:
            random = stream(secret, 8 * len(words), "dra 3 counts", pair, self.binding, name)
            (np.add if sign > 0 else np.subtract)(words, np.frombuffer(random, "<u8"), out=words)
        return words

    def withheld(self, name: str, count: int) -> bytes:
        """In place of `masked`. Without the site's own key, the two cannot be told apart."""
        return _stream(self.keyring.noise_key, count + 1, "dra 1 withheld", self.binding, name)


def opened(by_site: Sequence[bytes]) -> list[int] | None:
    """The sum; None if the pads do not cancel."""
    if len({len(words) for words in by_site}) != 1 or not by_site[0]:
        return None
    *totals, check = (sum(words) % _RING for words in zip(*map(_numbers, by_site), strict=True))
    if check != len(by_site):
        return None
    return [total - _RING * (total >= _RING // 2) for total in totals]

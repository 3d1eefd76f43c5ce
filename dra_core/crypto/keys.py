"""A party's keys, and what it knows of the others'.

    private key    s | e | m | n, each 32 random bytes
    public key     Ed25519(s) | X25519(e) | X25519(m)       to sign, to seal, to mask
    frame(a, ...)  len(a) | a | ..., each length in 8 bytes, so that parts cannot run together
    signature      Ed25519 by s of frame("dra 1", label, party, content)
    pair secret    X25519(m of one site, public m of the other)
    fingerprint    SHA-256 of frame("dra 1 keys", party, public key, ...), by party

n is the secret from which a site derives noise. It has no public half.
"""

import base64
import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

SECRET_BYTES = 128
_PREFIX = "dra1:"
_CHECK_BYTES = 3  # after the keys in a public line, so that a slip in copying is told as one


def frame(*parts: str | bytes) -> bytes:
    encoded = (part.encode() if isinstance(part, str) else part for part in parts)
    return b"".join(len(part).to_bytes(8, "big") + part for part in encoded)


def short(fingerprint: bytes) -> str:
    """128 bits, in groups to read aloud."""
    return fingerprint[:16].hex(" ", 2)


def _effect(point: X25519PublicKey) -> bytes:
    """The secret that a point shares with one fixed key. Different bytes can have one effect."""
    return X25519PrivateKey.from_private_bytes(bytes(32)).exchange(point)


@dataclass(frozen=True)
class PublicKey:
    """A party's three public keys: to verify its signatures, to seal to it, and to mask with it."""

    raw: bytes

    @classmethod
    def parse(cls, word: str) -> Self:
        """Raises ValueError unless the word is one that `word` gave."""
        key = cls(base64.b64decode(word.removeprefix(_PREFIX), validate=True)[:-_CHECK_BYTES])
        if len(key.raw) != 96 or key.word != word:
            raise ValueError("not a public key")
        for point in (key.sealing, key.masking):
            _effect(point)  # refuses a point of low order, which would fix the secret
        return key

    @property
    def word(self) -> str:
        return _PREFIX + base64.b64encode(self.raw + self.fingerprint[:_CHECK_BYTES]).decode()

    @property
    def fingerprint(self) -> bytes:
        return hashlib.sha256(self.raw).digest()

    @property
    def signing(self) -> Ed25519PublicKey:
        return Ed25519PublicKey.from_public_bytes(self.raw[:32])

    @property
    def sealing(self) -> X25519PublicKey:
        return X25519PublicKey.from_public_bytes(self.raw[32:64])

    @property
    def masking(self) -> X25519PublicKey:
        return X25519PublicKey.from_public_bytes(self.raw[64:])

    @property
    def masking_effect(self) -> bytes:
        """Equal for two keys if every site would share the same pair secret with both."""
        return _effect(self.masking)

    def verifies(self, party: str, label: str, content: bytes, signature: bytes) -> bool:
        try:
            self.signing.verify(signature, frame("dra 1", label, party, content))
        except (InvalidSignature, ValueError):
            return False
        return True

    def line(self, party: str) -> str:
        return f"{party} {self.word}"


@dataclass(frozen=True)
class PrivateKey:
    secret: bytes = field(repr=False)  # SECRET_BYTES of randomness

    def __post_init__(self) -> None:
        if len(self.secret) != SECRET_BYTES:
            raise ValueError("not a private key")

    @property
    def signing(self) -> Ed25519PrivateKey:
        return Ed25519PrivateKey.from_private_bytes(self.secret[:32])

    @property
    def sealing(self) -> X25519PrivateKey:
        return X25519PrivateKey.from_private_bytes(self.secret[32:64])

    @property
    def masking(self) -> X25519PrivateKey:
        return X25519PrivateKey.from_private_bytes(self.secret[64:96])

    @property
    def noise(self) -> bytes:
        return self.secret[96:]

    @cached_property
    def public(self) -> PublicKey:
        keys = (self.signing, self.sealing, self.masking)
        return PublicKey(b"".join(key.public_key().public_bytes_raw() for key in keys))


@dataclass(frozen=True)
class Keyring:
    """A party's private key, and the public keys of all the parties.

    Parties are named as in a message's header: `center`, `site1`.
    """

    party: str
    private: PrivateKey
    known: Mapping[str, PublicKey]  # this party's too

    def sign(self, label: str, content: bytes) -> bytes:
        return self.private.signing.sign(frame("dra 1", label, self.party, content))

    def verifies(self, party: str, label: str, content: bytes, signature: bytes) -> bool:
        return party in self.known and self.known[party].verifies(party, label, content, signature)

    def pair_secret(self, party: str) -> bytes:
        return self.private.masking.exchange(self.known[party].masking)

    @property
    def noise_key(self) -> bytes:
        return self.private.noise

    def fingerprint(self, parties: Iterable[str] | None = None) -> bytes:
        """Of the whole set, or of these parties' keys."""
        names = sorted(self.known if parties is None else set(parties))
        pairs = (frame(name, self.known[name].raw) for name in names)
        return hashlib.sha256(frame("dra 1 keys") + b"".join(pairs)).digest()

"""Seal content to its readers, and sign what is sealed.

    k            32 random bytes, for one envelope only
    wrapped[r]   HPKE of k to reader r (RFC 9180, base mode: X25519, HKDF-SHA256,
                 ChaCha20-Poly1305), with info = frame("dra 1 wrap", name, sender, r)
    part i       ChaCha20-Poly1305 under k, with i as the nonce. The body is part 0.
    signature    by the sender, under the label "envelope", of frame(name, sender, sender's key,
                 frame(r, fingerprint of r's key, wrapped[r], ...), body, frame(size, SHA-256, ...))
                 over each reader r and each sealed part after the body
    digest       SHA-256 of frame("dra 1 digest", frame(r, fingerprint of r's key, ...), plain body)

The sender is one of the readers. An envelope carries its sender's key, so it shows by itself that
it is whole. Whether that key is the sender's is for the caller to judge.

HPKE draws its own ephemeral keys inside the library. All other randomness is passed in.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from dra_core.crypto.keys import Keyring, PrivateKey, PublicKey, frame

KEY_BYTES = 32
_LABEL = "envelope"
_HPKE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)


@dataclass(frozen=True)
class Reader:
    fingerprint: bytes
    wrapped: bytes


@dataclass(frozen=True)
class Enclosure:
    """Of the sealed bytes, which travel apart."""

    size: int
    sha256: bytes


@dataclass(frozen=True)
class Envelope:
    name: str  # what it is, such as a sender's round or turn, so that it can pass for no other
    sender: str
    sender_key: bytes
    readers: Mapping[str, Reader]
    body: bytes
    parts: tuple[Enclosure, ...]
    signature: bytes

    def signed_bytes(self) -> bytes:
        readers = (frame(p, r.fingerprint, r.wrapped) for p, r in sorted(self.readers.items()))
        parts = (frame(str(part.size), part.sha256) for part in self.parts)
        return frame(
            self.name, self.sender, self.sender_key, b"".join(readers), self.body, b"".join(parts)
        )

    def is_whole(self) -> bool:
        """Whether the key that it carries has signed it, and is the sender's among the readers."""
        key, own = PublicKey(self.sender_key), self.readers.get(self.sender)
        if own is None or own.fingerprint != key.fingerprint:
            return False
        return key.verifies(self.sender, _LABEL, self.signed_bytes(), self.signature)

    def content_key(self, party: str, private: PrivateKey) -> bytes | None:
        info = _info(self.name, self.sender, party)
        try:
            key = _HPKE.decrypt(self.readers[party].wrapped, private.sealing, info)
        except (InvalidTag, ValueError):
            return None
        return key if len(key) == KEY_BYTES else None

    def digest(self, plain_body: bytes) -> bytes:
        keys = (frame(party, reader.fingerprint) for party, reader in sorted(self.readers.items()))
        return hashlib.sha256(frame("dra 1 digest", b"".join(keys), plain_body)).digest()


def _info(name: str, sender: str, reader: str) -> bytes:
    return frame("dra 1 wrap", name, sender, reader)


def _nonce(position: int) -> bytes:
    return position.to_bytes(12, "big")


def seal(
    keyring: Keyring, name: str, recipients: Iterable[str], plain: Sequence[bytes], key: bytes
) -> tuple[Envelope, list[bytes]]:
    """`plain` is the body and then the other parts. Also returns those others, sealed."""
    cipher, sender = ChaCha20Poly1305(key), keyring.party
    body, *others = (cipher.encrypt(_nonce(i), part, None) for i, part in enumerate(plain))
    readers = {}
    for party in sorted({sender, *recipients}):
        public = keyring.known[party]
        wrapped = _HPKE.encrypt(key, public.sealing, _info(name, sender, party))
        readers[party] = Reader(public.fingerprint, wrapped)
    parts = tuple(Enclosure(len(part), hashlib.sha256(part).digest()) for part in others)
    unsigned = Envelope(name, sender, keyring.known[sender].raw, readers, body, parts, b"")
    return replace(unsigned, signature=keyring.sign(_LABEL, unsigned.signed_bytes())), others


def open_part(key: bytes, position: int, sealed: bytes) -> bytes | None:
    try:
        return ChaCha20Poly1305(key).decrypt(_nonce(position), sealed, None)
    except InvalidTag:
        return None

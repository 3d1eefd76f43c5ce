"""A note from one site to the others, which the center carries and cannot read.

    k            HKDF(noise key, frame("dra 3 note", binding, the note)): one note, one key
    wrapped[j]   k XOR HKDF(pair secret with j, frame("dra 3 note key", binding, sender, SHA(body)))
    body         ChaCha20-Poly1305 under k, with a nonce of 0
    sealed       signature | wrapped[j] for each site in turn, the sender too | body

The signature is the sender's, of the binding and of all that follows it. The same note always gives
the same bytes, so a site that answers again after a crash tells nothing new.
"""

import hashlib

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from dra_core.crypto.keys import frame
from dra_core.crypto.masks import Pads, stream

_LABEL = "note"
_KEY, _SIGNATURE, _NONCE = 32, 64, bytes(12)


def _turned(pads: Pads, key: bytes, sender: str, other: str, body: bytes) -> bytes:
    """Wraps a key, or unwraps it."""
    context = ("dra 3 note key", pads.binding, sender, hashlib.sha256(body).digest())
    pad = stream(pads.keyring.pair_secret(other), _KEY, *context)
    return bytes(a ^ b for a, b in zip(key, pad, strict=True))


def _content_key(pads: Pads, note: bytes) -> bytes:
    return stream(pads.keyring.noise_key, _KEY, "dra 3 note", pads.binding, note)


def sealed(pads: Pads, note: bytes) -> bytes:
    key, own = _content_key(pads, note), pads.keyring.party
    body = ChaCha20Poly1305(key).encrypt(_NONCE, note, None)
    wrapped = (_turned(pads, key, own, party, body) for party in pads.parties)
    rest = b"".join([*wrapped, body])
    return pads.keyring.sign(_LABEL, frame(pads.binding, rest)) + rest


def unsealed(pads: Pads, sender: str, content: bytes) -> bytes | None:
    """None unless that site made it, for this very occasion."""
    signature, rest = content[:_SIGNATURE], content[_SIGNATURE:]
    if not pads.keyring.verifies(sender, _LABEL, frame(pads.binding, rest), signature):
        return None
    at, body = _KEY * pads.parties.index(pads.keyring.party), rest[_KEY * len(pads.parties) :]
    try:
        key = _turned(pads, rest[at : at + _KEY], sender, sender, body)
        return ChaCha20Poly1305(key).decrypt(_NONCE, body, None)
    except (InvalidTag, ValueError):
        return None

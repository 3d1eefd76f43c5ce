"""A site's own results, locked so that they open only together with every other site's.

    secret   the first 28 bytes under HKDF(noise key, frame("dra 3 results", binding, the results))
    locked   ChaCha20-Poly1305 under SHA-256(secret), of the results padded to a power of 2

The site puts the secret into its own slot of a masked array. A site that holds its results back
sends random words for that array, so no slot opens, and locked results that look like any other's.
"""

import hashlib

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from dra_core.crypto.masks import Pads, stream

_SECRET, _LENGTH, _NONCE = 28, 8, bytes(12)
_LEAST_SIZE = 2**15  # more than any site's need, so that the length tells nothing


def _cipher(secret: int) -> ChaCha20Poly1305:
    return ChaCha20Poly1305(hashlib.sha256(str(secret).encode()).digest())


def locked(pads: Pads, results: bytes) -> tuple[list[int], bytes]:
    """The array of slots, and the locked results."""
    random = stream(pads.keyring.noise_key, _SECRET, "dra 3 results", pads.binding, results)
    secret, plain = int.from_bytes(random), len(results).to_bytes(_LENGTH) + results
    plain = plain.ljust(max(_LEAST_SIZE, 1 << len(plain).bit_length()), b"\0")
    slots = [secret * (party == pads.keyring.party) for party in pads.parties]
    return slots, _cipher(secret).encrypt(_NONCE, plain, None)


def unlocked(secret: int, content: bytes) -> bytes | None:
    try:
        plain = _cipher(secret).decrypt(_NONCE, content, None)
    except InvalidTag:
        return None
    return plain[_LENGTH : _LENGTH + int.from_bytes(plain[:_LENGTH])]

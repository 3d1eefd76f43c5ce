"""Write vectors.json: one envelope, made from the equations and with no code of dra's.

HPKE is written out from RFC 9180 here, so that its ephemeral keys can be fixed.
"""

import base64
import hashlib
import hmac
import json
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

SECRETS = {"center": bytes(range(128)), "site1": bytes(range(128, 256))}
KEY, NAME, PLAIN = bytes(range(100, 132)), b"center_r0001", [b"the header", b"a file"]


def sha(content):
    return hashlib.sha256(content).digest()


def frame(*parts):
    return b"".join(len(part).to_bytes(8, "big") + part for part in parts)


def point(secret):
    return X25519PrivateKey.from_private_bytes(secret).public_key().public_bytes_raw()


def shared(secret, public):
    private = X25519PrivateKey.from_private_bytes(secret)
    return private.exchange(X25519PublicKey.from_public_bytes(public))


def public_key(secret):
    signing = Ed25519PrivateKey.from_private_bytes(secret[:32]).public_key().public_bytes_raw()
    return signing + point(secret[32:64]) + point(secret[64:96])


def extract(suite, salt, label, material):
    return hmac.digest(salt, b"HPKE-v1" + suite + label + material, "sha256")


def expand(suite, key, label, info, size):
    labelled = size.to_bytes(2, "big") + b"HPKE-v1" + suite + label + info
    return hmac.digest(key, labelled + b"\x01", "sha256")[:size]


def hpke(ephemeral, public, info, plain):
    kem, suite, sent = b"KEM\x00\x20", b"HPKE\x00\x20\x00\x01\x00\x03", point(ephemeral)
    seed = extract(kem, b"", b"eae_prk", shared(ephemeral, public))
    secret = extract(suite, expand(kem, seed, b"shared_secret", sent + public, 32), b"secret", b"")
    hashes = extract(suite, b"", b"psk_id_hash", b"") + extract(suite, b"", b"info_hash", info)
    key = expand(suite, secret, b"key", b"\x00" + hashes, 32)
    nonce = expand(suite, secret, b"base_nonce", b"\x00" + hashes, 12)
    return sent + ChaCha20Poly1305(key).encrypt(nonce, plain, None)


def vectors():
    keys = {party.encode(): public_key(secret) for party, secret in SECRETS.items()}
    cipher = ChaCha20Poly1305(KEY)
    body, part = (cipher.encrypt(i.to_bytes(12, "big"), p, None) for i, p in enumerate(PLAIN))
    wrapped = {
        party: hpke(sha(party), key[32:64], frame(b"dra 1 wrap", NAME, b"center", party), KEY)
        for party, key in keys.items()
    }
    readers = b"".join(frame(party, sha(key), wrapped[party]) for party, key in keys.items())
    parts = frame(str(len(part)).encode(), sha(part))
    signed = frame(NAME, b"center", keys[b"center"], readers, body, parts)
    signer = Ed25519PrivateKey.from_private_bytes(SECRETS["center"][:32])
    named = b"".join(frame(party, sha(key)) for party, key in keys.items())
    whole_set = b"".join(frame(party, key) for party, key in keys.items())
    checked = keys[b"site1"] + sha(keys[b"site1"])[:3]
    file = {
        "format_version": 3,
        "sealed_by": "center",
        "sender_key": keys[b"center"].hex(),
        "readers": {p.decode(): [sha(key).hex(), wrapped[p].hex()] for p, key in keys.items()},
        "parts": [[len(part), sha(part).hex()]],
        "body": base64.b64encode(body).decode(),
        "signature": signer.sign(frame(b"dra 1", b"envelope", b"center", signed)).hex(),
    }
    return {
        "line": "site1 dra1:" + base64.b64encode(checked).decode(),
        "fingerprint": sha(frame(b"dra 1 keys") + whole_set).hex(),
        "pair_secret": shared(SECRETS["center"][64:96], keys[b"site1"][64:]).hex(),
        "digest": sha(frame(b"dra 1 digest", named, PLAIN[0])).hex(),
        "part": part.hex(),
        "file": file,
    }


if __name__ == "__main__":
    Path(__file__).with_name("vectors.json").write_text(json.dumps(vectors(), indent=1) + "\n")

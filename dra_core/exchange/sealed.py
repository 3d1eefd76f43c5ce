"""Messages and turn notes in their sealed form. dra_core/crypto/envelope.py has the equations."""

import base64
import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, ClassVar, Self

from pydantic import Field

from dra_core import files
from dra_core.crypto.envelope import KEY_BYTES, Enclosure, Envelope, Reader, open_part, seal
from dra_core.crypto.keys import PrivateKey
from dra_core.errors import ConfigError
from dra_core.exchange import key_files
from dra_core.exchange.key_places import KeyPlaces
from dra_core.exchange.message import (
    CENTER,
    SENDER,
    UNSIGNED,
    Carried,
    Digest,
    Header,
    Message,
    Seal,
    Unopened,
    is_named_for,
    is_sealed,
    party,
    sender_of,
    sha256,
)
from dra_core.limits import MAX_FILE_BYTES, MAX_RUNS, MAX_SITES

_TAG_BYTES = 16
_INVALID = "is forged or altered"
Party = Annotated[str, Field(pattern=SENDER)]


class _File(files.Stored):
    """An envelope as JSON."""

    newest: ClassVar[int] = 3
    format_version: int = 3
    sealed_by: Party
    sender_key: str = Field(pattern=r"^[0-9a-f]{192}$")
    readers: dict[Party, tuple[Digest, str]] = Field(max_length=MAX_SITES + 1)
    parts: tuple[tuple[int, Digest], ...] = Field(max_length=2 * MAX_RUNS)
    body: str
    signature: str

    @classmethod
    def of(cls, envelope: Envelope) -> Self:
        readers = sorted(envelope.readers.items())
        return cls(
            sealed_by=envelope.sender,
            sender_key=envelope.sender_key.hex(),
            readers={name: (r.fingerprint.hex(), r.wrapped.hex()) for name, r in readers},
            parts=tuple((part.size, part.sha256.hex()) for part in envelope.parts),
            body=base64.b64encode(envelope.body).decode(),
            signature=envelope.signature.hex(),
        )

    def envelope(self, name: str) -> Envelope:
        unhex = bytes.fromhex
        return Envelope(
            name=name,
            sender=self.sealed_by,
            sender_key=unhex(self.sender_key),
            readers={p: Reader(unhex(f), unhex(w)) for p, (f, w) in self.readers.items()},
            body=base64.b64decode(self.body),
            parts=tuple(Enclosure(size, unhex(digest)) for size, digest in self.parts),
            signature=unhex(self.signature),
        )


@dataclass(frozen=True)
class Opened:
    envelope: Envelope
    key: bytes
    plain: bytes

    @property
    def keys(self) -> dict[str, bytes]:
        return {name: reader.fingerprint for name, reader in self.envelope.readers.items()}


def _carried(envelope: Envelope) -> tuple[Carried, ...]:
    """Their names say nothing of runs, nor of plain content."""
    digests = ((part.size, part.sha256.hex()) for part in envelope.parts)
    return tuple(
        Carried(name=f"{envelope.name}_{digest[:16]}.sealed", size=size, sha256=digest)
        for size, digest in digests
    )


def _readers_of(header: Header) -> set[str]:
    return {CENTER, header.sender, *map(sender_of, header.recipients)}


class Sealer:
    """One party's keys, with which it seals what it sends and opens what it receives."""

    def __init__(self, places: KeyPlaces) -> None:
        self._places = places
        self.keyring = key_files.load_keyring(places)

    @cached_property
    def _old_keys(self) -> list[PrivateKey]:
        return key_files.old_keys(self._places)

    def _own_key(self, fingerprint: bytes) -> PrivateKey | None:
        if self.keyring.private.public.fingerprint == fingerprint:
            return self.keyring.private
        return next((key for key in self._old_keys if key.public.fingerprint == fingerprint), None)

    def require_keys_of(self, senders: Iterable[str]) -> None:
        key_files.require_known(self._places, self.keyring, senders)

    def is_own(self, sender: str, keys: Mapping[str, bytes]) -> bool:
        return sender == self.keyring.party and self._own_key(keys[sender]) is not None

    def doubt(self, sender: str, keys: Mapping[str, bytes]) -> str | None:
        """Unless every one of these keys is its party's in known_keys."""
        known, path = self.keyring.known, self._places.known_keys
        for name in sorted(keys, key=lambda name: name != sender):
            if name not in known:
                return f"needs the key of {party(name)}, which {path} lacks. Add its line"
            if known[name].fingerprint != keys[name]:
                how = "is signed with" if name == sender else "was sealed to"
                forged = "it is forged, or " * (name == sender)
                return (
                    f"{how} another key than {path} has for {party(name)}: {forged}that key is"
                    " wrong or was replaced. Compare the fingerprints that `check` prints"
                )
        return None

    def _seal(
        self, name: str, readers: Iterable[str], plain: Sequence[bytes]
    ) -> tuple[Envelope, list[bytes]]:
        readers = sorted(readers)
        self.require_keys_of(readers)
        return seal(self.keyring, name, readers, plain, secrets.token_bytes(KEY_BYTES))

    def seal_note(self, name: str, readers: Iterable[str], plain: bytes) -> bytes:
        return _File.of(self._seal(name, readers, [plain])[0]).to_bytes()

    def seal_message(self, header: Header, attachments: Mapping[str, bytes]) -> dict[str, bytes]:
        if any(file.size > MAX_FILE_BYTES - _TAG_BYTES for file in header.files):
            raise ConfigError(
                f"A sealed file would be over {MAX_FILE_BYTES:,} bytes. Ask for less."
            )
        plain = [header.to_bytes(), *(attachments[file.name] for file in header.files)]
        envelope, parts = self._seal(header.stem, _readers_of(header), plain)
        raw = _File.of(envelope).to_bytes()
        contents = {file.name: part for file, part in zip(_carried(envelope), parts, strict=True)}
        return contents | {f"{header.stem}_{sha256(raw)[:16]}.json": raw}

    def open(self, name: str, raw: bytes) -> Opened:
        """It is whole, and meant for this party. Whose key has signed it is yet to be judged."""
        if not is_sealed(raw):
            raise Unopened(UNSIGNED)
        envelope, own = read_envelope(name, raw), self.keyring.party
        if own not in envelope.readers:
            raise Unopened(f"is addressed to others, not to {party(own)}")
        private = self._own_key(envelope.readers[own].fingerprint)
        if private is None:
            raise Unopened(
                f"was sealed to another key of {party(own)} than {self._places.key_file}. Its"
                f" sender has a wrong or old line in known_keys, or the old key's file is not kept"
            )
        key = envelope.content_key(own, private)
        plain = open_part(key, 0, envelope.body) if key else None
        if key is None or plain is None:
            raise Unopened(_INVALID)
        return Opened(envelope, key, plain)

    def open_message(self, name: str, raw: bytes) -> Message:
        """A plain one is given back too, with no seal, for the caller to judge."""
        if not is_named_for(name, raw):
            raise Unopened("does not match its hash: it was altered, or is still being copied")
        if not is_sealed(raw):
            return _plain_message(name, raw)
        opened = self.open(name.rpartition("_")[0], raw)
        envelope, header = opened.envelope, _header(opened.plain)
        agrees = (
            (header.stem, header.sender) == (envelope.name, envelope.sender)
            and _readers_of(header) == set(envelope.readers)
            and [f.size + _TAG_BYTES for f in header.files] == [p.size for p in envelope.parts]
        )
        if not agrees:
            raise Unopened(_INVALID)
        digest = envelope.digest(opened.plain).hex()
        return Message(header, raw, Seal(digest, opened.keys, _carried(envelope), opened.key))


def _require_version(kind: type[files.Stored], raw: bytes) -> None:
    try:
        files.check_version(kind, raw, "It")
    except ConfigError:
        raise Unopened("is in a newer format than this dra reads. Upgrade dra here") from None


def read_envelope(name: str, raw: bytes) -> Envelope:
    _require_version(_File, raw)
    try:
        envelope = _File.model_validate_json(raw).envelope(name)
    except ValueError:
        raise Unopened(_INVALID) from None
    # One spelling only, or a carrier could pass a copy off as a second message.
    if _File.of(envelope).to_bytes() != raw or not envelope.is_whole():
        raise Unopened(_INVALID)
    return envelope


def _header(plain: bytes) -> Header:
    _require_version(Header, plain)
    try:
        return Header.model_validate_json(plain)
    except ValueError:
        raise Unopened("is not a valid message") from None


def _plain_message(name: str, raw: bytes) -> Message:
    try:
        message = Message.parse(name, raw, name)
    except ConfigError:
        message = None
    if message is None:
        raise Unopened(UNSIGNED)
    return message

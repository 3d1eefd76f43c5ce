"""A party's writer and reader of messages: plain, or with `known_keys` signed and sealed.

Without keys, nothing here imports `cryptography`.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from dra_core.errors import ConfigError
from dra_core.exchange.key_places import KeyPlaces
from dra_core.exchange.message import UNSIGNED, Header, Message, is_sealed, party
from dra_core.limits import MAX_HEADER_BYTES

if TYPE_CHECKING:
    from dra_core.crypto.keys import Keyring
    from dra_core.exchange.sealed import Sealer


class Post:
    """One party's means to wrap, open and judge messages. Its keys are loaded on first use."""

    def __init__(self, places: KeyPlaces | None = None) -> None:
        self._places = places if places and places.known_keys else None
        self._sealer: Sealer | None = None
        self.has_keys = self._places is not None
        self.header_limit = MAX_HEADER_BYTES * (2 if self.has_keys else 1)  # a seal takes room

    @property
    def sealer(self) -> "Sealer":
        if self._sealer is None:
            from dra_core.exchange.sealed import Sealer

            assert self._places is not None
            self._sealer = Sealer(self._places)
        return self._sealer

    @property
    def keyring(self) -> "Keyring | None":
        return self.sealer.keyring if self.has_keys else None

    def reload(self) -> None:
        """So that a process that waits sees a key mended, or taken out."""
        self._sealer = None

    def require_keys_of(self, senders: Iterable[str]) -> None:
        if self.has_keys:
            self.sealer.require_keys_of(senders)

    def wrap(self, header: Header, attachments: Mapping[str, bytes]) -> dict[str, bytes]:
        """The files in which a message travels."""
        if self.has_keys:
            return self.sealer.seal_message(header, attachments)
        return Message.of(header).contents(attachments)

    def open(self, name: str, raw: bytes, where: object) -> Message | None:
        """As `Message.parse`. With keys it raises Unopened, and the result is yet to be judged."""
        if self.has_keys:
            return self.sealer.open_message(name, raw)
        if is_sealed(raw):
            raise ConfigError(
                f"{where} is signed and sealed, but known_keys is not set here. Make a key with"
                " `keygen`, exchange the public lines, and set known_keys."
            )
        return Message.parse(name, raw, where)

    def doubt(self, message: Message, sender: str) -> str | None:
        """What speaks against taking the message as this sender's, under today's keys."""
        if message.header.sender != sender:
            return f"is from {party(message.header.sender)}, not from {party(sender)}"
        return self.sealer.doubt(sender, message.seal.keys) if message.seal else UNSIGNED

    def doubts_of_own(self, messages: Iterable[Message]) -> dict[str, str]:
        """A party's own messages stay its own when any key, even its own, has been replaced."""
        foreign = f"was not signed by {party(self.sealer.keyring.party)}"
        return {
            message.name: foreign if message.seal else UNSIGNED
            for message in messages
            if not (message.seal and self.sealer.is_own(message.header.sender, message.seal.keys))
        }


def ignoring(path: Path, why: str) -> str:
    return f"Ignored: {path} {why}."

"""A folder of messages. Whatever else lies in it is ignored."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from dra_core import files
from dra_core.errors import ConfigError, DraError
from dra_core.exchange.message import HEADER_NAME, Attachment, Message
from dra_core.limits import MAX_HEADER_BYTES

INSTRUCTIONS = "inputfiles"  # the folder of the center's messages, on both sides
TRIGGER = "files_done.ok"
MANIFEST = "file_list.csv"


def manifest(names: Iterable[str]) -> bytes:
    lines = ["file_nm,transfer_to_site_in", *(f"{name},1" for name in names)]
    return "".join(f"{line}\r\n" for line in lines).encode()


@dataclass
class Listing:
    """The headers in a mailbox: those that are whole, by round, and those still on their way."""

    messages: list[Message] = field(default_factory=list)
    unfinished: dict[str, int] = field(default_factory=dict)


class Mailbox:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._headers: dict[str, Message] = {}

    def header_names(self) -> list[str]:
        return [name for name in files.names_in(self.folder) if HEADER_NAME.fullmatch(name)]

    def repeats_a_round(self) -> bool:
        """As when its sender was restored from a backup, and went on from there."""
        stems = [name.rpartition("_")[0] for name in self.header_names()]
        return len(set(stems)) < len(stems)

    def require_none_astray(self, place: Path) -> None:
        """Copying a folder, rather than its files, puts them one level too deep."""
        for name in Mailbox(place).header_names():
            if not (self.folder / name).exists():
                raise ConfigError(f"{place} holds {name}. Move its files up into {self.folder}.")

    def list_headers(self) -> Listing:
        listing = Listing()
        for name in self.header_names():
            if message := self._header(name):
                listing.messages.append(message)
            elif found := HEADER_NAME.fullmatch(name):
                listing.unfinished[name] = int(found[2])
        listing.messages.sort(key=lambda message: message.header.round)
        return listing

    def _header(self, name: str) -> Message | None:
        if name not in self._headers:
            path = self.folder / name
            message = Message.parse(name, files.read(path, MAX_HEADER_BYTES) or b"", path)
            if message is None:
                return None
            self._headers[name] = message
        return self._headers[name]

    def lacking(self, message: Message) -> list[str]:
        """The message's files that are missing, or do not match their hash."""
        return [f.name for f in message.header.files if not f.matches(self._bytes(f))]

    def _bytes(self, file: Attachment) -> bytes | None:
        return files.read(self.folder / file.name, file.size)

    def read(self, file: Attachment) -> bytes:
        content = self._bytes(file)
        if content is None or not file.matches(content):
            raise DraError(
                f"{self.folder / file.name} is missing or has changed since it was delivered. "
                "Reconnect the folder or restore the file from its sender, then run this again."
            )
        return content

    def contents(self, message: Message) -> dict[str, bytes]:
        return message.contents({file.name: self.read(file) for file in message.header.files})

    def put(self, contents: Mapping[str, bytes]) -> None:
        # Never the parents: they would stand in for a share that has dropped out.
        self.folder.mkdir(exist_ok=True)
        for name, content in contents.items():
            files.ensure(self.folder / name, content)

    def claim(self, contents: Mapping[str, bytes]) -> Message:
        """Make this the folder of one message. If another process was first, its message counts."""
        files.claim(self.folder, contents)
        for message in self.list_headers().messages:
            return message
        raise DraError(
            f"{self.folder} holds no whole message. Restore it from a copy, or delete it."
        )

    def is_announced(self, message: Message) -> bool:
        return (self.folder / TRIGGER).exists() and self._lists(message)

    def _lists(self, message: Message) -> bool:
        expected = manifest(message.file_names)
        return files.read(self.folder / MANIFEST, len(expected)) == expected

    def announce(self, message: Message) -> None:
        """Write the manifest, and last the trigger."""
        if not self._lists(message):
            with contextlib.suppress(PermissionError):  # held open: the stale one still wakes
                (self.folder / TRIGGER).unlink(missing_ok=True)
            files.write(self.folder / MANIFEST, manifest(message.file_names))
        if not (self.folder / TRIGGER).exists():
            files.write(self.folder / TRIGGER, b"")


class Archive:
    """The center's own copy of each message it wrote, in a folder per round.

    Keeping a message here is the one step that decides it. The outbox is filled from here, so
    after a crash, a lost share or a second process, it only ever gets the same bytes again.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._boxes: dict[int, Mailbox] = {}

    def box(self, round_: int) -> Mailbox:
        return self._boxes.setdefault(round_, Mailbox(self.folder / f"r{round_:04d}"))

    def rounds(self) -> list[int]:
        names = files.names_in(self.folder)
        return sorted(int(name[1:]) for name in names if re.fullmatch(r"r[0-9]+", name))

    def get(self, round_: int) -> Message | None:
        return next(iter(self.box(round_).list_headers().messages), None)

    def messages(self) -> list[Message]:
        return [message for round_ in self.rounds() if (message := self.get(round_))]

    def keep(self, round_: int, contents: Mapping[str, bytes]) -> Message:
        """Returns the message that counts for this round, which another process may have made."""
        return self.box(round_).claim(contents)


def is_published(message: Message, outbox: Mailbox) -> bool:
    header = files.read(outbox.folder / message.name, len(message.raw))
    return header == message.raw and not outbox.lacking(message)

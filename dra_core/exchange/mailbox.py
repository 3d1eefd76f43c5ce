"""A folder of messages. Whatever else lies in it is ignored."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from dra_core import files
from dra_core.errors import BadMessage, ConfigError, DraError
from dra_core.exchange.message import (
    HEADER_NAME,
    Attachment,
    Carried,
    Header,
    Message,
    Seal,
    Unopened,
)
from dra_core.exchange.post import Post, ignoring
from dra_core.limits import MAX_HEADER_BYTES

INSTRUCTIONS = "inputfiles"  # the folder of the center's messages, on both sides
TRIGGER = "files_done.ok"
MANIFEST = "file_list.csv"

# Of the messages in one folder, why each is to be ignored, by its name. Asked only with keys.
Judge = Callable[[list[Message]], Mapping[str, str]]


def manifest(names: Iterable[str]) -> bytes:
    lines = ["file_nm,transfer_to_site_in", *(f"{name},1" for name in names)]
    return "".join(f"{line}\r\n" for line in lines).encode()


@dataclass
class Listing:
    """The headers in a mailbox: those that are whole, by round, and those still on their way."""

    messages: list[Message] = field(default_factory=list)
    unfinished: dict[str, int] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)  # with keys: a line on each of the others


class Mailbox:
    """A folder of messages. With keys and no judge, it takes only the party's own."""

    def __init__(self, folder: Path, post: Post | None = None, judge: Judge | None = None) -> None:
        self.folder = folder
        self._post = post or Post()
        self._judge = judge or self._post.doubts_of_own
        self._headers: dict[str, Message] = {}
        # By a plain file's name. After a restore, two messages may hold the same file.
        self._sealed: dict[str, list[tuple[Seal, int]]] = {}

    def header_names(self) -> list[str]:
        return list(filter(HEADER_NAME.fullmatch, files.names_in(self.folder)))

    def require_known_formats(self) -> None:
        for path in (self.folder / name for name in self.header_names()):
            files.check_version(Header, files.read(path, MAX_HEADER_BYTES) or b"", path)

    def repeats_a_round(self) -> bool:
        """As when its sender was restored from a backup, and went on from there."""
        stems = [name.rpartition("_")[0] for name in self.header_names()]
        return len(set(stems)) < len(stems)

    def astray(self, place: Path) -> list[str]:
        """Copying a folder, rather than its files, puts them one level too deep."""
        names = (n for n in Mailbox(place).header_names() if not (self.folder / n).exists())
        return [f"{place} holds {name}. Move its files up into {self.folder}." for name in names]

    def list_headers(self) -> Listing:
        listing = Listing()
        for name in self.header_names():
            try:
                if message := self._header(name):
                    listing.messages.append(message)
                elif found := HEADER_NAME.fullmatch(name):
                    listing.unfinished[name] = int(found[2])
            except Unopened as why:
                listing.ignored.append(ignoring(self.folder / name, str(why)))
        if self._post.has_keys and (doubts := self._judge(listing.messages)):
            listing.messages = [m for m in listing.messages if m.name not in doubts]
            listing.ignored += [ignoring(self.folder / n, why) for n, why in doubts.items()]
        listing.messages.sort(key=lambda message: message.header.round)
        return listing

    def _header(self, name: str) -> Message | None:
        if name not in self._headers:
            path = self.folder / name
            message = self._post.open(name, files.read(path, self._post.header_limit) or b"", path)
            if message is None:
                return None
            self._headers[name] = message
            if message.seal:
                for position, file in enumerate(message.header.files):
                    self._sealed.setdefault(file.name, []).append((message.seal, position))
        return self._headers[name]

    def lacking(self, message: Message) -> list[str]:
        """The message's files that are missing, or do not match their hash."""
        return [file.name for file in message.carried if self._whole(file) is None]

    def holds(self, message: Message) -> bool:
        """Whether the message lies here whole."""
        header = files.read(self.folder / message.name, len(message.raw))
        return header == message.raw and not self.lacking(message)

    def _whole(self, file: Carried) -> bytes | None:
        content = files.read(self.folder / file.name, file.size)
        return content if file.matches(content) else None

    def _as_carried(self, file: Carried) -> bytes:
        content = self._whole(file)
        if content is None:
            raise DraError(
                f"{self.folder / file.name} is missing or has changed since it was delivered. "
                "Reconnect the folder or restore the file from its sender, then run this again."
            )
        return content

    def read(self, file: Attachment) -> bytes:
        """The plain bytes of a file of a message that this mailbox has listed."""
        sealed = self._sealed.get(file.name)
        if not sealed:
            return self._as_carried(file)
        from dra_core.crypto.envelope import open_part

        for seal, position in sealed:
            content = self._whole(seal.files[position])
            plain = content and open_part(seal.content_key, position + 1, content)
            if plain is not None and file.matches(plain):
                return plain
        for seal, position in sealed:
            self._as_carried(seal.files[position])  # raises if one is missing
        raise BadMessage("a sealed file does not hold what its header says")

    def contents(self, message: Message) -> dict[str, bytes]:
        """The files as they travel."""
        return message.contents({file.name: self._as_carried(file) for file in message.carried})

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

    def __init__(self, folder: Path, post: Post) -> None:
        self.folder = folder
        self._post = post
        self._boxes: dict[int, Mailbox] = {}

    def box(self, round_: int) -> Mailbox:
        if round_ not in self._boxes:
            self._boxes[round_] = Mailbox(self.folder / f"r{round_:04d}", self._post)
        return self._boxes[round_]

    def rounds(self) -> list[int]:
        names = files.names_in(self.folder)
        return sorted(int(name[1:]) for name in names if re.fullmatch(r"r[0-9]+", name))

    def get(self, round_: int) -> Message | None:
        found = self.box(round_).list_headers()
        if found.ignored and not found.messages:
            raise ConfigError(
                f"{found.ignored[0].removeprefix('Ignored: ')} A request keeps the keys that it"
                " began with, or none. Go back to those, or start again in a new request_dir."
            )
        return next(iter(found.messages), None)

    def messages(self) -> list[Message]:
        return [message for round_ in self.rounds() if (message := self.get(round_))]

    def keep(self, round_: int, contents: Mapping[str, bytes]) -> Message:
        """Returns the message that counts for this round, which another process may have made."""
        return self.box(round_).claim(contents)

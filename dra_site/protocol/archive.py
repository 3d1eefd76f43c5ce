"""A site's own copies of its replies: one for each instruction, found by that one's hash.

Keeping a reply here is the one step that decides it. The outbox is filled from here, so after a
crash, a lost share or a second process, an instruction only ever gets the same bytes again.
A round may have several, since a center that was restored from a backup asks it anew.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from dra_core import files
from dra_core.exchange.mailbox import Mailbox
from dra_core.exchange.message import Message
from dra_core.exchange.post import Post

# The round, and the start of the instruction's hash. Older archives give the round alone.
_FOLDER = re.compile(r"r([0-9]+)(_[0-9a-f]{16})?")


@dataclass(frozen=True)
class Kept:
    reply: Message
    box: Mailbox

    def contents(self) -> dict[str, bytes]:
        return self.box.contents(self.reply)


class ReplyArchive:
    """One request's sent or held replies, each in a folder of its own."""

    def __init__(self, folder: Path, post: Post | None = None) -> None:
        self.folder = folder
        self._post = post

    def under(self, post: Post) -> "ReplyArchive":
        return ReplyArchive(self.folder, post)

    def _box(self, name: str) -> Mailbox:
        """Nobody else writes here, so whatever opens is the site's own."""
        return Mailbox(self.folder / name, self._post, judge=lambda _: {})

    def _each(self, round_: int | None) -> Iterator[Kept]:
        for name in files.names_in(self.folder):
            found = _FOLDER.fullmatch(name)
            if found and round_ in (None, int(found[1])):
                box = self._box(name)
                yield from (Kept(reply, box) for reply in box.list_headers().messages)

    def replies(self, round_: int | None = None) -> list[Kept]:
        """In the order of their writing."""
        return sorted(self._each(round_), key=lambda kept: when_written(kept.reply))

    def answering(self, instruction: Message) -> Kept | None:
        same_round = self._each(instruction.header.round)
        return next((k for k in same_round if instruction.digest in k.reply.header.answers), None)

    def keep(self, round_: int, answers: str, contents: Mapping[str, bytes]) -> Kept:
        """Returns the reply that counts for that hash, which another process may have made."""
        for kept in self._each(round_):
            if answers in kept.reply.header.answers:
                return kept
        self.folder.parent.mkdir(parents=True, exist_ok=True)
        box = self._box(f"r{round_:04d}_{answers[:16]}")
        return Kept(box.claim(contents), box)


def when_written(message: Message) -> tuple[float, int]:
    """Orders one sender's messages by its own clock, whatever summer time does to the text."""
    try:
        seconds = datetime.fromisoformat(message.header.written).timestamp()
    except (ValueError, OverflowError, OSError):
        seconds = 0
    return seconds, message.header.round

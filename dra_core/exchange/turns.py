"""PopMedNet's strict turns.

The carrier deletes a trigger before it uploads, so a missing trigger proves nothing. A party
holds the turn exactly while its staged trigger exists:

1. Inbox triggers grant the turn: stage a trigger, then delete them.
2. Write the files, a note that names the turn, the tracking table and the manifest. All of it
   can be repeated.
3. Rename the staged trigger, which sends the turn and gives it up in one step.

The note is the freshly named file that every turn must carry. A party's own notes also record
which messages the carrier has been given, and how many notes the party had heard.

After a time-out or a failed upload, the carrier delivers the same batch again, with a trigger and
no new note. If our trigger was still waiting then, the carrier takes that, and no turn is owed.
Otherwise it waits for one, and the last message goes again.
"""

import contextlib
from collections.abc import Sequence
from pathlib import Path

from dra_core import files
from dra_core.errors import ConfigError
from dra_core.exchange.mailbox import MANIFEST, TRIGGER, Mailbox, manifest
from dra_core.exchange.message import CENTER, Message
from dra_core.exchange.tracking import tracking_table
from dra_core.exchange.turn_notes import TurnNote, TurnNotes, turn_files

STARTED = "job_started.ok"
_TRACKING_FLAG = 0  # in the manifest: for the portal, where 1 is for the other side


def _messages(folder: Path) -> list[Message]:
    """A folder with a faulty message must not stop the turn that reports it."""
    try:
        return Mailbox(folder).list_headers().messages
    except ConfigError:
        return []


class Turns:
    """One party's turns over PopMedNet: whose turn it is, and the sending of its own."""

    def __init__(
        self, sender: str, outbox: Path, inboxes: Sequence[Path], notes: TurnNotes
    ) -> None:
        self.notes = notes
        self._sender = sender
        self._outbox = outbox
        self._inboxes = inboxes
        self._triggers = [inbox / TRIGGER for inbox in inboxes]

    def _path(self, turn: int, kind: str) -> Path:
        return self._outbox / f"{self._sender}_turn{turn:04d}.{kind}"

    def _held(self) -> int | None:
        return max(dict(turn_files(self._outbox, "staged")), default=None)

    def _sent(self) -> dict[int, Path]:
        held = self._held()
        notes = turn_files(self._outbox, "json")
        return {n: path for n, path in notes if n != held and path == self._path(n, "json")}

    def has_spoken(self) -> bool:
        return bool(self._sent())

    def is_ours(self) -> bool:
        """A party's first turn needs no trigger."""
        if self._held() is not None:
            return True
        if (self._outbox / TRIGGER).exists():
            return False
        if not self.has_spoken():
            return True
        return all(trigger.exists() for trigger in self._triggers) and not self._echoes()

    def _heard(self) -> dict[str, int]:
        return {inbox.name: len(turn_files(inbox, "json")) for inbox in self._inboxes}

    def _silent(self) -> list[Path]:
        """The inboxes that have had no note since our last turn."""
        sent = self._sent()
        last = self.notes.own([sent[max(sent)]] if sent else [])
        heard = self._heard()
        return [
            inbox
            for note in last
            for inbox in self._inboxes
            if heard[inbox.name] == note.heard.get(inbox.name, 0)
        ]

    def is_asked_again(self) -> bool:
        return self.is_ours() and self._silent() == list(self._inboxes)

    def _echoes(self) -> list[Path]:
        """The triggers that bring no news, and came before the carrier took ours.

        Taking it is the last change to the outbox, and one machine has written both times.
        """
        came = {}
        for trigger in self._triggers:
            with contextlib.suppress(FileNotFoundError):
                came[trigger] = trigger.stat().st_mtime_ns
        if not came or (self._outbox / TRIGGER).exists():
            return []
        # In this order: files arrive before their trigger, so one with news is never an echo.
        repeated = (inbox / TRIGGER for inbox in self._silent())
        return [t for t in repeated if t in came and came[t] <= self._outbox.stat().st_mtime_ns]

    def dismiss_echoes(self) -> None:
        """If left, they would make the next delivery look whole before it is."""
        for trigger in self._echoes():
            files.remove(trigger)

    def carried(self) -> set[str]:
        return {name for note in self.notes.own(self._sent().values()) for name in note.carries}

    def _take(self) -> int:
        turn = self._held()
        if turn is None:
            self._outbox.mkdir(exist_ok=True)
            turn = max(self._sent(), default=0) + 1
            files.write(self._path(turn, "staged"), b"")
        return turn

    def has_heard(self) -> bool:
        """Whether the center's program has spoken: a message, or a whole empty turn."""
        for inbox in self._inboxes:
            if Mailbox(inbox).header_names():
                return True
            if (note := self.notes.latest(inbox, CENTER)) and not note.carries:
                return True
        return False

    def dismiss_opening(self) -> None:
        """Delete the trigger of the portal's own delivery, which grants no turn.

        An answer would rewrite a manifest that the carrier has yet to read again.
        """
        # In this order: files arrive before their trigger, so the center's is never deleted.
        present = [trigger for trigger in self._triggers if trigger.exists()]
        if not self.has_heard():
            for trigger in present:
                files.remove(trigger)

    def start(self) -> None:
        """A site's opening: an empty turn with no manifest."""
        turn = self._take()
        self.dismiss_opening()
        self.notes.write(self._path(turn, "json"), TurnNote())
        files.rename(self._path(turn, "staged"), self._outbox / STARTED)

    def send(self, names: Sequence[str] = (), trouble: str | None = None) -> None:
        """Send files that are already in the outbox; with none, an acknowledgement."""
        turn = self._take()
        for trigger in self._triggers:
            files.remove(trigger)
        note = self._path(turn, "json")
        said = TurnNote(carries=tuple(names), trouble=trouble, heard=self._heard())
        self.notes.write(note, said)
        if not names and self.is_asked_again():
            earlier = (each.carries for each in reversed(self.notes.own(self._sent().values())))
            names = next(filter(None, earlier), ())
        listed = manifest([*names, note.name])
        if table := self._tracking_table():
            path = self._path(turn, "tracking.csv")
            files.ensure(path, table)
            listed += f"{path.name},{_TRACKING_FLAG}\r\n".encode()
        files.ensure(self._outbox / MANIFEST, listed)
        files.rename(self._path(turn, "staged"), self._outbox / TRIGGER)

    def _tracking_table(self) -> bytes | None:
        if self.notes.are_sealed:  # it would tell the portal the runs and their endings
            return None
        own = [m for m in _messages(self._outbox) if m.header.sender == self._sender]
        received = [message for inbox in self._inboxes for message in _messages(inbox)]
        return tracking_table(own, received)

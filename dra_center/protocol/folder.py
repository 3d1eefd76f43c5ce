"""The center's side of a request folder: its messages, and the replies that have come."""

import functools
import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from dra_center.protocol import screening
from dra_center.protocol.endings import Endings
from dra_center.protocol.results import Results
from dra_core import files
from dra_core.config.settings import Transfer
from dra_core.console.waiting import FolderGone
from dra_core.errors import ConfigError, DraError
from dra_core.exchange.key_places import KeyPlaces
from dra_core.exchange.mailbox import INSTRUCTIONS, Archive, Mailbox
from dra_core.exchange.message import CENTER, Entry, Message, party, sender_of
from dra_core.exchange.post import Post
from dra_core.exchange.turn_notes import MESSAGE_IGNORED, TurnNotes
from dra_core.exchange.turns import Turns
from dra_core.spec.request import Request
from dra_core.text import listing

if TYPE_CHECKING:
    from dra_core.records.parcel import Parcel


@dataclass
class Arrivals:
    """What has come in answer to one message."""

    replies: dict[str, Message] = field(default_factory=dict)
    awaited: dict[str, list[str]] = field(default_factory=dict)  # with any incomplete files
    doubled: list[str] = field(default_factory=list)  # codes under which two sites answer

    def describe(self) -> str:
        return listing(
            (
                f"site {site}"
                + (f" (file {listing(names, 3)} is missing or incomplete)" if names else "")
                for site, names in self.awaited.items()
            ),
            most=1000,
        )


def key_places(request: Request) -> KeyPlaces:
    settings = request.settings
    key_file = settings.key_file or request.path.parent / "dra-center.key"
    return KeyPlaces(CENTER, key_file, settings.known_keys, settings.request_dir)


class RequestFolder:
    """One request's folder at the center: the outbox, each site's inbox, and the results."""

    def __init__(self, request: Request) -> None:
        settings = request.settings
        self.request = request
        self.path = settings.request_dir
        self.post = Post(key_places(request))
        self.parties = [CENTER, *map(sender_of, request.sites)]
        self.outbox = Mailbox(self.path / INSTRUCTIONS, self.post, self._doubts_of_published)
        self.sent = Archive(self.path / ".sent", self.post)
        self.msoc = Results(self.path / "msoc")
        self.endings = Endings(self.path / ".endings")
        self._reported = self.path / ".reported"
        self.lock = self.path / ".lock"
        self.log = request.path.parent / "dra-center.log"
        # Kept outside the folder, to tell a share that has dropped out from a new request.
        self._begun = request.path.parent / f".{settings.request_id}.begun"
        self._inboxes: dict[str, Mailbox] = {}
        self._last_listed: list[Message] = []  # of the instructions: every reply is judged by them
        carried = settings.transfer is Transfer.POPMEDNET
        inboxes = [self.inbox(site).folder for site in request.sites]
        notes = TurnNotes(self.post, self.parties, self._token)
        self.turns = Turns(CENTER, self.outbox.folder, inboxes, notes) if carried else None

    def inbox(self, site: str) -> Mailbox:
        if site not in self._inboxes:
            judge = functools.partial(self._doubts_of_replies, sender_of(site))
            self._inboxes[site] = Mailbox(self.path / f"msoc{site}", self.post, judge)
        return self._inboxes[site]

    def _token(self) -> str | None:
        sent = self._last_listed or self.instructions()
        return sent[0].header.request_token if sent else None

    def _doubts_of_replies(self, sender: str, replies: list[Message]) -> dict[str, str]:
        sent = self._last_listed or self.instructions()
        return screening.doubts_of_replies(self.post, sender, replies, sent)

    def _doubts_of_published(self, published: list[Message]) -> dict[str, str]:
        request_id = self.request.settings.request_id
        return screening.doubts_of_published(self.post, request_id, published, self.sent.messages())

    def ignored(self) -> list[str]:
        """With keys, a line on each file that is passed over. Without, such a file is an error."""
        if not self.post.has_keys:
            return []
        lines = [*self.outbox.list_headers().ignored, *self._misplaced()]
        for site in self._sites_with_folders():
            lines += self.inbox(site).list_headers().ignored
            if self.turns:
                note, later = self.turns.notes.search(self.inbox(site).folder, sender_of(site))
                lines += later
                if note and note.trouble == MESSAGE_IGNORED:
                    lines.append(f"Site {site} says that {note.trouble}.")
        return lines

    def require_reachable(self) -> None:
        if not self.path.is_dir() and files.read(self._begun, 1000) == self.path.name.encode():
            raise FolderGone(
                f"The request folder {self.path} is gone. Reconnect the share; or, to start the "
                "request afresh, create the folder empty."
            )

    def create(self) -> None:
        self.require_reachable()
        self.path.mkdir(parents=True, exist_ok=True)

    def furnish(self) -> None:
        for site in self.request.sites:
            self.inbox(site).folder.mkdir(exist_ok=True)
        try:
            files.ensure(self._begun, self.path.name.encode())
        except PermissionError:
            return  # the request file may lie in a folder that is not ours to write

    def instructions(self) -> list[Message]:
        """Every message sent so far, in order."""
        self.require_reachable()
        found = [*self.outbox.list_headers().messages, *self.sent.messages()]
        messages = sorted(
            {message.name: message for message in found}.values(), key=lambda m: m.header.round
        )
        for message in messages:
            self._require_ours(message, self.outbox, CENTER, messages[0].header.request_token)
        if [message.header.round for message in messages] != list(range(1, len(messages) + 1)):
            raise DraError(
                f"{self.outbox.folder} does not hold exactly one message for each round. Restore "
                "it from a copy, or start the request again in a new request_dir."
            )
        self._last_listed = messages
        return messages

    def _require_ours(self, message: Message, box: Mailbox, sender: str, token: str | None) -> None:
        header, path = message.header, box.folder / message.name
        if (
            header.request_id.casefold() != self.request.settings.request_id.casefold()
            or header.request_token != token
        ):
            raise ConfigError(
                f'{path} belongs to an old request ("{header.request_id}" of {header.written}). '
                "Give each request a request_dir of its own, or move the old files away."
            )
        if header.sender != sender:
            raise ConfigError(
                f"{path} is from {party(header.sender)}, but that folder is for {party(sender)}. "
                f"Move the files {header.stem}_* to where they belong."
            )

    def _sites_with_folders(self) -> list[str]:
        names = (n for n in files.names_in(self.path) if re.fullmatch(r"msoc[0-9A-Z]{1,16}", n))
        return [name.removeprefix("msoc") for name in names]

    def _misplaced(self) -> list[str]:
        lines = []
        for name in Mailbox(self.msoc.folder).header_names():
            for site in self.request.sites:
                inbox = self.inbox(site).folder
                if name.startswith(f"{sender_of(site)}_") and not (inbox / name).exists():
                    lines.append(
                        f"{self.msoc.folder} is for results, but holds {name}. Move that reply's "
                        f"files to {inbox}. On a share, the site must set transfer: shared."
                    )
        for site in self._sites_with_folders():
            lines += self.inbox(site).astray(self.inbox(site).folder / "msoc")
        return lines

    def require_known_formats(self) -> None:
        for site in () if self.post.has_keys else self._sites_with_folders():
            self.inbox(site).require_known_formats()

    def require_no_strangers(self, token: str | None) -> None:
        if self.post.has_keys:  # a stranger must not be able to stop the request
            return
        if misplaced := self._misplaced():
            raise ConfigError(misplaced[0])
        for site in self._sites_with_folders():
            for message in self.inbox(site).list_headers().messages:
                self._require_ours(message, self.inbox(site), sender_of(site), token)
                if site not in self.request.sites and not self._was_ever_asked(site):
                    raise ConfigError(
                        f"{self.inbox(site).folder} holds a reply from site {site}, which is not "
                        "in dp_cd_list. Add the site, or remove that folder."
                    )

    def _was_ever_asked(self, site: str) -> bool:
        return any(site in message.header.recipients for message in self.instructions())

    def arrivals(
        self, message: Message, sites: list[str], since: int, thorough: bool = False
    ) -> Arrivals:
        """`since` is the round from which each site must have been one and the same."""
        found, round_ = Arrivals(), message.header.round
        for site in sites:
            listed = self.inbox(site).list_headers()
            recent = [reply for reply in listed.messages if reply.header.round >= since]
            if len({reply.header.site_token for reply in recent}) > 1:
                found.doubled.append(site)
            if reply := next((r for r in recent if message.digest in r.header.answers), None):
                found.replies[site] = reply
            else:
                found.awaited[site] = [
                    name for name, at in listed.unfinished.items() if at == round_
                ]
        if found.awaited:
            self._require_same_keys(message)
        # Hashing can wait until it is all that is left, which keeps an idle call quick.
        hashing = thorough or not found.awaited
        for site, reply in list(found.replies.items()):
            inbox = self.inbox(site)
            lacking = inbox.lacking(reply) if hashing or reply.size < 2**20 else []
            if lacking:
                found.awaited[site] = lacking
                del found.replies[site]
        return found

    def _require_same_keys(self, message: Message) -> None:
        self.post.require_keys_of(self.parties)
        if replaced := screening.replaced_keys(self.post, message, self.parties):
            raise ConfigError(
                f"Round {message.header.round} was sealed under another key of {listing(replaced)}"
                f" than {self.request.settings.known_keys} has now, so it cannot be answered. Go"
                " back to the old key until the request has ended, or start it again under a new"
                " request_id and request_dir."
            )

    def replies_to(self, message: Message) -> tuple[str, ...]:
        """Their hashes: each site's first, unless two sites answer under its code."""
        digests = []
        for site in message.header.recipients:
            listed = self.inbox(site).list_headers().messages
            replies = [reply for reply in listed if message.digest in reply.header.answers]
            if len({reply.header.site_token for reply in replies}) == 1:
                digests.append(replies[0].digest)
        return tuple(digests)

    def foreseen_refusals(self, run_id: str) -> str:
        """What the sites said when they judged a run that waits for its scores."""
        lines = []
        for site in self.request.sites:
            headers = (reply.header for reply in self.inbox(site).list_headers().messages)
            verdicts = [e.error for header in headers for e in header.aside if e.run_id == run_id]
            if verdicts and verdicts[-1]:
                lines += [f"site {site}: {line}" for line in verdicts[-1].splitlines()]
        return "\n".join(lines)

    def was_reported(self, summary: bytes) -> bool:
        return files.read(self._reported, len(summary) + 1) == summary

    def note_reported(self, summary: bytes) -> None:
        files.ensure(self._reported, summary)

    def is_out(self, message: Message) -> bool:
        if self.turns:
            return message.name in self.turns.carried()
        return self.outbox.holds(message) and self.outbox.is_announced(message)

    def source_of(self, message: Message) -> Mailbox:
        round_ = message.header.round
        return self.sent.box(round_) if self.sent.get(round_) == message else self.outbox

    def task_of(self, message: Message, entry: Entry) -> "Parcel":
        from dra_core.records.parcel import Parcel
        from dra_core.stored.records import STORED_TASKS

        content = self.source_of(message).read(entry.file) if entry.file else b""
        return Parcel.from_parquet(content, STORED_TASKS)

    def publish(self, message: Message) -> None:
        self.outbox.put(self.source_of(message).contents(message))
        if self.turns:
            self.turns.send(message.file_names)
        else:
            self.outbox.announce(message)

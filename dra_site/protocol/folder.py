"""A site's side of one request folder. Looking at it changes nothing."""

from collections.abc import Iterable
from pathlib import Path

from dra_core.config.settings import Transfer
from dra_core.console.waiting import FolderGone
from dra_core.errors import ConfigError
from dra_core.exchange import neighbours
from dra_core.exchange.key_places import KeyPlaces
from dra_core.exchange.mailbox import INSTRUCTIONS, Mailbox
from dra_core.exchange.message import CENTER, Entry, Header, Message, party, sender_of
from dra_core.exchange.post import Post
from dra_core.exchange.turn_notes import TurnNotes
from dra_core.exchange.turns import Turns
from dra_core.text import listing
from dra_site.config import SiteConfig
from dra_site.protocol.archive import ReplyArchive
from dra_site.protocol.dplocal import KEY, Dplocal
from dra_site.protocol.screening import Screening
from dra_site.protocol.state import RequestState, Stage, latest_of


def key_places(config: SiteConfig) -> KeyPlaces:
    key_file = config.key_file or config.dplocal / KEY
    return KeyPlaces(sender_of(config.dp_cd), key_file, config.known_keys, config.exchanged)


class RequestFolder:
    """One request's inbox and outbox at a site, and the stage that they show."""

    def __init__(self, config: SiteConfig, folder: Path) -> None:
        self.config = config
        self.path = folder
        self.dplocal = Dplocal(config.dplocal)
        self.sender = sender_of(config.dp_cd)
        self.post = Post(key_places(config))
        shared = config.transfer is Transfer.SHARED
        self.outbox = Mailbox(folder / (f"msoc{config.dp_cd}" if shared else "msoc"), self.post)
        self.screening = Screening(self.post, self.dplocal, self.outbox, self.place)
        self.inbox = Mailbox(folder / INSTRUCTIONS, self.post, self.screening.doubts)
        carried = config.transfer is Transfer.POPMEDNET
        notes = TurnNotes(self.post, [CENTER], self._token)
        self.turns = (
            Turns(self.sender, self.outbox.folder, [self.inbox.folder], notes) if carried else None
        )

    def _token(self) -> str | None:
        messages = self.inbox.list_headers().messages
        return messages[0].header.request_token if messages else None

    def sent(self, header: Header) -> ReplyArchive:
        return self.dplocal.request(header).sent.under(self.post)

    def held(self, header: Header) -> ReplyArchive:
        return self.dplocal.request(header).held.under(self.post)

    def _astray(self) -> list[str]:
        return self.inbox.astray(self.inbox.folder / INSTRUCTIONS)

    def ignored(self) -> list[str]:
        """With keys, a line on each file that is passed over. Without, such a file is an error."""
        if not self.post.has_keys:
            return []
        notes = self.turns.notes.search(self.inbox.folder, CENTER)[1] if self.turns else []
        return [*self.inbox.list_headers().ignored, *self._astray(), *notes]

    @property
    def place(self) -> str:
        """How a visit names its folder, in a way that survives moving the site's files."""
        return self.path.name

    def tasks(self, instruction: Message) -> list[Entry]:
        return self._ours(instruction.header.runs)

    def aside(self, instruction: Message) -> list[Entry]:
        return self._ours(instruction.header.aside)

    def entries(self, instruction: Message) -> list[Entry]:
        return [*self.tasks(instruction), *self.aside(instruction)]

    def _ours(self, entries: Iterable[Entry]) -> list[Entry]:
        def is_ours(entry: Entry) -> bool:
            sites = (entry.spec or {}).get("dp_cd_list")
            return not isinstance(sites, list) or self.config.dp_cd in sites

        return [entry for entry in entries if is_ours(entry)]

    def foreign_file(self) -> Path | None:
        """A sign that a PopMedNet folder is another program's. A center's message outweighs it."""
        if self.turns is None or self.inbox.header_names():
            return None
        return neighbours.foreign_file(self.path)

    def require_reachable(self) -> None:
        if self.path.is_dir():
            return
        if any(v.folder == self.place and not v.closed_by for v in self.dplocal.visits()):
            raise FolderGone(
                f"The request folder {self.path} is gone. Reconnect the share, or create the "
                "folder if the request was given up."
            )

    def look(self) -> RequestState:
        self.require_reachable()
        if self.post.keyring is None and (astray := self._astray()):
            raise ConfigError(astray[0])
        found = self.inbox.list_headers()
        self.require_one_request(found.messages)
        latest = latest_of(found.messages)
        newer = [
            n
            for n, round_ in found.unfinished.items()
            if not latest or round_ > latest.header.round
        ]
        # What a restored center had half sent before will never be whole.
        if newer and not (latest and self.inbox.repeats_a_round()):
            return RequestState(Stage.ARRIVING, latest, incomplete=tuple(newer))
        if latest is None:
            return RequestState(Stage.NO_REQUEST)
        header, visit = latest.header, self.dplocal.visit(latest.header)
        if visit and visit.closed_by == latest.name:
            return RequestState(Stage.ENDED, latest, visit=visit)
        if visit is None:
            self.require_invited(latest)
        if header.closing and (lacking := self.inbox.lacking(latest)):
            return RequestState(Stage.ARRIVING, latest, visit=visit, incomplete=tuple(lacking))
        if header.closing:
            return RequestState(Stage.TO_CLOSE, latest, visit=visit)
        stage, reply, incomplete = self._stage_of_reply(latest)
        if stage is Stage.TO_ANSWER and (unapproved := self._unapproved(latest)):
            return RequestState(Stage.HELD, latest, visit=visit, unapproved=unapproved)
        return RequestState(stage, latest, reply, visit, incomplete)

    def _unapproved(self, instruction: Message) -> tuple[str, ...]:
        header = instruction.header
        if self.config.policy_for(header.request_id).allow_expressions != "ask":
            return ()  # and the runs need not be read
        from dra_site.protocol.approvals import Approvals

        approvals = Approvals(self.config, header.request_id, header.request_token)
        return approvals.awaited(self.entries(instruction))

    def _stage_of_reply(self, latest: Message) -> tuple[Stage, Message | None, tuple[str, ...]]:
        if not self.tasks(latest):
            return Stage.ANSWERED, None, ()
        sent = self.sent(latest.header).answering(latest)
        if reply := sent.reply if sent else self._reply_in_outbox(latest):
            return Stage.ANSWERED if self._is_out(reply) else Stage.TO_SEND, reply, ()
        if held := self.held(latest.header).answering(latest):
            return Stage.HELD, held.reply, ()
        lacking = self.inbox.lacking(latest)
        return Stage.ARRIVING if lacking else Stage.TO_ANSWER, None, tuple(lacking)

    def _reply_in_outbox(self, instruction: Message) -> Message | None:
        """One that the archive has lost, as a restored dplocal has."""
        outgoing = self.outbox.list_headers().messages
        if not self.post.has_keys:
            self._require_same_request([*outgoing, instruction], self.outbox.folder)
        for reply in outgoing:
            if not self.is_own(reply) or instruction.digest not in reply.header.answers:
                continue
            if lacking := self.outbox.lacking(reply):
                raise ConfigError(
                    f"{self.outbox.folder / reply.name} is this site's reply, but its file"
                    f" {listing(lacking)} is missing or incomplete, and dplocal has no copy."
                    " Restore that file; or delete the reply here and at the center, and the"
                    " round is answered again."
                )
            return reply
        return None

    def is_own(self, reply: Message) -> bool:
        return reply.header.site_token == self.dplocal.known_token()

    def is_contested(self, reply: Message) -> bool:
        """Whether a second site has answered that round under this dp_cd."""
        header = reply.header
        return any(
            other.header.site_token != header.site_token and other.header.round == header.round
            for other in self.outbox.list_headers().messages
        )

    def _is_out(self, reply: Message) -> bool:
        if self.turns:
            return reply.name in self.turns.carried()
        if not self.outbox.holds(reply):
            return False
        # A second site with this dp_cd would overwrite the manifest; the center will name it.
        return self.outbox.is_announced(reply) or self.is_contested(reply)

    def require_one_request(self, messages: list[Message]) -> None:
        for message in messages:
            if message.header.sender != CENTER:
                raise ConfigError(
                    f"{self.inbox.folder / message.name} is a reply from "
                    f"{party(message.header.sender)}, not a message from the center. Remove the "
                    f"files {message.header.stem}_* from that folder."
                )
        self._require_same_request(messages, self.inbox.folder)

    @staticmethod
    def _require_same_request(messages: list[Message], folder: Path) -> None:
        by_token = {message.header.request_token: message for message in messages}
        if len(by_token) > 1:
            old, *_, new = sorted(by_token.values(), key=lambda message: message.header.written)
            raise ConfigError(
                f'{folder} holds files of an old request ("{old.header.request_id}" of'
                f" {old.header.written}, such as {old.name}) beside those of"
                f' "{new.header.request_id}". Give each request a folder of its own, or move the'
                " old files away."
            )

    def require_invited(self, message: Message) -> None:
        header = message.header
        if self.config.dp_cd not in header.recipients:
            raise ConfigError(
                f"Site {self.config.dp_cd} is not in the dp_cd_list of request"
                f' "{header.request_id}" ({listing(header.recipients)}). Correct dp_cd here, or ask'
                " the analyst to add it."
            )

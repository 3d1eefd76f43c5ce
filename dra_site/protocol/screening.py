"""The messages that a site with keys ignores, since anyone may have put them in its inbox."""

from dataclasses import dataclass
from pathlib import Path

from dra_core import files
from dra_core.errors import ConfigError
from dra_core.exchange.mailbox import Mailbox
from dra_core.exchange.message import CENTER, Message
from dra_core.exchange.post import Post
from dra_site.protocol.archive import when_written
from dra_site.protocol.dplocal import Dplocal


@dataclass(frozen=True)
class Screening:
    """The judge of one request folder's inbox, by the keys and by what the site has answered."""

    post: Post
    dplocal: Dplocal
    outbox: Mailbox
    place: str  # the folder's name

    def _mark(self, instruction: Message) -> Path:
        """It outlasts the archive, which may be deleted once the request has ended."""
        return self.dplocal.request(instruction.header).attempts / f"answered_{instruction.digest}"

    def mark_answered(self, instruction: Message) -> None:
        if instruction.seal:
            self._mark(instruction).parent.mkdir(exist_ok=True)
            files.ensure(self._mark(instruction), b"")

    def doubt_of(self, message: Message) -> str | None:
        try:
            if doubt := self.post.doubt(message, CENTER):
                return None if self._was_taken(message) else doubt
            if self._mark(message).exists() and not self._has_reply(message):
                return "is replayed: this site has answered it before, and no longer has that reply"
        except ConfigError:
            return "is not a message that this site can use"
        return None

    def _has_kept_reply(self, instruction: Message) -> bool:
        sent = self.dplocal.request(instruction.header).sent.under(self.post)
        return sent.answering(instruction) is not None

    def _was_taken(self, message: Message) -> bool:
        """Under earlier keys. It stays readable, and can never bring a new answer."""
        visit = self.dplocal.visit(message.header)
        if visit and visit.closed_by == message.name:
            return True
        return bool(visit and message.seal and self._has_kept_reply(message))

    def _has_reply(self, instruction: Message) -> bool:
        if self._has_kept_reply(instruction):
            return True
        outgoing = self.outbox.list_headers().messages
        return any(instruction.digest in reply.header.answers for reply in outgoing)

    def rightful_request(self, messages: list[Message]) -> str:
        """The token of the request to serve here, among those of these true messages."""
        by_round = sorted(messages, key=lambda message: message.header.round)
        latest = {message.header.request_token: message for message in by_round}
        if len(latest) == 1:
            return next(iter(latest))
        answered = {reply.header.request_token for reply in self.outbox.list_headers().messages}

        def claim(message: Message) -> tuple[object, ...]:
            header, visit = message.header, self.dplocal.visit(message.header)
            is_served_elsewhere = visit is not None and visit.folder != self.place
            has_ended = visit is not None and visit.closed_round >= header.round
            return (
                not is_served_elsewhere,
                header.request_id.casefold() == self.place.casefold(),
                not has_ended,
                header.request_token in answered,
                when_written(message),
            )

        return max(latest.values(), key=claim).header.request_token

    def doubts(self, messages: list[Message]) -> dict[str, str]:
        doubts = {m.name: doubt for m in messages if (doubt := self.doubt_of(m))}
        true = [message for message in messages if message.name not in doubts]
        token = self.rightful_request(true) if true else None
        for message in true:
            header = message.header
            if header.request_token != token:
                doubts[message.name] = (
                    f'belongs to another request ("{header.request_id}" of {header.written}) than'
                    " the one that is served here. Give each request a folder of its own"
                )
        return doubts

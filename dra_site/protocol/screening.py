"""With keys: which messages a site ignores. Anyone may have put them in its inbox."""

from pathlib import Path
from typing import TYPE_CHECKING

from dra_core import files
from dra_core.errors import ConfigError
from dra_core.exchange.message import CENTER, Message
from dra_site.protocol.archive import when_written

if TYPE_CHECKING:
    from dra_site.protocol.folder import RequestFolder


def _mark(folder: "RequestFolder", instruction: Message) -> Path:
    """It outlasts the archive, which may be deleted once the request has ended."""
    return folder.dplocal.request(instruction.header).attempts / f"answered_{instruction.digest}"


def mark_answered(folder: "RequestFolder", instruction: Message) -> None:
    if instruction.seal:
        _mark(folder, instruction).parent.mkdir(exist_ok=True)
        files.ensure(_mark(folder, instruction), b"")


def doubt_of(folder: "RequestFolder", message: Message) -> str | None:
    try:
        if doubt := folder.post.doubt(message, CENTER):
            return None if _was_taken(folder, message) else doubt
        if _mark(folder, message).exists() and not _has_reply(folder, message):
            return "is replayed: this site has answered it before, and no longer has that reply"
    except ConfigError:
        return "is not a message that this site can use"
    return None


def _was_taken(folder: "RequestFolder", message: Message) -> bool:
    """Under earlier keys. It stays readable, and can never bring a new answer."""
    visit = folder.dplocal.visit(message.header)
    if visit and visit.closed_by == message.name:
        return True
    return bool(visit and message.seal and folder.sent(message.header).answering(message))


def _has_reply(folder: "RequestFolder", instruction: Message) -> bool:
    if folder.sent(instruction.header).answering(instruction):
        return True
    outgoing = folder.outbox.list_headers().messages
    return any(instruction.digest in reply.header.answers for reply in outgoing)


def rightful_request(folder: "RequestFolder", messages: list[Message]) -> str:
    """Of the requests to which these true messages belong, the token of the one to serve here."""
    by_round = sorted(messages, key=lambda message: message.header.round)
    latest = {message.header.request_token: message for message in by_round}
    if len(latest) == 1:
        return next(iter(latest))
    answered = {reply.header.request_token for reply in folder.outbox.list_headers().messages}

    def claim(message: Message) -> tuple[object, ...]:
        header, visit = message.header, folder.dplocal.visit(message.header)
        is_served_elsewhere = visit is not None and visit.folder != folder.place
        has_ended = visit is not None and visit.closed_round >= header.round
        return (
            not is_served_elsewhere,
            header.request_id.casefold() == folder.place.casefold(),
            not has_ended,
            header.request_token in answered,
            when_written(message),
        )

    return max(latest.values(), key=claim).header.request_token


def doubts_of_instructions(folder: "RequestFolder", messages: list[Message]) -> dict[str, str]:
    doubts = {m.name: doubt for m in messages if (doubt := doubt_of(folder, m))}
    true = [message for message in messages if message.name not in doubts]
    token = rightful_request(folder, true) if true else None
    for message in true:
        header = message.header
        if header.request_token != token:
            doubts[message.name] = (
                f'belongs to another request ("{header.request_id}" of {header.written}) than the'
                " one that is served here. Give each request a folder of its own"
            )
    return doubts

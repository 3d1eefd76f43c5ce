"""Where one request stands at this site."""

from dataclasses import dataclass
from enum import StrEnum

from dra_core.exchange.message import Message
from dra_core.text import listing
from dra_site.protocol.archive import when_written
from dra_site.protocol.dplocal import Visit


class Stage(StrEnum):
    NO_REQUEST = "no request"
    ARRIVING = "arriving"
    TO_ANSWER = "to answer"
    HELD = "held"
    TO_SEND = "to send"
    ANSWERED = "answered"
    TO_CLOSE = "to close"
    ENDED = "ended"


@dataclass(frozen=True)
class RequestState:
    """A request's stage at this site, with the messages that it concerns."""

    stage: Stage
    instruction: Message | None = None  # the center's latest
    reply: Message | None = None
    visit: Visit | None = None
    incomplete: tuple[str, ...] = ()
    unapproved: tuple[str, ...] = ()  # the runs for whose formulas it is held, with no reply yet

    @property
    def how_to_approve(self) -> str:
        return (
            f"The formulas of {listing(self.unapproved)} await approval. Read and approve the "
            "request with `dra-site approve`, or refuse it with `dra-site release --refuse`."
        )

    @property
    def awaiting(self) -> str | None:
        match self.stage:
            case Stage.ENDED:
                return None
            case Stage.ARRIVING:
                return (
                    f"the center's file {listing(self.incomplete)}, which is missing or incomplete"
                )
            case Stage.HELD if self.unapproved:
                return "your approval: see `dra-site approve`"
            case Stage.HELD:
                return "your review: see `dra-site show`, then `dra-site release`"
            case Stage.NO_REQUEST:
                return "the center's first message"
        return "the center's next message"


def latest_of(instructions: list[Message]) -> Message | None:
    """The highest round, unless a restored center has gone back and sent some round again."""
    rounds = {message.header.round for message in instructions}
    if len(rounds) < len(instructions):
        return max(instructions, key=when_written)
    return max(instructions, key=lambda message: message.header.round, default=None)

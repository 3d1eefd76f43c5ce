"""The messages that a center with keys ignores, since anyone may write to its folders."""

from collections.abc import Sequence

from dra_core.exchange.message import Message, party
from dra_core.exchange.post import Post


def _of_another_request(message: Message) -> str:
    header = message.header
    return f'belongs to another request ("{header.request_id}" of {header.written})'


def doubts_of_replies(
    post: Post, sender: str, replies: Sequence[Message], instructions: Sequence[Message]
) -> dict[str, str]:
    """A reply that the center has taken stays taken when a key is replaced."""
    tokens = {message.header.request_token for message in instructions}
    taken = {digest for message in instructions for digest in message.header.answers}
    doubts = {}
    for reply in replies:
        if reply.digest in taken and reply.header.sender == sender:
            continue
        if doubt := post.doubt(reply, sender):
            doubts[reply.name] = doubt
        elif reply.header.request_token not in tokens:
            doubts[reply.name] = _of_another_request(reply)
    return doubts


def doubts_of_published(
    post: Post, request_id: str, published: Sequence[Message], kept: Sequence[Message]
) -> dict[str, str]:
    """The archive decides. The outbox only stands in for the rounds that it has lost."""
    doubts = post.doubts_of_own(published)
    by_round = {message.header.round: message for message in kept}
    for message in published:
        header = message.header
        if kept:
            is_ours = header.request_token == kept[0].header.request_token
        else:
            is_ours = header.request_id.casefold() == request_id.casefold()
        is_ahead = bool(kept) and header.round > max(by_round)
        if not is_ours:
            doubts.setdefault(message.name, _of_another_request(message))
        elif is_ahead or by_round.get(header.round, message) != message:
            doubts.setdefault(message.name, "is replayed from before a restore")
    return doubts


def replaced_keys(post: Post, message: Message, senders: Sequence[str]) -> list[str]:
    """The parties, of these, whose keys have changed since the message was sealed."""
    if post.keyring is None or message.seal is None:
        return []
    known, then = post.keyring.known, message.seal.keys
    changed = (s for s in senders if s in then and s in known and known[s].fingerprint != then[s])
    return [party(sender) for sender in changed]

"""A site's turns over PopMedNet."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

from dra_core.errors import ConfigError
from dra_core.exchange.message import Message
from dra_core.exchange.neighbours import foreign_file
from dra_core.exchange.waiting import Progress
from dra_site.protocol.state import Post, Stage

if TYPE_CHECKING:
    from dra_site.protocol.step import Partner


def sign_of_another_program(post: Post) -> Path | None:
    """A message of the center's settles that the folder is ours, whatever came with it."""
    if post.turns is None or post.inbox.header_names():
        return None
    return foreign_file(post.folder)


def require_ours(post: Post) -> None:
    if sign := sign_of_another_program(post):
        raise ConfigError(
            f"{post.folder} holds another program's file, {sign.relative_to(post.folder)}, so it is"
            " left alone. Correct request_dir or request_ids; or, if this request is for dra, move"
            " that file away."
        )


def take_turn(partner: "Partner") -> Progress:
    """Speak first, and then once for each turn of the center's, whether or not there is news."""
    post, turns = partner.post, partner.post.turns
    assert turns is not None
    if not turns.is_ours():
        with contextlib.suppress(ConfigError):  # reported when it came, in its turn
            return partner.idle(post.look())
        return Progress(awaiting="the center's next message")
    with partner.exclusive():
        if not turns.has_spoken():
            turns.start()
            partner.journal.say(f"Site {post.config.dp_cd} has told PopMedNet that it is ready.")
            return Progress(acted=True, awaiting="the center's first message")
        turns.dismiss_opening()
        if not turns.has_heard():
            return Progress(awaiting="the center's first message")
        if not turns.is_ours():
            return Progress(awaiting="the center's next message")
        try:
            situation = post.look()
        except ConfigError:
            turns.send(trouble="it cannot use the center's message. Its log says why")
            raise
        progress = partner.work(situation)
        if situation.stage in (Stage.NO_REQUEST, Stage.ANSWERED, Stage.TO_CLOSE, Stage.ENDED):
            turns.send()
        return progress


def carry_reply(post: Post, reply: Message) -> None:
    assert post.turns is not None
    post.turns.send(reply.file_names)

"""A site's turns over PopMedNet."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

from dra_core.errors import ConfigError
from dra_core.exchange.message import Message
from dra_core.exchange.neighbours import foreign_file
from dra_core.exchange.turn_notes import MESSAGE_IGNORED
from dra_core.exchange.waiting import Progress
from dra_site.protocol.folder import RequestFolder
from dra_site.protocol.state import Stage

if TYPE_CHECKING:
    from dra_site.protocol.step import Stepper


def sign_of_another_program(folder: RequestFolder) -> Path | None:
    """A message of the center's settles that the folder is ours, whatever came with it."""
    if folder.turns is None or folder.inbox.header_names():
        return None
    return foreign_file(folder.path)


def require_ours(folder: RequestFolder) -> None:
    if sign := sign_of_another_program(folder):
        raise ConfigError(
            f"{folder.path} holds another program's file, {sign.relative_to(folder.path)}, so it is"
            " left alone. Correct request_dir or request_ids; or, if this request is for dra, move"
            " that file away."
        )


def take_turn(stepper: "Stepper") -> Progress:
    """Speak first, and then once for each turn of the center's, whether or not there is news."""
    folder, turns = stepper.folder, stepper.folder.turns
    assert turns is not None
    if not turns.is_ours():
        with contextlib.suppress(ConfigError):  # reported when it came, in its turn
            return stepper.idle(folder.look())
        return Progress(awaiting="the center's next message")
    with stepper.exclusive():
        if not turns.has_spoken():
            turns.start()
            stepper.journal.say(f"Site {folder.config.dp_cd} has told PopMedNet that it is ready.")
            return Progress(acted=True, awaiting="the center's first message")
        turns.dismiss_opening()
        if not turns.has_heard():
            return Progress(awaiting="the center's first message")
        if not turns.is_ours():
            return Progress(awaiting="the center's next message")
        try:
            situation = folder.look()
        except ConfigError:
            turns.send(trouble="it cannot use the center's message. Its log says why")
            raise
        progress = stepper.work(situation)
        if situation.stage in (Stage.NO_REQUEST, Stage.ANSWERED, Stage.TO_CLOSE, Stage.ENDED):
            turns.send(trouble=MESSAGE_IGNORED if folder.inbox.list_headers().ignored else None)
        return progress


def carry_reply(folder: RequestFolder, reply: Message) -> None:
    assert folder.turns is not None
    folder.turns.send(reply.file_names)

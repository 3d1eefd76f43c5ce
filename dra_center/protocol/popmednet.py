"""The center's turns over PopMedNet."""

import re

from dra_center.protocol.folder import Arrivals, RequestFolder
from dra_center.protocol.moves import Turn
from dra_center.protocol.results import DONE, FAILED
from dra_core import files
from dra_core.errors import ConfigError, DraError
from dra_core.exchange.mailbox import MANIFEST, TRIGGER
from dra_core.exchange.message import sender_of
from dra_core.exchange.neighbours import is_foreign_manifest
from dra_core.exchange.turn_notes import MESSAGE_IGNORED, TurnNote
from dra_core.text import listing

CANNOT_REOPEN = (
    "PopMedNet cannot reopen a job that has ended. Start a new request; last_runid_in: 0 keeps one "
    "open for repairs."
)
_IN_PLACE_OF_RETRY = {r"with --retry": "in a new request", r"(use --)?retry\b": "send it again"}


def _notes(folder: RequestFolder, arrivals: Arrivals) -> dict[str, TurnNote]:
    """Of the sites that have taken their turn, and have not replied."""
    silent = (site for site, incomplete in arrivals.awaited.items() if not incomplete)
    assert folder.turns is not None
    latest = folder.turns.notes.latest
    notes = {site: latest(folder.inbox(site).folder, sender_of(site)) for site in silent}
    return {site: note for site, note in notes.items() if note}


def turn_of(folder: RequestFolder, arrivals: Arrivals) -> Turn | None:
    if folder.turns is None:
        return None
    spent = any(not note.carries for note in _notes(folder, arrivals).values())
    is_over = bool({DONE, FAILED} & folder.turns.carried())
    return Turn(folder.turns.is_ours(), is_over, spent, folder.turns.is_asked_again())


def ends_for_good(folder: RequestFolder) -> bool:
    """Whether the job ends with its last run, so that a retry would come too late."""
    return folder.turns is not None and folder.request.closes


def without_retry(reason: str) -> str:
    """A run's reason for failing. The sites that word it do not know that the job will end."""
    for retry, instead in _IN_PLACE_OF_RETRY.items():
        reason = re.sub(retry, instead, reason)
    return f"{reason}\n{CANNOT_REOPEN}"


def require_own_folder(folder: RequestFolder) -> None:
    if folder.turns and is_foreign_manifest(folder.outbox.folder / MANIFEST):
        raise ConfigError(
            f"{folder.outbox.folder / MANIFEST} is another program's, so that folder is left "
            "alone. Set request_dir to this request's own folder."
        )


def awaited_turn(folder: RequestFolder) -> str:
    sites = folder.request.sites
    silent = [site for site in sites if not (folder.inbox(site).folder / TRIGGER).exists()]
    return f"PopMedNet to deliver the turn of site {listing(silent or sites, 1000)}"


def pass_turn(folder: RequestFolder, arrivals: Arrivals) -> None:
    assert folder.turns is not None
    for site, note in _notes(folder, arrivals).items():
        if note.trouble and note.trouble != MESSAGE_IGNORED:
            raise DraError(f"Site {site} cannot take part: {note.trouble}.")
    folder.turns.send()


def end_job(folder: RequestFolder, marker: str) -> None:
    assert folder.turns is not None
    files.ensure(folder.outbox.folder / marker, b"")
    folder.turns.send([marker])

"""The center's turns over PopMedNet."""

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
    return Turn(folder.turns.is_ours(), bool({DONE, FAILED} & folder.turns.carried()), spent)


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

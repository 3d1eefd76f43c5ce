"""`dra-center pack` and `unpack`."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from dra_center.protocol.folder import RequestFolder
from dra_center.protocol.state import look
from dra_core.errors import ConfigError
from dra_core.exchange import bundle
from dra_core.exchange.message import CENTER, Message, sender_of


def _sent_so_far(folder: RequestFolder) -> list[Message]:
    instructions = folder.instructions()
    if not instructions:
        raise ConfigError("The request has not been started. Run `dra-center run --once` first.")
    return instructions


def pack(folder: RequestFolder, target: Path) -> str:
    message = _sent_so_far(folder)[-1]
    bundle.pack(message, folder.source_of(message), target)
    what = "the closing message" if message.header.closing else f"round {message.header.round}"
    return f"Packed {what}. Carry {target} to each site, which takes it with `dra-site unpack`."


def _site_of(folder: RequestFolder, instructions: list[Message], found: bundle.Bundle) -> str:
    """The site whose inbox the bundle belongs in."""
    header, latest = found.message.header, instructions[-1]
    if header.sender == CENTER:
        raise found.refusal("is a message from the center. Carry it to the sites.")
    if header.request_token != latest.header.request_token:
        raise found.refusal(f'is for another request ("{header.request_id}" of {header.written}).')
    site = header.sender.removeprefix("site").upper()
    restores = any(found.message.digest in message.header.answers for message in instructions)
    if not (site in latest.header.recipients or restores) or sender_of(site) != header.sender:
        raise found.refusal(f"is from site {site}, which is not in dp_cd_list.")
    if not any(message.digest in header.answers for message in instructions):
        raise found.refusal(
            f"answers a round {header.round} that {folder.path} does not hold, as after a restore"
            f" from a backup. Carry the latest message to site {site}. If it has that already, ask"
            f" it to add `--reply-to {latest.digest[:16]}` to `dra-site pack`."
        )
    if not (latest.digest in header.answers or restores or found.is_in(folder.inbox(site))):
        raise found.refusal(
            f"answers round {header.round}, but the request is at round {latest.header.round}. Ask"
            f" site {site} for its latest."
        )
    return site


def unpack(folder: RequestFolder, sources: Sequence[Path]) -> Iterator[str]:
    """Every bundle is verified before any is delivered."""
    bundles = [bundle.open_bundle(source) for source in sources]
    instructions = _sent_so_far(folder)
    for found, site in [(found, _site_of(folder, instructions, found)) for found in bundles]:
        what = f"site {site}'s reply to round {found.message.header.round}"
        if found.is_in(folder.inbox(site)):
            yield f"{found.path} ({what}) was already delivered. Nothing was changed."
        else:
            found.deliver(folder.inbox(site))
            yield f"Delivered {what}."
    state = look(folder, retry=True)
    if state.arrivals.awaited:
        yield f"Still awaited: {state.arrivals.describe()}."
    elif not state.all_ended:
        yield "Now run `dra-center run --once`."

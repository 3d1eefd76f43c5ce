"""`dra-center pack`, `unpack` and `step`: messages as zip files, to be carried by hand."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from dra_center.commands.run import conduct, print_outcome
from dra_center.protocol.folder import RequestFolder
from dra_center.protocol.state import RequestState, look
from dra_core.console.command import show, show_error
from dra_core.errors import ConfigError, DraError, ExitCode
from dra_core.exchange import bundle
from dra_core.exchange.message import CENTER, Message, exit_code, sender_of


def _sent_so_far(folder: RequestFolder) -> list[Message]:
    instructions = folder.instructions()
    if not instructions:
        raise ConfigError(
            "The request has not been started. Run `dra-center run --once` first, or `dra-center"
            " step` with no zip to take."
        )
    return instructions


def pack(folder: RequestFolder, target: Path) -> str:
    message = _sent_so_far(folder)[-1]
    bundle.pack(message, folder.source_of(message), target)
    what = "the closing message" if message.header.closing else f"round {message.header.round}"
    return f"Packed {what}. Carry {target} to each site, which takes it with `dra-site answer`."


def _site_of(folder: RequestFolder, instructions: list[Message], found: bundle.Bundle) -> str:
    """The site whose inbox the bundle belongs in."""
    header, latest = found.message.header, instructions[-1]
    if header.sender == CENTER:
        raise found.refusal("is a message from the center. Carry it to the sites.")
    if header.request_token != latest.header.request_token:
        raise found.refusal(f'is for another request ("{header.request_id}" of {header.written}).')
    site = header.sender.removeprefix("site").upper()
    restores = any(found.message.digest in message.header.answers for message in instructions)
    is_judged = folder.post.has_keys and not restores
    if is_judged and (doubt := folder.post.doubt(found.message, header.sender)):
        raise found.refusal(f"{doubt}.")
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


def _deliver(folder: RequestFolder, found: bundle.Bundle, site: str) -> str:
    what = f"site {site}'s reply to round {found.message.header.round}"
    if found.is_in(folder.inbox(site)):
        return f"{found.path} ({what}) was already delivered. Nothing was changed."
    found.deliver(folder.inbox(site))
    return f"Delivered {what}."


def unpack(folder: RequestFolder, sources: Sequence[Path]) -> Iterator[str]:
    """Every bundle is verified before any is delivered."""
    bundles = [bundle.open_bundle(source, folder.post) for source in sources]
    instructions = _sent_so_far(folder)
    for found, site in [(found, _site_of(folder, instructions, found)) for found in bundles]:
        yield _deliver(folder, found, site)
    state = look(folder, retry=True)
    if state.arrivals.awaited:
        yield f"Still awaited: {state.arrivals.describe()}."
    elif not state.all_ended:
        yield "Now run `dra-center run --once`, or `dra-center step`, which also packs."


def _take_each(folder: RequestFolder, sources: Sequence[Path]) -> bool:
    """Whether all were taken. One that is refused keeps no other out."""
    instructions = _sent_so_far(folder) if sources else []
    all_taken = True
    for source in sources:
        try:
            found = bundle.open_bundle(source, folder.post)
            show(_deliver(folder, found, _site_of(folder, instructions, found)))
        except ConfigError as error:
            show_error(error)
            all_taken = False
    return all_taken


def step(folder: RequestFolder, target: Path, sources: Sequence[Path], retry: bool) -> ExitCode:
    if folder.turns:
        raise ConfigError(
            "With transfer: popmednet nothing is carried by hand. Use `dra-center run`."
        )
    bundle.require_target(target, CENTER)
    all_taken = _take_each(folder, sources)
    progress = conduct(folder.request, once=True, retry=retry, packs=True)
    state = look(folder, retry=True)
    if progress.awaiting and not state.arrivals.awaited:
        raise DraError(f"Waiting for {progress.awaiting}. Try again when it has finished.")
    if not progress.awaiting:
        print_outcome(folder)
        show()
    if progress.awaiting or state.is_closed:
        show(pack(folder, target))
    show(_what_follows(state, target))
    if not all_taken:
        return ExitCode.USAGE
    return ExitCode.DONE if progress.awaiting else exit_code(state.outcomes)


def _what_follows(state: RequestState, target: Path) -> str:
    if state.arrivals.awaited:
        return f"Awaited: {state.arrivals.describe()}. Name their zips after {target}, next time."
    retry = " To start the unfinished runs again, add --retry." * bool(state.retryable())
    if state.is_closed:
        return f"It needs no reply, and the results do not wait for it.{retry}"
    return f"The request stays open, with nothing to carry. {target} was not written.{retry}"

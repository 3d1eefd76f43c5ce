"""`dra-site pack` and `unpack`."""

from pathlib import Path

from dra_core.errors import ConfigError
from dra_core.exchange import bundle
from dra_core.exchange.mailbox import Mailbox
from dra_core.exchange.message import CENTER, Message, party
from dra_site.commands.run import request_folders
from dra_site.config import SiteConfig
from dra_site.protocol.dplocal import Dplocal
from dra_site.protocol.folder import RequestFolder
from dra_site.protocol.state import Stage, latest_of

_NOTHING_ASKED = "This round asks nothing of this site, so there is no reply to carry."


def current_folder(config: SiteConfig, request_id: str | None, *preferred: Stage) -> RequestFolder:
    """The request that a command means. Under a root, the one that needs it, or the one named."""
    if config.request_root is None:
        return request_folders(config)[0]
    found = []
    for folder in request_folders(config):
        try:
            situation = folder.look()
        except ConfigError:
            continue
        if situation.instruction is None:
            continue
        header = situation.instruction.header
        if request_id is None or request_id.casefold() in (
            header.request_id.casefold(),
            folder.place.casefold(),
        ):
            rank = 0 if situation.stage in preferred else 2 if situation.stage is Stage.ENDED else 1
            found.append((rank, header.written, folder))
    if not found:
        raise ConfigError(
            f"{config.request_root} holds no such request. `dra-site status` lists them."
        )
    best = min(rank for rank, _, _ in found)
    fitting = sorted((each for each in found if each[0] == best), key=lambda each: each[1])
    if len(fitting) > 1 and best < 2:
        names = ", ".join(folder.place for _, _, folder in fitting)
        raise ConfigError(f"Several requests could be meant ({names}). Choose one with --request.")
    return fitting[-1][2]


def pack(folder: RequestFolder, target: Path) -> str:
    situation = folder.look()
    if situation.stage is Stage.HELD:
        raise ConfigError("The reply is held for review. Let it go with `dra-site release` first.")
    if situation.instruction and not folder.tasks(situation.instruction):
        closing = situation.instruction.header.closing
        raise ConfigError(
            "The request has ended, and needs no reply." if closing else _NOTHING_ASKED
        )
    if situation.stage is not Stage.ANSWERED or situation.reply is None:
        raise ConfigError(
            f"There is no reply to pack: the request's state is '{situation.stage}'. `dra-site"
            " status` says what to do."
        )
    return _pack(situation.reply, folder.outbox, target)


def pack_earlier(folder: RequestFolder, reply_to: str, target: Path) -> str:
    """For a center that has lost a reply. `reply_to` is the start of the instruction's hash."""
    latest = folder.look().instruction
    for kept in folder.dplocal.request(latest.header).sent.replies() if latest else []:
        if any(digest.startswith(reply_to.lower()) for digest in kept.reply.header.answers):
            return _pack(kept.reply, kept.box, target)
    raise ConfigError(
        f"This site has sent no reply to the message {reply_to}. Unpack the center's latest zip,"
        " run `dra-site run --once`, and pack without --reply-to."
    )


def _pack(reply: Message, source: Mailbox, target: Path) -> str:
    bundle.pack(reply, source, target)
    return (
        f"Packed the reply to round {reply.header.round}. Carry {target} to the "
        "center, which takes it with `dra-center unpack`."
    )


def unpack(config: SiteConfig, source: Path) -> str:
    found = bundle.open_bundle(source)
    header = found.message.header
    if header.sender != CENTER:
        raise found.refusal(f"is a reply from {party(header.sender)}. Carry it to the center.")
    path = config.exchanged
    if config.request_root is not None:
        visit = Dplocal(config.dplocal).visit(header)
        path /= visit.folder if visit else header.request_id
    folder = RequestFolder(config, path)
    try:
        folder.require_invited(found.message)
    except ConfigError as error:
        raise found.refusal(f"is for other sites. {error}") from error
    present = folder.inbox.list_headers().messages
    if present and present[-1].header.request_token != header.request_token:
        raise found.refusal(
            f'is for another request ("{header.request_id}") than the one in {path} '
            f'("{present[-1].header.request_id}"). Give it a request_dir of its own.'
        )
    latest = latest_of(present if found.message in present else [*present, found.message])
    if found.is_in(folder.inbox):
        known = f"{source} (round {header.round}) was already delivered. Nothing was changed."
        if latest == found.message or not folder.dplocal.request(header).sent.answering(
            found.message
        ):
            return known
        return (
            f"{known} If the center awaits its reply again, as after a restore, add"
            f" `--reply-to {found.message.digest[:16]}` to `dra-site pack`."
        )
    if latest and latest != found.message:
        raise found.refusal(
            f"is for round {header.round}, but the request is at round {latest.header.round}."
            f" Ask for the latest. If this is the latest, empty {folder.inbox.folder} and unpack it"
            " again."
        )
    folder.require_reachable()
    path.mkdir(parents=True, exist_ok=True)
    found.deliver(folder.inbox)
    what = "the closing message" if header.closing else f"round {header.round}"
    has_work = header.closing or folder.tasks(found.message)
    following = "Now run `dra-site run --once`." if has_work else _NOTHING_ASKED
    return f"Delivered {what} of {header.request_id}. {following}"

"""`dra-site pack` and `unpack`: messages as zip files, to be carried by hand."""

from pathlib import Path

from dra_core.errors import ConfigError
from dra_core.exchange import bundle
from dra_core.exchange.mailbox import Mailbox
from dra_core.exchange.message import CENTER, Message, party
from dra_core.exchange.post import Post
from dra_site.commands.run import request_folders
from dra_site.config import SiteConfig
from dra_site.protocol.dplocal import Dplocal
from dra_site.protocol.folder import RequestFolder, key_places
from dra_site.protocol.state import Stage, latest_of

NOTHING_ASKED = "This round asks nothing of this site, so there is no reply to carry."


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
    if situation.unapproved:
        raise ConfigError(situation.how_to_approve)
    if situation.stage is Stage.HELD:
        raise ConfigError("The reply is held for review. Let it go with `dra-site release` first.")
    if situation.instruction and not folder.tasks(situation.instruction):
        closing = situation.instruction.header.closing
        raise ConfigError(
            "The request has ended, and needs no reply." if closing else NOTHING_ASKED
        )
    if situation.stage is not Stage.ANSWERED or situation.reply is None:
        raise ConfigError(
            f"There is no reply to pack: the request's state is '{situation.stage}'. `dra-site"
            " status` says what to do."
        )
    return pack_reply(situation.reply, folder.outbox, target)


def pack_earlier(folder: RequestFolder, reply_to: str, target: Path) -> str:
    """For a center that has lost a reply. `reply_to` is the start of the instruction's hash."""
    latest = folder.look().instruction
    for kept in folder.sent(latest.header).replies() if latest else []:
        if any(digest.startswith(reply_to.lower()) for digest in kept.reply.header.answers):
            return pack_reply(kept.reply, kept.box, target)
    raise ConfigError(
        f"This site has sent no reply to the message {reply_to}. Give the center's latest zip to"
        " `dra-site answer`."
    )


def pack_reply(reply: Message, source: Mailbox, target: Path) -> str:
    bundle.pack(reply, source, target)
    return (
        f"Packed the reply to round {reply.header.round}. Carry {target} to the "
        "center, which takes it with `dra-center step`."
    )


def open_instruction(config: SiteConfig, source: Path) -> tuple[bundle.Bundle, RequestFolder]:
    """A zip from the center that this site can take, and the folder that it belongs in."""
    found = bundle.open_bundle(source, Post(key_places(config)))
    header = found.message.header
    if header.sender != CENTER:
        raise found.refusal(f"is a reply from {party(header.sender)}. Carry it to the center.")
    path = config.exchanged
    if config.request_root is not None:
        visit = Dplocal(config.dplocal).visit(header)
        path /= visit.folder if visit else header.request_id
    folder = RequestFolder(config, path)
    if folder.post.has_keys and (doubt := folder.screening.doubt_of(found.message)):
        raise found.refusal(f"{doubt}.")
    try:
        folder.require_invited(found.message)
    except ConfigError as error:
        raise found.refusal(f"is for other sites. {error}") from error
    present = folder.inbox.list_headers().messages
    served = present[-1].header if present else header
    token = served.request_token
    if folder.post.has_keys:  # an old zip that was slipped in must not keep the true one out
        token = folder.screening.rightful_request([*present, found.message])
    if token != header.request_token:
        raise found.refusal(
            f'is for another request ("{header.request_id}") than the one in {path} '
            f'("{served.request_id}"). Give it a request_dir of its own.'
        )
    return found, folder


def latest_with(folder: RequestFolder, message: Message) -> Message:
    """The instruction that counts once this one has been delivered."""
    token = message.header.request_token
    present = [m for m in folder.inbox.list_headers().messages if m.header.request_token == token]
    return latest_of(present if message in present else [*present, message]) or message


def deliver(found: bundle.Bundle, folder: RequestFolder) -> str:
    header, latest = found.message.header, latest_with(folder, found.message)
    if latest != found.message:
        raise found.refusal(
            f"is for round {header.round}, but the request is at round {latest.header.round}."
            f" Ask for the latest. If this is the latest, empty {folder.inbox.folder} and unpack it"
            " again."
        )
    folder.require_reachable()
    folder.path.mkdir(parents=True, exist_ok=True)
    found.deliver(folder.inbox)
    what = "the closing message" if header.closing else f"round {header.round}"
    return f"Delivered {what} of {header.request_id}."


def unpack(config: SiteConfig, source: Path) -> str:
    found, folder = open_instruction(config, source)
    message, header = found.message, found.message.header
    if not found.is_in(folder.inbox):
        has_work = header.closing or folder.tasks(message)
        run = "Now run `dra-site run --once`, or `dra-site answer`, which also packs."
        following = run if has_work else NOTHING_ASKED
        return f"{deliver(found, folder)} {following}"
    known = f"{source} (round {header.round}) was already delivered. Nothing was changed."
    if latest_with(folder, message) == message or not folder.sent(header).answering(message):
        return known
    return (
        f"{known} If the center awaits its reply again, as after a restore, add"
        f" `--reply-to {message.digest[:16]}` to `dra-site pack`."
    )

"""`dra-site answer`: unpack, answer and pack, as one command that is safe to repeat."""

import contextlib
from pathlib import Path

from dra_core.console.command import show
from dra_core.console.journal import Journal
from dra_core.console.waiting import attempt
from dra_core.errors import ConfigError, DraError, ExitCode
from dra_core.exchange import bundle
from dra_site.commands import carry
from dra_site.config import SiteConfig
from dra_site.protocol.archive import Kept
from dra_site.protocol.folder import RequestFolder
from dra_site.protocol.state import RequestState, Stage
from dra_site.protocol.step import Stepper


def answer(config: SiteConfig, source: Path, target: Path) -> ExitCode:
    found, folder = carry.open_instruction(config, source)
    if folder.turns:
        raise ConfigError(
            "With transfer: popmednet nothing is carried by hand. Use `dra-site run`."
        )
    bundle.require_target(target, folder.sender)
    message = found.message
    latest = carry.latest_with(folder, message)
    if latest != message and (earlier := folder.sent(message.header).answering(message)):
        show(f"{source} is not the latest message. The reply that it had is packed again.")
        return _pack(earlier, target)
    if latest != message or not found.is_in(folder.inbox):
        show(carry.deliver(found, folder))
    journal = Journal(folder.dplocal.log)
    with contextlib.closing(Stepper(folder, journal, lasting_cache=True, packs=True)) as stepper:
        attempt(stepper.step, journal)
    return _conclude(folder, folder.look(), target)


def _conclude(folder: RequestFolder, state: RequestState, target: Path) -> ExitCode:
    unwritten = f"{target} was not written."
    if state.unapproved:
        show(f"{state.how_to_approve} Then run this same command again. {unwritten}")
        return ExitCode.DONE
    if state.stage is Stage.HELD:
        from dra_site.commands.show import reply_lines

        show("\n".join(reply_lines(folder, None, values=False)))
        show(f"Then run this same command again, to pack it. {unwritten}")
        return ExitCode.DONE
    if state.stage is Stage.ENDED and state.visit:
        show(f"The request has ended, and needs no reply. {unwritten}")
        return state.visit.code
    if state.stage is Stage.ARRIVING:
        raise DraError(f"{folder.inbox.folder} awaits {state.awaiting}. Ask for the latest zip.")
    if state.stage is not Stage.ANSWERED:
        raise DraError("Another dra-site is at work here. Try again when it has finished.")
    if state.reply is None:
        show(f"{carry.NOTHING_ASKED} {unwritten}")
        return ExitCode.DONE
    return _pack(Kept(state.reply, folder.outbox), target)


def _pack(kept: Kept, target: Path) -> ExitCode:
    """A refusal is a reply too, and must be carried."""
    show(carry.pack_reply(kept.reply, kept.box, target))
    refused = any(entry.error for entry in kept.reply.header.runs)
    return ExitCode.FAILED if refused else ExitCode.DONE

"""`dra-site approve`: print one page on a request, ask, and keep the answer in the ledger."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import click

from dra_core.console.command import show
from dra_core.errors import ConfigError, ExitCode
from dra_core.exchange.lock import locked
from dra_core.exchange.message import Message
from dra_core.spec import RunSpec
from dra_core.spec.request import load_request
from dra_core.text import counted, one_line
from dra_site.commands import carry
from dra_site.commands.approval_page import page
from dra_site.commands.check import runs_in_messages, runs_in_request
from dra_site.commands.run import request_folders
from dra_site.config import SiteConfig
from dra_site.protocol.approvals import Approvals
from dra_site.protocol.dplocal import Dplocal
from dra_site.protocol.folder import RequestFolder
from dra_site.protocol.state import Stage


@dataclass(frozen=True)
class _Asked:
    request_id: str
    token: str | None
    runs: list[RunSpec]
    origin: str  # who asks, as far as the site can tell


def _in_file(config: SiteConfig, path: Path) -> _Asked:
    request = load_request(path)
    title = f' Its title is "{one_line(request.settings.title)}".' if request.settings.title else ""
    origin = f"The file {path.name} asks. It is not signed, so be sure of who sent it.{title}"
    runs = runs_in_request(request, config.dp_cd)
    return _Asked(request.settings.request_id, None, runs, origin)


def _in_message(folder: RequestFolder, message: Message) -> _Asked:
    header = message.header
    if header.closing:
        raise ConfigError(f"Request {header.request_id} has ended, so there is nothing to approve.")
    proof = (
        "It is signed with the center's key in this site's known_keys."
        if folder.post.has_keys
        else "It is not signed, so anyone who can deliver a file here could have written it."
    )
    origin = f"The center asks, in a message of {one_line(header.written)}. {proof}"
    return _Asked(
        header.request_id, header.request_token, runs_in_messages(folder, message), origin
    )


def _asked(config: SiteConfig, source: Path | None, request_id: str | None) -> _Asked:
    if source and (source.suffix.lower() == ".zip" or zipfile.is_zipfile(source)):
        found, folder = carry.open_instruction(config, source)
        return _in_message(folder, found.message)
    if source:
        return _in_file(config, source)
    if any(folder.inbox.header_names() for folder in request_folders(config)):
        folder = carry.current_folder(config, request_id, Stage.HELD, Stage.TO_ANSWER)
        if message := folder.look().instruction:
            return _in_message(folder, message)
    raise ConfigError(
        f"No request is waiting in {config.exchanged}. Name its REQUEST.yaml, or the center's zip."
    )


def approve(config: SiteConfig, source: Path | None, request_id: str | None, yes: bool) -> ExitCode:
    asked = _asked(config, source, request_id)
    was_chosen = config.request_root and not source
    if request_id and not was_chosen and request_id.casefold() != asked.request_id.casefold():
        raise ConfigError(
            f'The request is "{asked.request_id}", not "{request_id}". Correct --request.'
        )
    if not asked.runs:
        raise ConfigError(f"Request {asked.request_id} has no run for site {config.dp_cd}.")
    show("\n".join(page(config, asked.request_id, asked.origin, asked.runs)))
    if not (yes or click.confirm("Approve this request?")):
        show("Nothing was approved. `dra-site release --refuse` refuses a request that waits.")
        return ExitCode.FAILED
    dplocal = Dplocal(config.dplocal)
    dplocal.create()
    with locked(dplocal.lock, patience=60):
        Approvals(config, asked.request_id, asked.token).give(asked.runs)
    show(
        f"The ledger has the approval of {counted(len(asked.runs), 'run')}. Nothing was sent: "
        "`dra-site run` or `answer` does that."
    )
    return ExitCode.DONE

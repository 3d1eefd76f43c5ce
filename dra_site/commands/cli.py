"""The `dra-site` command. Each subcommand imports what it needs, since cron starts it often."""

import contextlib
import json
import sys
from pathlib import Path

import click

from dra_core import __version__, command
from dra_core.command import EXIT_CODES, PATH, Commands, show
from dra_core.errors import ConfigError, DraError
from dra_core.exchange.lock import Busy
from dra_core.exchange.message import sender_of
from dra_core.exchange.post import Post
from dra_core.exchange.waiting import FolderGone
from dra_core.journal import Journal
from dra_core.shipped import write_template
from dra_core.text import listing
from dra_site.commands import carry
from dra_site.commands.run import Service, request_folders
from dra_site.config import SiteConfig, load_site
from dra_site.protocol.folder import key_places
from dra_site.protocol.state import Stage
from dra_site.protocol.step import Stepper

site_file = click.argument("site", metavar="SITE.yaml", type=PATH)
which_request = click.option("--request", "request_id", help="With request_root: the request's id.")


@click.group(cls=Commands, epilog=EXIT_CODES)
@click.version_option(__version__, prog_name="dra-site")
def main() -> None:
    """Take part in a distributed regression as a data partner. Rows never leave.

    Start with `dra-site init`, edit site.yaml, try `dra-site check site.yaml`, and then
    `dra-site run site.yaml`.
    """


@main.command()
@click.argument("folder", metavar="[DIR]", type=PATH, default=".")
def init(folder: Path) -> None:
    """Write a commented site.yaml."""
    path = write_template("site.yaml", folder)
    show(f"Wrote {path}. Edit it, then run `dra-site check {path}`.")


@main.command()
@site_file
@command.new_key
def keygen(site: Path, new: bool) -> None:
    """Make this site's private key if it has none, and print its public line."""
    command.keygen(key_places(load_site(site)), new)


@main.command(epilog=EXIT_CODES)
@site_file
@click.argument("source", metavar="IN.zip", type=PATH)
@click.argument("target", metavar="OUT.zip", type=PATH)
def answer(site: Path, source: Path, target: Path) -> None:
    """Answer the center's zip, and write the reply as a zip. Safe to repeat."""
    from dra_site.commands.answer import answer

    sys.exit(answer(load_site(site), source, target))


@main.command(epilog=EXIT_CODES)
@site_file
@click.option("--once", is_flag=True, help="Do what can be done now and never wait (for cron).")
def run(site: Path, once: bool) -> None:
    """Answer the center until its request ends."""
    sys.exit(Service(load_site(site), once).run())


def _ignored(config: SiteConfig) -> list[str]:
    folders = request_folders(config) if config.known_keys and config.exchanged.is_dir() else []
    return [line for folder in folders for line in folder.ignored()]


@main.command()
@site_file
@click.argument("request", metavar="[REQUEST.yaml]", type=PATH, required=False)
@which_request
@click.option("--details", is_flag=True, help="For every run: each guard, and what would leave.")
def check(site: Path, request: Path | None, request_id: str | None, details: bool) -> None:
    """Check the config, the data and the policy. Sends nothing.

    The request is the one in the inbox, unless its file is named.
    """
    from dra_core.path_lengths import require_short_paths
    from dra_core.spec.request import load_request
    from dra_site.commands.check import check_runs, runs_in_inbox, runs_in_request
    from dra_site.protocol.path_lengths import site_reaches

    config = load_site(site)
    if not config.data_in.is_dir():
        raise ConfigError(
            f"{site}: data_in is {config.data_in}, which is not a folder. Create it, or correct the"
            " key."
        )
    asked = load_request(request) if request else None
    command.show_keys(Post(key_places(config)), map(sender_of, asked.sites if asked else ()))
    show(f"{site} is valid for site {config.dp_cd}.")
    ignored = _ignored(config)
    for line in ignored:
        show(line)
    found, place = None, None
    if asked:
        if config.dp_cd not in asked.sites:
            raise ConfigError(
                f"{request}: site {config.dp_cd} is not in dp_cd_list. Correct one of them."
            )
        found = asked.settings.request_id, runs_in_request(asked, config.dp_cd)
    elif any(folder.inbox.header_names() for folder in request_folders(config)):
        current = carry.current_folder(config, request_id, Stage.TO_ANSWER, Stage.HELD)
        found, place = runs_in_inbox(current), current.path.name
    if found is None and ignored:
        raise DraError("Nothing in the inbox can be taken as a request. The lines above say why.")
    if found is None:
        show(f"No request is in {config.exchanged} yet. To check the data, name a REQUEST.yaml.")
        return
    named, specs = found
    run_ids = [run.run_id for run in (asked.runs if asked else specs)]
    require_short_paths(site_reaches(config, named, run_ids, place))
    sys.exit(check_runs(config, named, specs, details))


@main.command()
@site_file
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def status(site: Path, as_json: bool) -> None:
    """Say where the request stands, and what to do next."""
    from dra_site.commands.status import in_words, status

    report = status(load_site(site))
    show(json.dumps(report, indent=2) if as_json else in_words(report))


@main.command()
@site_file
@click.argument("target", metavar="OUT.zip", type=PATH)
@click.option("--reply-to", metavar="HASH", help="An earlier reply: that to this message.")
@which_request
def pack(site: Path, target: Path, reply_to: str | None, request_id: str | None) -> None:
    """Write the latest reply as one zip, to carry to the center."""
    folder = carry.current_folder(load_site(site), request_id, Stage.ANSWERED)
    show(carry.pack_earlier(folder, reply_to, target) if reply_to else carry.pack(folder, target))


@main.command()
@site_file
@click.argument("source", metavar="IN.zip", type=PATH)
def unpack(site: Path, source: Path) -> None:
    """Verify a zip from the center, and put it in the inbox."""
    show(carry.unpack(load_site(site), source))


@main.command("show")
@site_file
@click.option("--ledger", is_flag=True, help="Print and verify the record of all that has left.")
@click.option("--round", "round_", type=click.IntRange(1), help="An earlier reply, not the latest.")
@click.option("--values", is_flag=True, help="Also print every number.")
@which_request
def show_reply(
    site: Path, ledger: bool, round_: int | None, values: bool, request_id: str | None
) -> None:
    """Describe the held or last sent reply, table by table."""
    from dra_site.commands.show import ledger_lines, reply_lines
    from dra_site.protocol.recovery import unrecorded_replies
    from dra_site.release.ledger import Ledger

    config = load_site(site)
    if not ledger:
        show(
            "\n".join(
                reply_lines(carry.current_folder(config, request_id, Stage.HELD), round_, values)
            )
        )
        return
    book = Ledger(config.dplocal)
    audit = book.audit()
    unrecorded = []
    with contextlib.suppress(FolderGone):  # the ledger must open without the share
        unrecorded = [
            reply.name for folder in request_folders(config) for reply in unrecorded_replies(folder)
        ]
    show("\n".join(ledger_lines(audit, complete=not unrecorded)))
    if audit.fault:
        raise DraError(f"{book.path} has been altered: {audit.fault}. Compare it with a backup.")
    if unrecorded:
        raise DraError(
            f"{book.path} has a gap: it does not list {listing(unrecorded)}, which left under this"
            " site's code. Was dplocal restored from a backup? `dra-site run --once` records it."
        )


@main.command()
@site_file
@click.option("--refuse", is_flag=True, help="Send a refusal in the reply's place.")
@which_request
def release(site: Path, refuse: bool, request_id: str | None) -> None:
    """Send the reply that is held for review."""
    folder = carry.current_folder(load_site(site), request_id, Stage.HELD)
    try:
        Stepper(folder, Journal(folder.dplocal.log), lasting_cache=True).release(refuse)
    except Busy:
        raise DraError(
            "Another dra-site is at work here. Try again when it has finished."
        ) from None

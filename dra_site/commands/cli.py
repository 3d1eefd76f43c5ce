"""The `dra-site` command. Each subcommand imports what it needs, since cron starts it often."""

import contextlib
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dra_core import __version__
from dra_core.console import command
from dra_core.console.command import EXIT_CODES, PATH, Commands, show
from dra_core.console.shipped import write_template

if TYPE_CHECKING:
    from dra_site.config import SiteConfig

site_file = click.argument("site", metavar="SITE.yaml", type=PATH)
which_request = click.option("--request", "request_id", help="With request_root: the request's id.")


@click.group(cls=Commands, epilog=EXIT_CODES)
@click.version_option(__version__, prog_name="dra-site")
def main() -> None:
    """Take part in a distributed regression as a data partner. Rows never leave.

    Start with `dra-site init`, edit site.yaml, try `dra-site check site.yaml`, and then
    `dra-site run site.yaml`.
    """


def _config(site: Path) -> "SiteConfig":
    from dra_site.config import load_site

    return load_site(site)


@contextlib.contextmanager
def _unless_busy() -> Iterator[None]:
    from dra_core.errors import DraError
    from dra_core.exchange.lock import Busy

    try:
        yield
    except Busy:
        raise DraError(
            "Another dra-site is at work here. Try again when it has finished."
        ) from None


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
    from dra_site.protocol.folder import key_places

    command.keygen(key_places(_config(site)), new)


@main.command(epilog=EXIT_CODES)
@site_file
@click.argument("source", metavar="IN.zip", type=PATH)
@click.argument("target", metavar="OUT.zip", type=PATH)
def answer(site: Path, source: Path, target: Path) -> None:
    """Answer the center's zip, and write the reply as a zip. Safe to repeat."""
    from dra_site.commands.answer import answer

    sys.exit(answer(_config(site), source, target))


@main.command(epilog=EXIT_CODES)
@site_file
@click.option("--once", is_flag=True, help="Do what can be done now and never wait (for cron).")
def run(site: Path, once: bool) -> None:
    """Answer the center until its request ends."""
    from dra_site.commands.run import Service

    sys.exit(Service(_config(site), once).run())


@main.command()
@site_file
@click.argument("request", metavar="[REQUEST.yaml]", type=PATH, required=False)
@which_request
@click.option("--details", is_flag=True, help="For every run: each guard, and what would leave.")
def check(site: Path, request: Path | None, request_id: str | None, details: bool) -> None:
    """Check the config, the data and the policy. Sends nothing.

    The request is the one in the inbox, unless its file is named.
    """
    from dra_site.commands.check_setup import check_site

    sys.exit(check_site(site, request, request_id, details))


@main.command()
@site_file
@click.argument("source", metavar="[REQUEST.yaml | IN.zip]", type=PATH, required=False)
@which_request
@click.option("--yes", is_flag=True, help="Approve without asking.")
def approve(site: Path, source: Path | None, request_id: str | None, yes: bool) -> None:
    """Print one page on a request, and ask whether its formulas may be used. Sends nothing.

    The request is the one that is waiting, unless its file or the center's zip is named.
    """
    from dra_site.commands.approve import approve

    with _unless_busy():
        sys.exit(approve(_config(site), source, request_id, yes))


@main.command()
@site_file
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def status(site: Path, as_json: bool) -> None:
    """Say where the request stands, and what to do next."""
    from dra_site.commands.status import in_words, status

    report = status(_config(site))
    show(json.dumps(report, indent=2) if as_json else in_words(report))


@main.command()
@site_file
@click.argument("target", metavar="OUT.zip", type=PATH)
@click.option("--reply-to", metavar="HASH", help="An earlier reply: that to this message.")
@which_request
def pack(site: Path, target: Path, reply_to: str | None, request_id: str | None) -> None:
    """Write the latest reply as one zip, to carry to the center."""
    from dra_site.commands import carry
    from dra_site.protocol.state import Stage

    folder = carry.current_folder(_config(site), request_id, Stage.ANSWERED)
    show(carry.pack_earlier(folder, reply_to, target) if reply_to else carry.pack(folder, target))


@main.command()
@site_file
@click.argument("source", metavar="IN.zip", type=PATH)
def unpack(site: Path, source: Path) -> None:
    """Verify a zip from the center, and put it in the inbox."""
    from dra_site.commands import carry

    show(carry.unpack(_config(site), source))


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
    from dra_site.commands.carry import current_folder
    from dra_site.commands.show import reply_lines, show_ledger
    from dra_site.protocol.state import Stage

    if ledger:
        show_ledger(_config(site))
        return
    folder = current_folder(_config(site), request_id, Stage.HELD)
    show("\n".join(reply_lines(folder, round_, values)))


@main.command()
@site_file
@click.option("--refuse", is_flag=True, help="Send a refusal in the reply's place.")
@which_request
def release(site: Path, refuse: bool, request_id: str | None) -> None:
    """Send the reply that is held for review, unless `show` last showed another."""
    from dra_core.console.journal import Journal
    from dra_site.commands.carry import current_folder
    from dra_site.protocol.state import Stage
    from dra_site.protocol.step import Stepper

    folder = current_folder(_config(site), request_id, Stage.HELD)
    with _unless_busy():
        stepper = Stepper(folder, Journal(folder.dplocal.log), lasting_cache=True)
        stepper.release(refuse, is_named=request_id is not None)

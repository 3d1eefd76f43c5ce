"""The `dra-center` command. Each subcommand imports what it needs, since cron starts it often."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from dra_core import __version__
from dra_core.console import command
from dra_core.console.command import EXIT_CODES, PATH, Commands, show
from dra_core.console.shipped import copy_example, write_template
from dra_core.errors import ConfigError
from dra_core.text import printable

if TYPE_CHECKING:
    from dra_center.protocol.folder import RequestFolder

request_file = click.argument("request", metavar="REQUEST.yaml", type=PATH)


@click.group(cls=Commands, epilog=EXIT_CODES)
@click.version_option(__version__, prog_name="dra-center")
def main() -> None:
    """Fit Cox, logistic and linear models to rows that stay at their sites.

    See it work with `dra-center demo --study`. For your own study, start with `dra-center init`,
    which writes request.yaml and lists the steps. `dra-center run request.yaml` conducts it.
    """


def _folder(request: Path) -> "RequestFolder":
    from dra_center.protocol.folder import RequestFolder
    from dra_core.spec.request import load_request

    return RequestFolder(load_request(request))


@main.command(epilog=EXIT_CODES)
@request_file
@click.option("--once", is_flag=True, help="Do what can be done now and never wait (for cron).")
@click.option("--retry", is_flag=True, help="Start the failed runs again; keep the finished ones.")
def run(request: Path, once: bool, retry: bool) -> None:
    """Conduct the request until it ends, and print the estimates."""
    from dra_center.commands.run import conduct_and_print
    from dra_core.spec.request import load_request

    sys.exit(conduct_and_print(load_request(request), once, retry))


@main.command(epilog=EXIT_CODES)
@request_file
@click.argument("target", metavar="OUT.zip", type=PATH)
@click.argument("sources", metavar="[IN.zip...]", type=PATH, nargs=-1)
@click.option("--retry", is_flag=True, help="Start the failed runs again; keep the finished ones.")
def step(request: Path, target: Path, sources: tuple[Path, ...], retry: bool) -> None:
    """Take the sites' zips, go on, and write the next message as a zip. Safe to repeat."""
    from dra_center.commands import carry

    sys.exit(carry.step(_folder(request), target, sources, retry))


@main.command()
@request_file
@command.new_key
def keygen(request: Path, new: bool) -> None:
    """Make the center's private key if it has none, and print its public line."""
    from dra_center.protocol.folder import key_places
    from dra_core.spec.request import load_request

    command.keygen(key_places(load_request(request)), new)


@main.command()
@click.argument("folder", metavar="[DIR]", type=PATH, default="dra-demo")
@click.option("--study", is_flag=True, help="Run a whole simulated drug-safety study instead.")
@click.option("--claims", is_flag=True, help="Run a study on simulated claims, with controls.")
def demo(folder: Path, study: bool, claims: bool) -> None:
    """Run the paper's two examples with three site processes, in DIR (default: dra-demo)."""
    from dra_center.commands.demo import NOTICE, lay_out, site_processes
    from dra_center.commands.run import conduct_and_print

    if study and claims:
        raise ConfigError("--study and --claims are two demos. Choose one.")
    if claims:
        from dra_center.commands.demo_claims import run_claims

        sys.exit(run_claims(folder))
    if study:
        from dra_center.commands.demo_study import run_study

        sys.exit(run_study(folder))
    request, configs = lay_out(folder)
    click.echo(NOTICE, err=True)
    with site_processes(configs):
        code = conduct_and_print(request)
    show(
        "\nThese are the paper's tables 3 and 6. The report is"
        f" {folder / 'exchange/msoc/report.html'}."
    )
    sys.exit(code)


@main.command()
@click.argument("folder", metavar="[DIR]", type=PATH, default=".")
@click.option("--example", is_flag=True, help="Write a whole simulated study, ready to run.")
def init(folder: Path, example: bool) -> None:
    """Write a commented request.yaml."""
    if example:
        copy_example("study", folder)
        show(f"Wrote the example study. Run `dra-center run {folder / 'request.yaml'}`.")
    else:
        path = write_template("request.yaml", folder)
        show(
            f"Wrote {path}. To start a study:\n"
            "1. Edit it, and turn on its lines for known_keys, secure_sums and site_results."
            " Without them,\n   a small count at one site can cost a curve or a row of Table 1.\n"
            f"2. Run `dra-center keygen {path}`. Put its line, and each site's, in network.keys.\n"
            f"3. Run `dra-center check {path}`. Send that file and network.keys to the sites."
        )


@main.command()
@request_file
def check(request: Path) -> None:
    """Validate the request and its tables. Sends nothing."""
    from dra_center.commands.check import request_lines
    from dra_center.commands.rehearsal import site_configs
    from dra_center.protocol.folder import RequestFolder
    from dra_center.protocol.path_lengths import center_reaches
    from dra_center.protocol.state import look
    from dra_core.console.path_lengths import require_short_paths
    from dra_core.spec.request import load_request

    asked = load_request(request)
    require_short_paths(center_reaches(asked))
    site_configs(asked)
    folder = RequestFolder(asked)
    command.show_keys(folder.post, folder.parties)
    look(folder, retry=True)
    for line in folder.ignored():
        show(line)
    show("\n".join(request_lines(asked)))
    show(f"{request} is valid. Nothing was sent.")


@main.command()
@request_file
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def status(request: Path, as_json: bool) -> None:
    """Say which round it is, who is awaited, and what to do next."""
    from dra_center.commands.status import in_words, status

    report = status(_folder(request))
    show(json.dumps(report, indent=2) if as_json else in_words(report))


@main.command()
@request_file
@click.argument("target", metavar="OUT.zip", type=PATH)
def pack(request: Path, target: Path) -> None:
    """Write the latest message as one zip, to carry to the sites."""
    from dra_center.commands import carry

    show(carry.pack(_folder(request), target))


@main.command()
@request_file
@click.argument("sources", metavar="IN.zip...", type=PATH, nargs=-1, required=True)
def unpack(request: Path, sources: tuple[Path, ...]) -> None:
    """Verify zips from sites, and put each in its inbox."""
    from dra_center.commands import carry

    for line in carry.unpack(_folder(request), sources):
        show(line)


@main.command()
@request_file
def report(request: Path) -> None:
    """Write the report, the workbook, the figures and the estimates from the result tables."""
    from dra_center.commands.run import write_summaries
    from dra_center.protocol.results import REPORT
    from dra_core.console.journal import Journal

    folder = _folder(request)
    msoc = folder.msoc
    if not msoc.records():
        raise ConfigError(f"{msoc.folder} holds no results yet. Run `dra-center run` first.")
    write_summaries(folder, Journal(folder.log), with_report=True)
    show(f"Wrote {msoc.folder / REPORT}.")


@main.command("from-sas")
@click.argument("wrapper", metavar="WRAPPER.sas", type=PATH)
def from_sas(wrapper: Path) -> None:
    """Print the request file for a SAS wrapper's %distributed_regression calls."""
    from dra_center.commands.from_sas import translate

    text, notes = translate(wrapper)
    show(text)
    for note in notes:
        click.echo(printable(f"Not translated: {note}"), err=True)

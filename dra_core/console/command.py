"""What both commands share: exit codes without tracebacks, and plain text output."""

import io
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dra_core.console.startup import tune_process
from dra_core.errors import DraError, ExitCode, explain
from dra_core.text import one_line, printable

if TYPE_CHECKING:
    from dra_core.exchange.key_places import KeyPlaces
    from dra_core.exchange.post import Post

PATH = click.Path(path_type=Path)
STATUS_FORMAT = 1  # of what `status --json` prints
EXIT_CODES = (
    "Exit codes: 0 done, or nothing to do now; 1 a run failed or was refused; 2 bad usage or "
    "config; 3 a run did not converge; 4 wait_time_max passed (run it again to go on)."
)


class Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        tune_process()
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (DraError, OSError) as error:
            show_error(error)
            ctx.exit(error.exit_code if isinstance(error, DraError) else ExitCode.FAILED)


def show(text: str = "") -> None:
    click.echo(printable(text))


def show_error(error: Exception) -> None:
    click.echo(printable(f"Error: {explain(error)}"), err=True)


def show_table(heads: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """Print a table whole, however narrow the terminal: a cut number would mislead."""
    from rich.cells import cell_len  # its tables take longer to print than a run takes to solve

    lines = [[one_line(cell) for cell in row] for row in (heads, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def aligned(position: int, cell: str) -> str:
        gap = " " * (widths[position] - cell_len(cell))
        return cell + gap if position < text_columns else gap + cell

    head, *body = ("   ".join(map(aligned, range(len(line)), line)) for line in lines)
    rule = "─" if (sys.stdout.encoding or "utf").lower().startswith("utf") else "-"
    show("\n".join((head, rule * cell_len(head), *body)))


new_key = click.option(
    "--new", is_flag=True, help="Replace the key. The old one is kept beside it."
)


def keygen(places: "KeyPlaces", new: bool) -> None:
    """Only the public line goes to stdout, so that it can be added to a file."""
    from dra_core.exchange import key_files

    for line in key_files.make_key(places, replace=new):
        click.echo(printable(line), err=True)
    show(key_files.public_line(places))
    click.echo("Every party, this one too, puts that line in its known_keys file.", err=True)


def show_keys(post: "Post", parties: Iterable[str]) -> None:
    """For `check`. Raises if a key that these parties need is missing or wrong."""
    if post.keyring:
        from dra_core.exchange import key_files

        post.require_keys_of(parties)
        show(key_files.summary(post.keyring))

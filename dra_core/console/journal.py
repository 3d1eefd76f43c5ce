"""Progress and errors: on stderr for the person watching, and with times in a log file."""

import contextlib
import sys
from datetime import datetime
from pathlib import Path

from dra_core.text import printable


def now() -> str:
    return datetime.now().astimezone().isoformat(timespec="seconds")


class Journal:
    """A command's running account of its work, on stderr and in its log."""

    def __init__(self, log: Path | None, quiet: bool = False) -> None:
        self._log = log
        self._quiet = quiet
        self._last = ""

    def say(self, text: str) -> None:
        """Show and log a line, unless it only repeats the last."""
        if text == self._last:
            return
        self._last = text
        if not self._quiet:
            print(printable(text), file=sys.stderr, flush=True)
        self.record(text)

    def record(self, text: str) -> None:
        if self._log is None:
            return
        # A full disk must not hide the error that is being reported.
        with contextlib.suppress(OSError), self._log.open("a", encoding="utf-8") as file:
            file.writelines(f"{now()} {line}\n" for line in printable(text).splitlines())

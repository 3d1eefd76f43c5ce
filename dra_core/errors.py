"""The errors a user can meet, and the exit codes they end in."""

from enum import IntEnum
from pathlib import Path


class ExitCode(IntEnum):
    DONE = 0
    FAILED = 1
    USAGE = 2
    NOT_CONVERGED = 3
    TIMED_OUT = 4


class DraError(Exception):
    """A fault whose message tells the user what to do. It is shown without a traceback."""

    exit_code = ExitCode.FAILED


class ConfigError(DraError):
    """A command, a config file or a folder is not as it must be."""

    exit_code = ExitCode.USAGE


class TimedOut(DraError):
    exit_code = ExitCode.TIMED_OUT


class RunError(DraError):
    """One run cannot go on. The message holds no path and no cell, so it may leave a site."""


class BadMessage(RunError):
    """What the other side sent does not follow the protocol."""


class DataError(RunError):
    """A fault in a data file. Only `in_full` names the file and the row, and it stays local."""

    def __init__(self, path: Path, problem: str, remedy: str, detail: str = "") -> None:
        super().__init__(path, problem, remedy, detail)
        self.path, self.problem, self.remedy, self.detail = path, problem, remedy, detail

    def __str__(self) -> str:
        return f"{self.problem}. {self.remedy}"

    def in_full(self) -> str:
        detail = f" ({self.detail})" if self.detail else ""
        return f"{self.path}: {self.problem}{detail}. {self.remedy}"


def explain(error: BaseException) -> str:
    """The whole message, for the person at this machine."""
    if isinstance(error, DataError):
        return error.in_full()
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return (
            f"{place}{error.strerror or error}. Check that the folder is reachable and writable "
            "and that the disk has room, then run the same command again: nothing is lost."
        )
    return str(error)


def check_format(found: object, newest: int, what: object) -> None:
    """Refuse a stored format that a later release wrote."""
    if isinstance(found, int) and found > newest:
        raise ConfigError(
            f"{what} has format version {found}, which is newer than this dra reads "
            f"(version {newest}). Upgrade dra here, then run it again."
        )

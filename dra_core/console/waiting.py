"""The loop around a step: do what can be done, then sleep until a file or the poll wakes it."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from dra_core.config.settings import Waits
from dra_core.console.journal import Journal
from dra_core.errors import DraError, ExitCode, TimedOut, explain
from dra_core.exchange.lock import Busy


class FolderGone(DraError):
    """A folder that was there is out of reach. Shares come back, so a waiting process waits."""


@dataclass(frozen=True)
class Progress:
    """What one step did, and what stands in the way of the next."""

    acted: bool = False
    awaiting: str | None = None  # None: nothing is left to wait for
    code: ExitCode = ExitCode.DONE


_BUSY = Progress(awaiting="another dra process, which is working on this request")


def attempt(step: Callable[[], Progress], journal: Journal) -> Progress:
    try:
        return step()
    except Busy:
        return _BUSY
    except FolderGone:
        raise
    except (DraError, OSError) as error:
        journal.record(f"Error: {explain(error)}")
        raise


def run_once(step: Callable[[], Progress], journal: Journal) -> Progress:
    """A step that found nothing to do reports nothing, whatever happened before it."""
    progress = attempt(step, journal)
    if progress.acted:
        return progress
    return Progress(awaiting=progress.awaiting)


def run_to_end(
    step: Callable[[], Progress], folder: Path, inboxes: str, waits: Waits, journal: Journal
) -> Progress:
    """`inboxes` is a pattern for the paths of the subfolders whose files are news."""
    from dra_core.console.watch import Watch

    with contextlib.closing(Watch(folder, inboxes)) as watch:
        deadline = time.monotonic() + waits.wait_time_max
        while True:
            watch.arm()
            try:
                progress = attempt(step, journal)
            except FolderGone as error:
                progress = Progress(awaiting=f"a folder to come back. {str(error).rstrip('.')}")
            if progress.awaiting is None:
                return progress
            if progress.acted:
                deadline = time.monotonic() + waits.wait_time_max
                continue
            journal.say(f"Waiting for {progress.awaiting}.")
            left = deadline - time.monotonic()
            if left <= 0:
                reason = (
                    f"wait_time_max ({waits.wait_time_max:g} s) passed while waiting for "
                    f"{progress.awaiting}. Nothing is lost: run the same command again to go on."
                )
                journal.record(reason)
                raise TimedOut(reason)
            watch.wait(min(waits.wait_time_min, left, 3600))

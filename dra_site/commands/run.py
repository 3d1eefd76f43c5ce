"""`dra-site run`: step through one request folder, or through all the folders under a root."""

import contextlib
import importlib
import time
from collections.abc import Iterator
from pathlib import Path

from dra_core import files
from dra_core.config.settings import Transfer
from dra_core.console.journal import Journal
from dra_core.console.waiting import FolderGone, Progress, run_once, run_to_end
from dra_core.errors import ConfigError, DraError, ExitCode, TimedOut, explain
from dra_core.exchange.mailbox import INSTRUCTIONS
from dra_core.exchange.message import sha256
from dra_site.config import SiteConfig
from dra_site.protocol.dplocal import Dplocal
from dra_site.protocol.folder import RequestFolder
from dra_site.protocol.step import Stepper

_RETRY_GRACE_SECONDS = 10
_NEW_REQUEST = "a new request"


def request_folders(config: SiteConfig) -> list[RequestFolder]:
    root = config.request_root
    if root is None:
        return [RequestFolder(config, config.exchanged)]
    if not root.is_dir():
        raise FolderGone(f"The request_root {root} is out of reach. Reconnect or create it.")
    paths = (root / name for name in files.names_in(root) if not name.startswith("."))
    found = [
        RequestFolder(config, path) for path in paths if path.is_dir() and not path.is_symlink()
    ]
    if config.request_ids is None:
        return [folder for folder in found if not _is_a_neighbour(folder)]
    served = {request_id.casefold() for request_id in config.request_ids}
    return [folder for folder in found if folder.place.casefold() in served]


def _is_a_neighbour(folder: RequestFolder) -> bool:
    try:
        return folder.foreign_file() is not None
    except PermissionError:  # another account's folder
        return True


class Service:
    """A running site, which steps through each of its request folders in turn."""

    def __init__(self, config: SiteConfig, once: bool, quiet: bool = False) -> None:
        self._config = config
        self._once = once
        self._dplocal = Dplocal(config.dplocal)
        self._steppers: dict[Path, Stepper] = {}
        self._retry_deadline = 0.0
        self.journal = Journal(self._dplocal.log, quiet)

    def close(self) -> None:
        for stepper in self._steppers.values():
            stepper.close()

    def _stepper(self, folder: RequestFolder) -> Stepper:
        if folder.path not in self._steppers:
            self._steppers[folder.path] = Stepper(folder, self.journal, lasting_cache=self._once)
        return self._steppers[folder.path]

    def _step_one(self, folder: RequestFolder) -> Progress:
        if sign := folder.foreign_file():
            raise ConfigError(
                f"{folder.path} holds another program's file, {sign.relative_to(folder.path)}, so"
                " it is left alone. Correct request_dir or request_ids; or, if this request is for"
                " dra, move that file away."
            )
        return self._stepper(folder).step()

    def step(self) -> Progress:
        if self._config.request_root is None:
            return self._step_one(request_folders(self._config)[0])
        steps = list(self._step_each())
        awaited = [progress.awaiting for progress in steps if progress.awaiting]
        codes = [progress.code for progress in steps if progress.acted and progress.code]
        acted = any(progress.acted for progress in steps)
        return Progress(
            acted, awaited[0] if awaited else _NEW_REQUEST, min(codes, default=ExitCode.DONE)
        )

    def _step_each(self) -> Iterator[Progress]:
        """One folder's fault must not hold up the others, nor be mailed by cron every minute."""
        closed = {(visit.folder, visit.closed_by) for visit in self._dplocal.visits()}
        for folder in request_folders(self._config):
            names = folder.inbox.header_names()
            is_closed = names and (folder.place, names[-1]) in closed
            ended = is_closed and not folder.inbox.repeats_a_round()
            if ended and not (folder.turns and folder.turns.is_ours()):
                continue
            try:
                yield self._step_one(folder)
            except (DraError, OSError) as error:
                yield self._report(folder, error)

    def _report(self, folder: RequestFolder, error: DraError | OSError) -> Progress:
        text = f"Error in {folder.path}: {explain(error)}"
        lasting = isinstance(error, ConfigError)
        if lasting and not self._dplocal.is_news(sha256(text.encode(errors="replace"))):
            return Progress()
        self.journal.say(text)
        code = error.exit_code if isinstance(error, DraError) else ExitCode.FAILED
        return Progress(acted=True, code=code) if self._once else Progress()

    def _step_allowing_for_a_retry(self) -> Progress:
        """A site and a retrying center are often started together, and the site may be first."""
        progress = self.step()
        if progress.acted or progress.awaiting is not None:
            self._retry_deadline = 0
        if progress.code and time.monotonic() < self._retry_deadline:
            return Progress(awaiting="a moment, in case the center retries its failed runs")
        return progress

    def run(self) -> ExitCode:
        config = self._config
        with contextlib.closing(self):
            if self._once:
                return run_once(self.step, self.journal).code
            # While it would only wait. A faulty installation then shows now, and not in round 1.
            importlib.import_module("dra_site.protocol.answers")
            if config.transfer is not Transfer.POPMEDNET:
                grace = min(_RETRY_GRACE_SECONDS, config.wait_time_max / 2)
                self._retry_deadline = time.monotonic() + grace
            try:
                step = self._step_allowing_for_a_retry
                inboxes = f"*/{INSTRUCTIONS}" if config.request_root else INSTRUCTIONS
                progress = run_to_end(step, config.exchanged, inboxes, config, self.journal)
            except TimedOut:
                if config.request_root is None or self.step().awaiting != _NEW_REQUEST:
                    raise
                return ExitCode.DONE
            if not progress.acted:
                ended = "The request has ended. If the center retries it, run this again."
                Journal(None).say(ended)
            return progress.code

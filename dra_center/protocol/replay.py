"""The replay of a run: its analysis, rebuilt from the messages that were sent and answered."""

import contextlib
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dra_center.pool import Pool, blaming
from dra_center.protocol import refusals
from dra_center.protocol.analysis import Analysis
from dra_center.protocol.folder import RequestFolder
from dra_center.protocol.state import RequestState, RunState
from dra_core.errors import BadMessage, DraError, RunError
from dra_core.exchange.message import CENTER, Entry, Message
from dra_core.spec import RunSpec


@dataclass(frozen=True)
class Traffic:
    rounds: int
    bytes_sent: dict[str, int]
    versions: dict[str, str]


@contextlib.contextmanager
def analysing() -> Iterator[None]:
    """A faulty reply raises BadMessage and names its site. Anything else is a bug here."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValueError, LookupError, ArithmeticError) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        place = f"{Path(frame.filename).name}, line {frame.lineno}"
        raise RunError(
            f"a fault in dra's own code at the center ({type(error).__name__} in {place}: {error})."
            " Please report it. Once dra is upgraded, use --retry."
        ) from error


class Replay:
    """The reader of a run's past rounds, which rebuilds its analysis and counts its traffic."""

    def __init__(self, folder: RequestFolder) -> None:
        self._folder = folder
        # Every run asks for the same replies, and listing a folder on a share is slow.
        self._taken: dict[tuple[str, str, str | None], Message] = {}

    def analysis(self, run: RunState, state: RequestState) -> tuple[Analysis, list[str]]:
        """Also the warnings that its last round has brought. Raises RunError if the run failed."""
        spec = run.as_sent
        rounds = (
            (self._folder.task_of(message, entry), self.pool(spec, message, entry, state))
            for message, entry in run.steps
        )
        analysis = Analysis(spec.plan, *next(rounds))
        known: list[str] = []
        for task, pool in rounds:
            known = analysis.warnings()
            analysis.absorb(task, pool)
        return analysis, [warning for warning in analysis.warnings() if warning not in known]

    def _reply(self, site: str, message: Message, state: RequestState) -> Message | None:
        """The reply that the center took: its next message names each by its hash."""
        following = state.instructions[message.header.round :]
        taken = following[0].header.answers if following else None
        key = (site, message.name, following[0].name if following else None)
        if key not in self._taken:
            for reply in self._folder.inbox(site).list_headers().messages:
                answers = message.digest in reply.header.answers
                if answers and (taken is None or reply.digest in taken):
                    self._taken.setdefault(key, reply)
        return self._taken.get(key)

    def pool(self, spec: RunSpec, message: Message, asked: Entry, state: RequestState) -> Pool:
        entries = {}
        for site in spec.sites:
            reply = self._reply(site, message, state)
            if reply is None:
                raise DraError(
                    f"{self._folder.inbox(site).folder} no longer holds the reply to round"
                    f" {message.header.round}. Restore it from the site, which can pack it with"
                    f" `--reply-to {message.digest[:16]}`; or start again under a new request_id"
                    " and request_dir."
                )
            entries[site] = reply.header.entry(asked.run_id)
        if errors := refusals.of_entries(entries):
            raise RunError(errors)
        contents = {}
        for site, entry in entries.items():
            with blaming(site):
                if entry is None or entry.file is None or entry.attempt != asked.attempt:
                    raise BadMessage("its reply says nothing of this run")
                contents[site] = self._folder.inbox(site).read(entry.file)
        return Pool.opened(spec.plan, contents)

    def traffic(self, run: RunState, state: RequestState) -> Traffic:
        sizes = {CENTER: sum(entry.file.size for _, entry in run.steps if entry.file)}
        versions: dict[str, str] = {}
        for site in run.as_sent.sites:
            replies = [r for message, _ in run.steps if (r := self._reply(site, message, state))]
            entries = (reply.header.entry(run.spec.run_id) for reply in replies)
            sizes[f"site {site}"] = sum(
                entry.file.size for entry in entries if entry and entry.file
            )
            if replies:
                versions[site] = replies[-1].header.dra_version
        return Traffic(len(run.steps), sizes, versions)

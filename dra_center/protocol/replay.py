"""Take a run one step on: replay its messages into its fit, and ask the fit what comes next."""

import traceback
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dra_center.analyses.part import Fit, Result
from dra_center.analyses.run import FAMILIES
from dra_center.pool import Replies, blaming
from dra_center.protocol.folder import Office
from dra_center.protocol.given_tables import given_records
from dra_center.protocol.state import Run, Standing
from dra_core.errors import BadMessage, DraError, RunError
from dra_core.exchange.message import CENTER, Entry, Message
from dra_core.records.parcel import Parcel
from dra_core.records.replies import REPLIES
from dra_core.records.tasks import TASKS, Ask, Propensity
from dra_core.spec import RunSpec


@dataclass(frozen=True)
class Traffic:
    rounds: int
    bytes_sent: dict[str, int]
    versions: dict[str, str]


def _own_fault(error: Exception) -> str:
    """A faulty reply raises BadMessage and names its site. Anything else is a bug here."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    place = f"{Path(frame.filename).name}, line {frame.lineno}"
    return (
        f"a fault in dra's own code at the center ({type(error).__name__} in {place}: {error})."
        " Please report it. Once dra is upgraded, use --retry."
    )


class Runner:
    def __init__(self, office: Office) -> None:
        self._office = office
        # Each with the last message that it took in, which a restore may take away again.
        self._fits: dict[tuple[str, int], tuple[Fit, Message]] = {}
        # Every run asks for the same replies, and listing a folder on a share is slow.
        self._taken: dict[tuple[str, str, str | None], Message] = {}

    def first_task(self, spec: RunSpec, scores: Propensity | None) -> Parcel:
        given = given_records(spec, self._office.request.settings.infolder)
        return Parcel([Ask(describe=True), *given, *([scores] if scores else [])])

    def advance(self, run: Run, standing: Standing) -> Parcel | Result:
        """Raises RunError if the run has failed."""
        key, spec = (run.spec.key, run.attempt), run.as_sent
        fit, last = self._fits.pop(key, (None, None))
        if not any(message == last for message, _ in run.steps[:-1]):
            fit = None
        try:
            with np.errstate(all="ignore"):
                for message, entry in run.steps[fit.rounds if fit else 0 :]:
                    task, replies = (
                        self._task(message, entry),
                        self._replies(spec, message, entry, standing),
                    )
                    if fit is None:
                        fit = FAMILIES[spec.family](spec, task, replies)
                    else:
                        fit.absorb(task, replies)
                assert fit is not None
                following = fit.advance()
        except (ValueError, LookupError, ArithmeticError) as error:
            raise RunError(_own_fault(error)) from error
        if isinstance(following, Result):
            return following
        self._fits[key] = fit, run.steps[-1][0]
        scores = fit.first_task.get(Propensity)
        return Parcel([*following, *([scores] if scores else [])])

    def _task(self, message: Message, entry: Entry) -> Parcel:
        content = self._office.source_of(message).read(entry.file) if entry.file else b""
        return Parcel.from_parquet(content, TASKS)

    def _reply(self, site: str, message: Message, standing: Standing) -> Message | None:
        """The reply that the center took: its next message names each by its hash."""
        following = standing.instructions[message.header.round :]
        taken = following[0].header.answers if following else None
        key = (site, message.name, following[0].name if following else None)
        if key not in self._taken:
            for reply in self._office.inbox(site).list_headers().messages:
                answers = message.digest in reply.header.answers
                if answers and (taken is None or reply.digest in taken):
                    self._taken.setdefault(key, reply)
        return self._taken.get(key)

    def _replies(
        self, spec: RunSpec, message: Message, asked: Entry, standing: Standing
    ) -> Replies:
        entries = {}
        for site in spec.sites:
            reply = self._reply(site, message, standing)
            if reply is None:
                raise DraError(
                    f"{self._office.inbox(site).folder} no longer holds the reply to round"
                    f" {message.header.round}. Restore it from the site, which can pack it with"
                    f" `--reply-to {message.digest[:16]}`; or start again under a new request_id"
                    " and request_dir."
                )
            entries[site] = reply.header.entry(asked.run_id)
        errors: dict[str, list[str]] = {}
        for site, entry in entries.items():
            for line in (entry.error or "").splitlines() if entry else []:
                errors.setdefault(line, []).append(site)
        if errors:
            raise RunError(
                "\n".join(f"site {', '.join(sites)}: {line}" for line, sites in errors.items())
            )
        parcels = {}
        for site, entry in entries.items():
            with blaming(site):
                if entry is None or entry.file is None or entry.attempt != asked.attempt:
                    raise BadMessage("its reply says nothing of this run")
                parcels[site] = Parcel.from_parquet(
                    self._office.inbox(site).read(entry.file), REPLIES
                )
        return Replies(parcels)

    def traffic(self, run: Run, standing: Standing) -> Traffic:
        sizes = {CENTER: sum(entry.file.size for _, entry in run.steps if entry.file)}
        versions: dict[str, str] = {}
        for site in run.as_sent.sites:
            replies = [r for message, _ in run.steps if (r := self._reply(site, message, standing))]
            entries = (reply.header.entry(run.spec.run_id) for reply in replies)
            sizes[f"site {site}"] = sum(
                entry.file.size for entry in entries if entry and entry.file
            )
            if replies:
                versions[site] = replies[-1].header.dra_version
        return Traffic(len(run.steps), sizes, versions)

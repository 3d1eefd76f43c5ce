"""The center's step: do for a request whatever the files say can be done now."""

import secrets
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

from dra_center.protocol.folder import Office
from dra_center.protocol.results import DONE, FAILED, REPORT
from dra_center.protocol.state import Standing, look
from dra_core import __version__, files
from dra_core.errors import ConfigError, DraError
from dra_core.exchange.lock import locked
from dra_core.exchange.mailbox import MANIFEST, TRIGGER
from dra_core.exchange.message import CENTER, Entry, Header, Message, attach, exit_code
from dra_core.exchange.neighbours import is_foreign_manifest
from dra_core.exchange.turns import latest_note
from dra_core.exchange.waiting import Progress
from dra_core.journal import Journal, now
from dra_core.settings import Transfer
from dra_core.text import listing

if TYPE_CHECKING:
    from dra_center.protocol.plan import Planner, Task


class Conductor:
    def __init__(self, office: Office, journal: Journal, retry: bool = False) -> None:
        self._office = office
        self._request = office.request
        self._journal = journal
        self._retry = retry
        self._to_retry: dict[str, int] | None = None

    @cached_property
    def _planner(self) -> "Planner":
        from dra_center.protocol.plan import Planner

        return Planner(self._office, self._journal)

    def step(self) -> Progress:
        standing = look(self._office, self._retry)
        move = self._next_move(standing)
        acted = False
        if callable(move):
            self._office.create()
            with locked(self._office.lock):
                while True:
                    standing = look(self._office, self._retry)
                    if not callable(move := self._next_move(standing)):
                        break
                    acted = move() is not False or acted
        return Progress(acted, move, exit_code(standing.outcomes if move is None else ()))

    def retries_pending(self) -> bool:
        return self._retry and bool(self._retries(look(self._office, retry=True)))

    def _retries(self, standing: Standing) -> set[str]:
        """The runs that had failed when this process began. One that fails again stays failed."""
        if self._to_retry is None:
            keys = standing.retryable() if self._retry else set()
            self._to_retry = {key: standing.runs[key].attempt for key in keys}
        return {
            key for key, attempt in self._to_retry.items() if standing.runs[key].attempt == attempt
        }

    def _next_move(self, standing: Standing) -> Callable[[], object] | str | None:
        """Something to do, or what to wait for, or None at the end."""
        office, latest, turns = self._office, standing.latest, self._office.turns
        arrivals, retries = standing.arrivals, self._retries(standing)
        to_plan = bool(retries) or not standing.all_ended
        job_over = turns is not None and bool({DONE, FAILED} & turns.carried())
        if job_over and (
            retries or any(not run.steps and not run.record for run in standing.runs.values())
        ):
            raise ConfigError(
                "PopMedNet cannot reopen a job that has ended. Start a new request; "
                "last_runid_in: 0 keeps one open for repairs."
            )
        if turns and not latest and is_foreign_manifest(office.outbox.folder / MANIFEST):
            raise ConfigError(
                f"{office.outbox.folder / MANIFEST} is another program's, so that folder is left "
                "alone. Set request_dir to this request's own folder."
            )
        if standing.stale:
            return partial(office.msoc.remove, standing.stale[0])
        if office.msoc.marker() and not standing.is_closed:
            return partial(office.msoc.mark, None)
        has_turn = turns is None or job_over or turns.is_ours()
        if not has_turn and (to_plan or self._request.closes):
            silent = [
                s for s in self._request.sites if not (office.inbox(s).folder / TRIGGER).exists()
            ]
            return (
                "PopMedNet to deliver the turn of site"
                f" {listing(silent or self._request.sites, 1000)}"
            )
        if latest and not office.is_out(latest):
            return partial(self._publish, latest)
        if arrivals.awaited and not arrivals.doubled:
            return self._pass_or_wait(standing)
        if to_plan:
            return partial(self._plan, standing, retries)
        if not self._request.closes and not standing.is_closed:
            return None
        if not standing.is_closed:
            return partial(self._send, [], standing)
        if turns and not job_over:
            return partial(self._end_job, standing.marker)
        return partial(self._finish, standing) if office.msoc.marker() != standing.marker else None

    def _pass_or_wait(self, standing: Standing) -> Callable[[], object] | str:
        """Over PopMedNet a site may have spent its turn on a stray trigger. It needs another."""
        office = self._office
        if office.turns:
            for site, incomplete in standing.arrivals.awaited.items():
                note = None if incomplete else latest_note(office.inbox(site).folder)
                if note and note.trouble:
                    raise DraError(f"Site {site} cannot take part: {note.trouble}.")
                if note and not note.carries:
                    return partial(self._pass, office)
        return f"{standing.arrivals.describe()} in round {standing.round}"

    @staticmethod
    def _pass(office: Office) -> bool:
        """It is no progress, so it does not hold off the time-out."""
        assert office.turns is not None
        office.turns.send()
        return False

    def _plan(self, standing: Standing, retries: set[str]) -> None:
        tasks, standing = self._planner.plan(standing, retries)
        if tasks:
            self._send(tasks, standing)
        elif not standing.all_ended or retries:
            self._to_retry = {}
        elif not self._request.closes:
            self._journal.say(
                "Every run has ended. The request stays open until last_runid_in is 1."
            )
            self._write_report()

    def _send(self, tasks: Sequence["Task"], standing: Standing) -> None:
        """With no tasks, this is the closing message."""
        latest, office = standing.latest, self._office
        round_ = latest.header.round + 1 if latest else 1
        entries, attachments = [], {}
        for task in tasks:
            content = task.parcel.to_parquet()
            file = attach(CENTER, round_, task.spec.run_id, content)
            attachments[file.name] = content
            scored = task.propensity.as_keys() if task.propensity else None
            entries.append(
                Entry(
                    run_id=task.spec.run_id,
                    attempt=task.attempt,
                    spec=task.spec.as_keys(),
                    propensity_spec=scored,
                    file=file,
                )
            )
        header = Header(
            request_id=self._request.settings.request_id,
            request_token=latest.header.request_token if latest else secrets.token_hex(8),
            round=round_,
            sender=CENTER,
            written=now(),
            dra_version=__version__,
            answers=office.replies_to(latest) if latest else (),
            recipients=self._request.sites,
            closing=not tasks,
            runs=tuple(entries),
            outcomes=standing.outcomes,
        )
        office.furnish()
        office.sent.keep(round_, Message.of(header).contents(attachments))

    def _publish(self, message: Message) -> None:
        self._office.publish(message)
        header = message.header
        runs = listing(entry.run_id for entry in header.runs)
        self._journal.say(
            "Sent the closing message."
            if header.closing
            else f"Round {header.round}: sent, for {runs}."
        )
        if self._request.settings.transfer is Transfer.MANUAL:
            self._journal.say(
                f"Copy the files in {self._office.outbox.folder} to each site's folder inputfiles, "
                "or carry the zip that `dra-center pack` writes."
            )

    def _end_job(self, marker: str) -> None:
        assert self._office.turns is not None
        files.ensure(self._office.outbox.folder / marker, b"")
        self._office.turns.send([marker])

    def _finish(self, standing: Standing) -> None:
        self._write_report()
        self._office.msoc.mark(standing.marker)
        self._journal.say(
            f"Request {self._request.settings.request_id} has ended. Results are in"
            f" {self._office.msoc.folder}."
        )

    def _write_report(self) -> None:
        if not self._request.settings.report:
            return
        try:
            from dra_center.report.page import write_report

            write_report(self._office.msoc, self._request.sites)
        except Exception as error:  # the tables are the result, and are already safe
            self._journal.say(
                f"{REPORT} could not be written ({error}). The tables are complete; `dra-center"
                " report` tries again."
            )

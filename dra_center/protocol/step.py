"""The center's step: do for a request whatever the files say can be done now."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

from dra_center.protocol import popmednet
from dra_center.protocol.folder import RequestFolder
from dra_center.protocol.moves import Move, next_move
from dra_center.protocol.results import REPORT
from dra_center.protocol.state import RequestState, facts_of, look
from dra_core.config.settings import Transfer
from dra_core.console.journal import Journal
from dra_core.console.waiting import Progress
from dra_core.errors import ConfigError
from dra_core.exchange.lock import locked
from dra_core.exchange.message import Message, exit_code
from dra_core.text import listing, printable

if TYPE_CHECKING:
    from dra_center.protocol.plan import Planner

WHILE_BLIND = "Edit the runs, or remove blind for the results. Then run the same command again."
_NOTHING_TO_DO = (Move.AWAIT_TURN, Move.AWAIT_REPLIES, Move.STAY_OPEN, Move.DONE)


class Stepper:
    """The center's worker on one request: it makes every move that is due.

    `summarise` writes the report and the exports. `packs` is whether the caller packs each
    message, so that nobody need be told to.
    """

    def __init__(
        self,
        folder: RequestFolder,
        journal: Journal,
        summarise: Callable[[], None],
        retry: bool,
        packs: bool,
    ) -> None:
        self._summarise = summarise
        self._packs = packs
        self._folder = folder
        self._request = folder.request
        self._journal = journal
        self._retry = retry
        self._to_retry: dict[str, int] | None = None

    @cached_property
    def _planner(self) -> "Planner":
        from dra_center.protocol.plan import Planner

        return Planner(self._folder, self._journal)

    def step(self) -> Progress:
        self._folder.post.reload()
        if self._folder.turns:
            self._folder.turns.dismiss_echoes()
        state, move = self._look()
        ignored, acted = self._name_ignored(), False
        if move not in _NOTHING_TO_DO:
            self._folder.create()
            with locked(self._folder.lock):
                state, move = self._look()
                while move not in _NOTHING_TO_DO:
                    self._make(move, state)
                    # Passing a turn is no progress, so it does not hold off the time-out.
                    acted = acted or move is not Move.PASS_TURN
                    state, move = self._look()
        if move is Move.AWAIT_TURN:
            return Progress(acted, popmednet.awaited_turn(self._folder) + ignored)
        if move is Move.AWAIT_REPLIES:
            return Progress(acted, f"{state.arrivals.describe()} in round {state.round}{ignored}")
        return Progress(acted, None, exit_code(state.outcomes))

    def _name_ignored(self) -> str:
        """Each once, by the log, or cron would mail it every minute. Returns a reminder."""
        lines, log = self._folder.ignored(), self._folder.log
        logged = log.read_text("utf-8", "replace") if lines and log.is_file() else ""
        for line in lines:
            if printable(line) not in logged:
                self._journal.say(line)
        return " (`dra-center status` lists what was ignored)" if lines else ""

    def _look(self) -> tuple[RequestState, Move]:
        state = look(self._folder, self._retry)
        if state.latest is None:
            popmednet.require_own_folder(self._folder)
        return state, next_move(facts_of(self._folder, state, bool(self._retries(state))))

    def retries_pending(self) -> bool:
        return self._retry and bool(self._retries(look(self._folder, retry=True)))

    def _retries(self, state: RequestState) -> set[str]:
        """The runs that had failed when this process began. One that fails again stays failed."""
        if self._to_retry is None:
            keys = state.retryable() if self._retry else set()
            self._to_retry = {key: state.runs[key].attempt for key in keys}
        return {
            key for key, attempt in self._to_retry.items() if state.runs[key].attempt == attempt
        }

    def _make(self, move: Move, state: RequestState) -> None:
        folder = self._folder
        match move:
            case Move.CANNOT_REOPEN:
                raise ConfigError(popmednet.CANNOT_REOPEN)
            case Move.REMOVE_STALE:
                for record in state.stale:
                    folder.msoc.remove(record)
            case Move.RESTORE_RESULTS:
                self._planner.restore(state)
            case Move.UNMARK:
                folder.msoc.mark(None)
            case Move.PUBLISH if state.latest:
                self._publish(state.latest)
            case Move.PASS_TURN:
                popmednet.pass_turn(folder, state.arrivals)
            case Move.PLAN:
                self._plan(state)
            case Move.REPORT:
                self._report_so_far(state)
            case Move.CLOSE:
                self._planner.close(state)
            case Move.END_JOB:
                popmednet.end_job(folder, state.marker)
            case Move.FINISH:
                self._finish(state)

    def _plan(self, state: RequestState) -> None:
        retries = self._retries(state)
        if self._planner.plan(state, retries):
            return
        if retries:
            self._to_retry = {}

    def _report_so_far(self, state: RequestState) -> None:
        self._write_report()
        self._folder.note_reported(state.summary)
        self._journal.say(
            f"The design is in {self._folder.msoc.folder}. {WHILE_BLIND}"
            if self._request.is_blind
            else "Every run has ended. The request stays open until last_runid_in is 1."
        )

    def _publish(self, message: Message) -> None:
        self._folder.publish(message)
        header = message.header
        runs = listing(entry.run_id for entry in header.runs)
        self._journal.say(
            "Sent the closing message."
            if header.closing
            else f"Round {header.round}: sent, for {runs}."
        )
        if self._request.settings.transfer is Transfer.MANUAL and not self._packs:
            self._journal.say(
                f"Copy the files in {self._folder.outbox.folder} to each site's folder inputfiles, "
                "or carry the zip that `dra-center pack` or `step` writes."
            )

    def _finish(self, state: RequestState) -> None:
        self._write_report()
        self._folder.msoc.mark(state.marker)
        self._journal.say(
            f"Request {self._request.settings.request_id} has ended. Results are in"
            f" {self._folder.msoc.folder}."
        )

    def _write_report(self) -> None:
        try:
            self._summarise()
        except Exception as error:  # the tables are the result, and are already safe
            self._journal.say(
                f"{REPORT} or a file beside it could not be written ({error}). The tables are"
                " complete; `dra-center report` tries again."
            )

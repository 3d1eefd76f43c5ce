"""A site's step: do for one request whatever the files say can be done now."""

import contextlib
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from dra_core import __version__, files
from dra_core.config.settings import Transfer
from dra_core.console.journal import Journal, now
from dra_core.console.waiting import Progress
from dra_core.errors import ConfigError, ExitCode, RunError
from dra_core.exchange.lock import locked
from dra_core.exchange.message import Ending, Entry, Header, Message, attach, exit_code, sha256
from dra_core.exchange.turn_notes import MESSAGE_IGNORED
from dra_core.exchange.turns import Turns
from dra_core.formats import FORMAT, RELEASE
from dra_core.text import counted, listing
from dra_site.protocol.archive import Kept, ReplyArchive
from dra_site.protocol.dplocal import NOTES, Notes, RunNotes, Visit
from dra_site.protocol.folder import RequestFolder
from dra_site.protocol.ledger import Event, Ledger
from dra_site.protocol.recovery import adopt, record_gap, unrecorded_replies
from dra_site.protocol.state import RequestState, Stage

if TYPE_CHECKING:
    from dra_site.protocol.answers import Responder
    from dra_site.release.gate import Answer

_WORK = (Stage.TO_ANSWER, Stage.TO_SEND, Stage.TO_CLOSE)


def _keep(archive: ReplyArchive, instruction: Message, contents: dict[str, bytes]) -> Kept:
    return archive.keep(instruction.header.round, instruction.digest, contents)


def _refusal_of_all(header: Header, visit: Visit) -> str | None:
    """An older center cannot read even this, and says so: that it must upgrade."""
    if header.format_version < FORMAT:
        return f"the center must upgrade to dra {RELEASE}. Its runs then start again by themselves."
    if visit.reused_id:
        return (
            f'the request id "{header.request_id}" has been used before at this site. Give this'
            " request a new request_id and folder."
        )
    return None


class Stepper:
    """A site's worker on one request: it answers, holds, sends or closes, as the files require.

    `packs` is whether the caller packs the reply, so that nobody need be told to.
    """

    def __init__(
        self, folder: RequestFolder, journal: Journal, lasting_cache: bool, packs: bool = False
    ) -> None:
        self._packs = packs
        self.folder = folder
        self._config = folder.config
        self.journal = journal
        self._lasting_cache = lasting_cache
        self._responders: dict[str, Responder] = {}

    def close(self) -> None:
        while self._responders:
            self._responders.popitem()[1].close()

    @contextlib.contextmanager
    def exclusive(self, patience: float = 0) -> Iterator[None]:
        self.folder.dplocal.create()
        with locked(self.folder.dplocal.lock, patience):
            yield

    def step(self) -> Progress:
        self.folder.post.reload()
        ignored = self.folder.ignored()
        for line in ignored:
            if self.folder.dplocal.is_news(sha256(line.encode(errors="replace"))):
                self.journal.say(line)
        progress = self._step()
        if ignored and progress.awaiting:
            reminder = f"{progress.awaiting} (`dra-site status` lists what was ignored)"
            return replace(progress, awaiting=reminder)
        return progress

    def _step(self) -> Progress:
        if self._config.transfer is not Transfer.SHARED:
            self.folder.require_reachable()
            self.folder.inbox.folder.mkdir(parents=True, exist_ok=True)
        if unrecorded_replies(self.folder):
            with self.exclusive():
                record_gap(self.folder, self.journal, self._recall)
        if self.folder.turns:
            return self._take_turn(self.folder.turns)
        situation = self.folder.look()
        if situation.stage not in _WORK:
            return self._idle(situation)
        with self.exclusive():
            return self._work(self.folder.look())

    def _take_turn(self, turns: Turns) -> Progress:
        """Over PopMedNet: speak first, then once for each turn of the center's, news or none."""
        folder = self.folder
        turns.dismiss_echoes()
        if not turns.is_ours():
            with contextlib.suppress(ConfigError):  # reported when it came, in its turn
                return self._idle(folder.look())
            return Progress(awaiting="the center's next message")
        with self.exclusive():
            if not turns.has_spoken():
                turns.start()
                self.journal.say(f"Site {folder.config.dp_cd} has told PopMedNet that it is ready.")
                return Progress(acted=True, awaiting="the center's first message")
            turns.dismiss_opening()
            if not turns.has_heard():
                return Progress(awaiting="the center's first message")
            if not turns.is_ours():
                return Progress(awaiting="the center's next message")
            try:
                situation = folder.look()
            except ConfigError:
                turns.send(trouble="it cannot use the center's message. Its log says why")
                raise
            progress = self._work(situation)
            if situation.stage in (Stage.NO_REQUEST, Stage.ANSWERED, Stage.TO_CLOSE, Stage.ENDED):
                turns.send(trouble=MESSAGE_IGNORED if folder.inbox.list_headers().ignored else None)
            return progress

    def _idle(self, situation: RequestState) -> Progress:
        asked = situation.instruction
        if asked and situation.unapproved and self.folder.dplocal.is_news(asked.digest):
            # Aloud even in a rehearsal, whose quiet sites would seem to hang.
            where = f"Site {self._config.dp_cd}, request {asked.header.request_id}"
            Journal(self.folder.dplocal.log).say(f"{where}: {situation.how_to_approve}")
        ended = situation.stage is Stage.ENDED and situation.visit
        return Progress(awaiting=situation.awaiting, code=ended.code if ended else ExitCode.DONE)

    def _work(self, situation: RequestState) -> Progress:
        instruction, reply = situation.instruction, situation.reply
        if instruction is None or situation.stage not in _WORK:
            return self._idle(situation)
        visit = self._visit(situation, instruction.header)
        if situation.stage is Stage.TO_CLOSE:
            return self._end(instruction, visit)
        sent, held = self.folder.sent(instruction.header), self.folder.held(instruction.header)
        if reply:
            return self._send(instruction, sent.answering(instruction) or adopt(self.folder, reply))
        self.folder.dplocal.request(instruction.header).work.mkdir(parents=True, exist_ok=True)
        contents = self._compose(instruction, self._answers(instruction, visit))
        if not self._needs_review(instruction, Notes.model_validate_json(contents[NOTES])):
            return self._send(instruction, _keep(sent, instruction, contents))
        self._record("held", _keep(held, instruction, contents))
        self.journal.say(
            f"Round {instruction.header.round}: the reply is held for review. Read it with "
            "`dra-site show`, then send it with `dra-site release`."
        )
        return Progress(acted=True, awaiting=RequestState(Stage.HELD).awaiting)

    def _visit(self, situation: RequestState, header: Header) -> Visit:
        dplocal, visit = self.folder.dplocal, situation.visit
        if visit is None:
            reused = self._config.request_root is not None and any(
                other.request_id.casefold() == header.request_id.casefold()
                for other in dplocal.visits()
            )
            visit = Visit(
                request_id=header.request_id,
                token=header.request_token,
                folder=self.folder.place,
                reused_id=reused,
            )
        visit = visit.model_copy(update={"closed_by": None})
        dplocal.remember(visit)
        return visit

    def _answers(self, instruction: Message, visit: Visit) -> Iterable[tuple["Answer", RunNotes]]:
        from dra_site.release.gate import error_answer

        header, tasks = instruction.header, self.folder.tasks(instruction)
        aside = self.folder.aside(instruction)
        if reason := _refusal_of_all(header, visit):
            self.journal.say(f"Refused: {reason}")
            return [(error_answer(RunError(reason)), RunNotes()) for _ in (*tasks, *aside)]
        self.journal.say(
            f"Round {header.round} of {header.request_id}: working on"
            f" {listing(t.run_id for t in tasks)}."
        )
        return self._approving(instruction).respond(
            instruction, tasks, aside, self.folder.inbox.read
        )

    def _recall(self, instruction: Message) -> None:
        if not self.folder.inbox.lacking(instruction):
            tasks = self.folder.tasks(instruction)
            self._approving(instruction).recall(instruction, tasks, self.folder.inbox.read)

    def _approving(self, instruction: Message) -> "Responder":
        from dra_site.protocol.approvals import Approvals

        header, responder = instruction.header, self._responder(instruction.header)
        approvals = Approvals(self._config, header.request_id, header.request_token)
        responder.approved = approvals.take(self.folder.entries(instruction))
        return responder

    def _responder(self, header: Header) -> "Responder":
        from dra_site.protocol.answers import Responder

        if header.request_token not in self._responders:
            policy = self._config.policy_for(header.request_id)
            request = self.folder.dplocal.request(header)
            responder = Responder(
                self._config,
                policy,
                request,
                self.journal,
                self._lasting_cache,
                self.folder.post.keyring,
            )
            self._responders[header.request_token] = responder
        return self._responders[header.request_token]

    def _compose(
        self, instruction: Message, answers: Iterable[tuple["Answer", RunNotes]]
    ) -> dict[str, bytes]:
        asked, sender = instruction.header, self.folder.sender
        entries, attachments, notes = [], {}, {}
        is_reviewed = self._config.policy_for(asked.request_id).review != "false"
        tasks, aside = self.folder.tasks(instruction), self.folder.aside(instruction)
        for task, (answer, run_notes) in zip((*tasks, *aside), answers, strict=True):
            file = None
            if answer.content is not None:
                file = attach(sender, asked.round, task.run_id, answer.content)
                attachments[file.name] = answer.content
                if is_reviewed:
                    kinds = self._kinds(asked.round, task, answer.content)
                    run_notes = run_notes.model_copy(update={"kinds": kinds})
            entries.append(
                Entry(run_id=task.run_id, attempt=task.attempt, file=file, error=answer.error)
            )
            notes[task.run_id] = run_notes
        header = Header(
            request_id=asked.request_id,
            request_token=asked.request_token,
            round=asked.round,
            sender=sender,
            site_token=self.folder.dplocal.site_token(),
            written=now(),
            dra_version=__version__,
            answers=(instruction.digest,),
            runs=tuple(entries[: len(tasks)]),
            aside=tuple(entries[len(tasks) :]),
        )
        local = Notes(runs=notes, exception=self._config.exception_for(asked.request_id))
        return self.folder.post.wrap(header, attachments) | {NOTES: local.to_bytes()}

    def _kinds(self, round_: int, task: Entry, content: bytes) -> tuple[str, ...]:
        from dra_core.catalogue import REPLIES, TASKS
        from dra_core.records.parcel import Parcel
        from dra_site.release.admission import kinds_carried

        asked = Parcel.from_parquet(self.folder.inbox.read(task.file) if task.file else b"", TASKS)
        return kinds_carried(Parcel.from_parquet(content, REPLIES), asked, round_)

    def _needs_review(self, instruction: Message, prepared: Notes) -> bool:
        """The kind "" stands for the run itself, so that a first refusal is held too."""
        from dra_site.release.admission import needs_review

        sent = self.folder.sent(instruction.header).replies()
        noted = ((kept.reply, Notes.beside(kept.box.folder)) for kept in sent)
        let_go = {
            (entry.run_id, entry.attempt, kind)
            for reply, notes in noted
            for entry in reply.header.runs
            # Others can write to an outbox, so a reply found there is no proof of a review.
            if entry.file and not notes.adopted
            for kind in ("", *notes.runs[entry.run_id].kinds)
        }
        carried = (
            (task.run_id, task.attempt, kind)
            for task in self.folder.entries(instruction)
            for kind in ("", *prepared.runs[task.run_id].kinds)
        )
        return needs_review(self._config.policy_for(instruction.header.request_id), carried, let_go)

    def _record(self, event: Event, kept: Kept) -> None:
        Ledger(self._config.dplocal).record(event, kept.reply, Notes.beside(kept.box.folder))

    def _send(self, instruction: Message, kept: Kept) -> Progress:
        folder, reply, header = self.folder, kept.reply, kept.reply.header
        self._record("sent", kept)
        folder.screening.mark_answered(instruction)
        folder.outbox.put(kept.contents())
        if folder.turns:
            folder.turns.send(reply.file_names)
        else:
            folder.outbox.announce(reply)
        failed = [entry.run_id for entry in header.runs if entry.error]
        outcome = f", with no answer for {listing(failed)}" if failed else ""
        self.journal.say(f"Round {header.round}: replied{outcome} ({counted(reply.size, 'byte')}).")
        if self._config.transfer is Transfer.MANUAL and not self._packs:
            self.journal.say(
                f"Copy the files in {folder.outbox.folder} to the center's folder msoc"
                f"{self._config.dp_cd}, or carry the zip that `dra-site pack` or `answer` writes."
            )
        if folder.is_contested(reply):
            self.journal.say(
                f"Another site is also answering as dp_cd {self._config.dp_cd}. Check this site's"
                " dp_cd."
            )
        code = ExitCode.FAILED if failed else ExitCode.DONE
        return Progress(acted=True, awaiting="the center's next message", code=code)

    def release(self, refuse: bool, is_named: bool = False) -> None:
        """`is_named` is whether the operator has said which request is meant."""
        with self.exclusive(patience=60):
            record_gap(self.folder, self.journal, self._recall)
            situation = self.folder.look()
            instruction, reply = situation.instruction, situation.reply
            if instruction and situation.unapproved:
                if not refuse:
                    raise ConfigError(situation.how_to_approve)
                self._refuse_approval(situation, instruction)
                return
            if situation.stage not in (Stage.HELD, Stage.TO_SEND) or not instruction or not reply:
                raise ConfigError(
                    "No reply is held. `dra-site status` says where the request stands."
                )
            sent = self.folder.sent(reply.header)
            held = self.folder.held(reply.header).answering(instruction)
            if situation.stage is Stage.HELD and held:
                self._require_shown(held.reply, is_named)
                _keep(sent, instruction, self._verdict(instruction, held, refuse))
                self.folder.dplocal.note_decided(held.reply)
            elif refuse and reply.header.files:
                raise ConfigError("That reply was released before, and can no longer be refused.")
            self._send(instruction, sent.answering(instruction) or adopt(self.folder, reply))

    def _refuse_approval(self, situation: RequestState, instruction: Message) -> None:
        """Of the whole message, since none of it has been worked on."""
        from dra_site.protocol.answers import notes_on
        from dra_site.protocol.approvals import readable_runs
        from dra_site.release.gate import error_answer

        self._visit(situation, instruction.header)
        self.folder.dplocal.request(instruction.header).work.mkdir(parents=True, exist_ok=True)
        reason = "refused by allow_expressions: the site did not approve the request. Ask it why."
        refusal, entries = error_answer(RunError(reason)), self.folder.entries(instruction)
        notes = {run.run_id: notes_on(run.plan) for run in readable_runs(entries)}
        answers = ((refusal, notes.get(entry.run_id, RunNotes())) for entry in entries)
        contents = self._compose(instruction, answers)
        self._send(instruction, _keep(self.folder.sent(instruction.header), instruction, contents))

    def _require_shown(self, reply: Message, is_named: bool) -> None:
        if self.folder.dplocal.last_shown(reply.header, is_named) not in (None, reply.digest):
            raise ConfigError(
                f"The reply that is held, to round {reply.header.round} of request"
                f" {reply.header.request_id}, is not the one that was last shown. Nothing was"
                " sent. Read it with `dra-site show`, then run this again."
            )

    def _verdict(self, instruction: Message, held: Kept, refuse: bool) -> dict[str, bytes]:
        """What leaves after a review: the held reply as it is, or a refusal in its place."""
        from dra_site.release.gate import error_answer

        notes = Notes.beside(held.box.folder)
        if not refuse:
            return held.contents() | {NOTES: notes.to_bytes()}
        reason = "refused by review: the site read its reply and withheld it. Ask the site why."
        refusal = error_answer(RunError(reason))
        return self._compose(instruction, ((refusal, run) for run in notes.runs.values()))

    def _end(self, closing: Message, visit: Visit) -> Progress:
        header, request = closing.header, self.folder.dplocal.request(closing.header)
        estimates = self.folder.aside(closing) if self._config.row_files else ()
        if estimates and not visit.reused_id:
            request.results.mkdir(exist_ok=True)
            self._responder(header).write_rows(estimates, self.folder.inbox.read)
        self.close()
        shutil.rmtree(request.cache, ignore_errors=True)
        files.sweep(request.results)
        ours = {
            entry.run_id.casefold()
            for kept in self.folder.sent(header).replies()
            for entry in kept.reply.header.runs
        }
        outcomes = [outcome for outcome in header.outcomes if outcome.run_id.casefold() in ours]
        for outcome in outcomes:
            if outcome.ending is Ending.FAILED and not visit.reused_id:
                request.residuals(outcome.run_id).unlink(missing_ok=True)  # not of a final fit
        code = exit_code(outcomes)
        update = {"closed_by": closing.name, "closed_round": header.round, "code": code}
        self.folder.dplocal.remember(visit.model_copy(update=update))
        endings = "".join(f" Run {outcome.run_id}: {outcome.ending}." for outcome in outcomes)
        self.journal.say(f"Request {header.request_id} has ended.{endings}")
        return Progress(acted=True, code=code)

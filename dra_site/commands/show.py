"""`dra-site show`: a reply or the ledger, in words for whoever must approve them."""

import base64
import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dra_core.console.command import show
from dra_core.console.waiting import FolderGone
from dra_core.errors import BadMessage, ConfigError, DraError
from dra_core.records.masked import MaskedSums
from dra_core.records.parcel import Parcel, table_name
from dra_core.records.record import Reply
from dra_core.records.study import HeldBack
from dra_core.stored.records import STORED_REPLIES, STORED_TASKS
from dra_core.text import counted, listing, one_line
from dra_core.values.labels import SEPARATOR
from dra_site.commands.disclosure import masked_with
from dra_site.commands.run import request_folders
from dra_site.commands.values import Context, value_lines
from dra_site.config import SiteConfig
from dra_site.protocol.archive import Kept
from dra_site.protocol.dplocal import Notes, RunNotes
from dra_site.protocol.folder import RequestFolder
from dra_site.protocol.ledger import Audit, Ledger, LedgerRun
from dra_site.protocol.recovery import unrecorded_replies
from dra_site.protocol.state import Stage


def reply_lines(folder: RequestFolder, round_: int | None, values: bool) -> Iterator[str]:
    situation = folder.look()
    if situation.instruction is None:
        raise ConfigError("No request has arrived, so there is no reply to show.")
    if situation.unapproved and round_ is None:
        yield f"No reply has been prepared. {situation.how_to_approve}"
        return
    header = situation.instruction.header
    held = situation.stage is Stage.HELD and round_ in (None, situation.instruction.header.round)
    if held:
        current = folder.held(header).answering(situation.instruction)
        found = [current] if current else []
    else:
        found = folder.sent(header).replies(round_)
    if not found:
        raise ConfigError("There is no such reply. `dra-site show --ledger` lists those sent.")
    for kept in found if round_ else found[-1:]:
        yield from _reply(kept, held, _tasks_answered(folder, kept) if values else None)
    if held:
        try:
            folder.dplocal.note_shown(found[0].reply)
        except PermissionError:
            yield "This account cannot write to dplocal, so `release` cannot tell what was shown."


def _tasks_answered(folder: RequestFolder, kept: Kept) -> dict[str, Parcel]:
    """By run, as far as the inbox still has them. They name the terms and the times."""
    found = {}
    for message in folder.inbox.list_headers().messages:
        if message.digest in kept.reply.header.answers and not folder.inbox.lacking(message):
            for entry in folder.tasks(message):
                with contextlib.suppress(BadMessage):  # the reply says so
                    content = folder.inbox.read(entry.file) if entry.file else b""
                    found[entry.run_id] = Parcel.from_parquet(content, STORED_TASKS)
    return found


def _reply(kept: Kept, held: bool, tasks: dict[str, Parcel] | None) -> Iterator[str]:
    """With the tasks, it also prints every number."""
    reply = kept.reply
    state = "HELD: it has not left this site" if held else "sent"
    yield f"Reply to round {reply.header.round} of request {reply.header.request_id} ({state})."
    yield (
        f"{counted(len(reply.file_names), 'file')}, {counted(reply.size, 'byte')}, written"
        f" {reply.header.written}."
    )
    yield from _runs(kept, tasks)
    if held:
        yield "\nSend it with `dra-site release`, or withhold it with `dra-site release --refuse`."


def _runs(kept: Kept, tasks: dict[str, Parcel] | None) -> Iterator[str]:
    reply, notes = kept.reply, Notes.beside(kept.box.folder)
    if notes.adopted:
        yield "It was found in the outbox after a restore. The notes that went with it are lost."
    if notes.exception:
        yield f"An exception applies: {listing(f'{k}: {v}' for k, v in notes.exception.items())}."
    for entry in (*reply.header.runs, *reply.header.aside):
        run = notes.runs[entry.run_id]
        yield (
            f"\nRun {entry.run_id}: {run.model} model of {_data_sets(run)}, using"
            f" {', '.join(run.variables)}"
        )
        yield from (f"  Formula: {one_line(formula)}" for formula in run.formulas)
        if entry.file is None:
            words = f"these words: {entry.error}" if entry.error else "that the guards pass it."
            yield f"  No numbers, only {words}"
            continue
        yield f"  File {entry.file.name}"
        sent = Parcel.from_parquet(kept.box.read(entry.file), STORED_REPLIES)
        task = None if tasks is None else tasks.get(entry.run_id, Parcel())
        yield from _tables(sent, run, task)
        if run.masked_among:
            yield f"  {masked_with(run.masked_among)}"
        if run.unmasked:
            yield "  The tables below lie under the masks. As they stand here, they do not leave."
            yield from _tables(
                Parcel.from_parquet(base64.b64decode(run.unmasked), STORED_REPLIES), run, task
            )


def _tables(parcel: Parcel, run: RunNotes, task: Parcel | None) -> Iterator[str]:
    for tag, record in parcel.tagged():
        assert isinstance(record, Reply)
        name = table_name(tag, record.wire)
        if isinstance(record, MaskedSums):
            yield f"  Table {name}: {counted(len(record.masked), 'masked number')}."
            yield f"      {record.words()}"
        elif isinstance(record, HeldBack) and run.masked_among:
            pieces = listing(record.what, len(record.what))
            yield f"  Random words go in place of: {pieces}{f' (in {tag})' * bool(tag)}."
        else:
            yield from _table(name, record, run.fewest.get(name), values=task is not None)
            if task is not None:
                own, asked = (p.sections.get(tag, Parcel()) if tag else p for p in (parcel, task))
                yield from (f"      {line}" for line in value_lines(record, Context(own, asked)))


def _table(title: str, record: Reply, fewest: int | None, values: bool) -> Iterator[str]:
    fields = {column.field: getattr(record, column.field) for column in record.columns}
    texts = {name: value for name, value in fields.items() if isinstance(value, tuple)}
    shapes = [np.shape(value) for name, value in fields.items() if name not in texts]
    rows = max((shape[-1] if shape else 1 for shape in shapes), default=1)
    size = f"{counted(rows, 'row')}, {counted(sum(map(math.prod, shapes)), 'number')}"
    people = f" Fewest people behind a number: {fewest:,}." if fewest else ""
    yield f"  Table {title}: {size}.{people}"
    yield f"      {record.words()}"
    for name, labels in texts.items():
        words = [
            one_line(label.replace(SEPARATOR, " / ")) for label in dict.fromkeys(labels) if label
        ]
        if words:
            yield f"      Text in {name}: {listing(words, len(words) if values else 12)}"


def ledger_lines(audit: Audit, complete: bool) -> Iterator[str]:
    """`complete` is whether it lists every reply in the outboxes."""
    answers: defaultdict[tuple[str, int], set[frozenset[str]]] = defaultdict(set)
    for entry in audit.entries:
        when = "" if entry.approval else f", round {entry.round}"
        yield f"{entry.time}  request {entry.request_id}{when}: {entry.event}"
        if entry.event == "found":
            yield "  A gap: this had left under the site's code, and the ledger did not list it."
        if entry.event in ("sent", "found"):
            answers[entry.request_id, entry.round].add(frozenset(entry.files))
            times = len(answers[entry.request_id, entry.round])
            if times > 1:
                yield f"  This round was answered {'twice' if times == 2 else f'{times} times'}."
        if entry.exception:
            yield f"  exception: {listing(f'{k}: {v}' for k, v in entry.exception.items())}"
        for run in entry.runs:
            yield f"  run {run.run_id} on {_data_sets(run)}: {', '.join(run.variables)}"
            yield from (f"    {one_line(formula)}" for formula in run.formulas)
            if run.held_back:
                yield "    Something was held back for a small count."
            yield from (f"    {line}" for line in (run.refusal or "").splitlines())
        yield from (f"  {name}  sha256 {digest}" for name, digest in entry.files.items())
    for number in audit.torn:
        yield f"Line {number} is cut short, as by a crash, and counts for nothing."
    if audit.fault or not complete:
        return
    entries = counted(len(audit.entries), "entry", "entries")
    verified = f"{entries} verified, ending in hash {audit.last_hash}."
    if found := sum(entry.event == "found" for entry in audit.entries):
        replies = counted(found, "reply", "replies")
        yield f"The ledger has a gap, of {replies} or more. Its chain is whole: {verified}"
    else:
        yield f"The ledger is intact: {verified}"


def show_ledger(config: SiteConfig) -> None:
    """Raises, once it is shown, if it has been altered or has a gap."""
    book = Ledger(config.dplocal)
    audit = book.audit()
    unrecorded = []
    with contextlib.suppress(FolderGone):  # the ledger must open without the share
        unrecorded = [
            reply.name for folder in request_folders(config) for reply in unrecorded_replies(folder)
        ]
    show("\n".join(ledger_lines(audit, complete=not unrecorded)))
    if audit.fault:
        raise DraError(f"{book.path} has been altered: {audit.fault}. Compare it with a backup.")
    if unrecorded:
        raise DraError(
            f"{book.path} has a gap: it does not list {listing(unrecorded)}, which left under this"
            " site's code. Was dplocal restored from a backup? `dra-site run --once` records it."
        )


def _data_sets(run: RunNotes | LedgerRun) -> str:
    return " and ".join((run.dataset, *run.records))

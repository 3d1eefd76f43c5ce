"""`dra-site show`: a reply or the ledger, in words for whoever must approve them."""

import inspect
import math
from collections.abc import Iterator

import numpy as np

from dra_core.errors import ConfigError
from dra_core.exchange.mailbox import Archive
from dra_core.exchange.message import Message
from dra_core.labels import SEPARATOR
from dra_core.records.parcel import Parcel, Record, columns_of
from dra_core.records.replies import REPLIES
from dra_core.text import counted, listing, one_line
from dra_site.ledger import Audit
from dra_site.partner import notes_of
from dra_site.situation import Post, Stage


def reply_lines(post: Post, round_: int | None, values: bool) -> Iterator[str]:
    situation = post.look()
    if situation.instruction is None:
        raise ConfigError("No request has arrived, so there is no reply to show.")
    request = post.dplocal.request(situation.instruction.header)
    held = situation.stage is Stage.HELD and round_ in (None, situation.instruction.header.round)
    archive = request.held if held else request.sent
    reply = archive.get(round_ or max(archive.rounds(), default=0))
    if reply is None:
        raise ConfigError("There is no such reply. `dra-site show --ledger` lists those sent.")
    state = "HELD: it has not left this site" if held else "sent"
    yield f"Reply to round {reply.header.round} of request {reply.header.request_id} ({state})."
    yield (
        f"{counted(len(reply.file_names), 'file')}, {counted(reply.size, 'byte')}, written"
        f" {reply.header.written}."
    )
    yield from _runs(archive, reply, values)
    if held:
        yield "\nSend it with `dra-site release`, or withhold it with `dra-site release --refuse`."


def _runs(archive: Archive, reply: Message, values: bool) -> Iterator[str]:
    notes = notes_of(archive, reply.header.round)
    if notes.exception:
        yield f"An exception applies: {listing(f'{k}: {v}' for k, v in notes.exception.items())}."
    for entry in reply.header.runs:
        run = notes.runs[entry.run_id]
        yield (
            f"\nRun {entry.run_id}: {run.model} model of {run.dataset}, using"
            f" {', '.join(run.variables)}"
        )
        if entry.file is None:
            yield f"  No numbers, only these words: {entry.error}"
            continue
        yield f"  File {entry.file.name}"
        for record in Parcel.from_parquet(
            archive.box(reply.header.round).read(entry.file), REPLIES
        ):
            yield from _table(record, run.fewest[type(record).__name__], values)


def _table(record: Record, fewest: int, values: bool) -> Iterator[str]:
    fields = {column.field: getattr(record, column.field) for column in columns_of(type(record))}
    texts = {name: value for name, value in fields.items() if isinstance(value, tuple)}
    shapes = [np.shape(value) for name, value in fields.items() if name not in texts]
    rows = max((shape[-1] if shape else 1 for shape in shapes), default=1)
    size = f"{counted(rows, 'row')}, {counted(sum(map(math.prod, shapes)), 'number')}"
    yield f"  Table {type(record).__name__}: {size}. Fewest people behind a number: {fewest:,}."
    yield f"      {(inspect.getdoc(record) or '').splitlines()[0]}"
    for name, labels in texts.items():
        words = [
            one_line(label.replace(SEPARATOR, " / ")) for label in dict.fromkeys(labels) if label
        ]
        if words:
            yield f"      Text in {name}: {listing(words, len(words) if values else 12)}"
    if values:
        yield from (
            f"      {n} = {np.asarray(v).tolist()}" for n, v in fields.items() if n not in texts
        )


def ledger_lines(audit: Audit) -> Iterator[str]:
    for entry in audit.entries:
        yield f"{entry.time}  request {entry.request_id}, round {entry.round}: {entry.event}"
        if entry.exception:
            yield f"  exception: {listing(f'{k}: {v}' for k, v in entry.exception.items())}"
        for run in entry.runs:
            yield f"  run {run.run_id} on {run.dataset}: {', '.join(run.variables)}"
            yield from (f"    {line}" for line in (run.refusal or "").splitlines())
        yield from (f"  {name}  sha256 {digest}" for name, digest in entry.files.items())
    if audit.fault is None:
        entries = counted(len(audit.entries), "entry", "entries")
        yield f"The ledger is intact: {entries} verified, ending in hash {audit.last_hash}."

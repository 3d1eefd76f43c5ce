"""An append-only record of what was approved and what left. Each line holds the last one's hash.

The last hash is also kept in a second file, since a chain alone cannot show that its end was cut
off or added to. Each line is first stored as a draft, so that a crash between the two is
told from an added line. Whoever rewrites these too can forge the ledger; a copy of the last hash
kept elsewhere shows it.
"""

import json
import os
import re
import shutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal, Self

from pydantic import ValidationError

from dra_core import files
from dra_core.console.journal import now
from dra_core.exchange.message import Message, Token, sha256
from dra_site.protocol.dplocal import LEDGER, Notes, RunNotes

# "found" is a reply that had left without the ledger's knowing: see recovery.py.
Event = Literal["held", "sent", "found", "approved"]
_START = "0" * 64
_OUT_OF_PLACE = "does not follow the line before it"
_NOTICES_OF_HOLDING = ("HeldBack", "Withheld")  # the records' names: importing them is slow
_TO_PROTECT_PEOPLE = re.compile(r"refused by (min_count|min_events|min_cell|max_terms|review)")


class Approval(files.JsonObject):
    """The operator's consent to the formulas of some runs."""

    id: Token
    request_token: Token | None  # None if it was given on the request's file
    runs: tuple[str, ...]  # a hash of each one's keys


class LedgerRun(files.JsonObject):
    formulas: tuple[str, ...] = ()
    run_id: str
    attempt: int
    dataset: str
    records: tuple[str, ...] = ()
    variables: tuple[str, ...]
    refusal: str | None
    held_back: bool = False  # some piece or subgroup, in the clear

    @classmethod
    def of(cls, run_id: str, notes: RunNotes, attempt: int = 0, refusal: str | None = None) -> Self:
        is_partial = any(table.endswith(_NOTICES_OF_HOLDING) for table in notes.fewest)
        return cls(
            run_id=run_id,
            attempt=attempt,
            dataset=notes.dataset,
            records=notes.records,
            variables=notes.variables,
            formulas=notes.formulas,
            refusal=refusal,
            held_back=is_partial and not notes.masked_among,
        )

    @property
    def kept_something(self) -> bool:
        """Whether the other sites may have sent what this one did not."""
        return self.held_back or bool(_TO_PROTECT_PEOPLE.search(self.refusal or ""))


class LedgerEntry(files.Stored):
    newest: ClassVar[int] = 3
    format_version: int = 3
    previous: str  # set as the line is written
    time: str
    event: Event
    request_id: str
    round: int
    runs: tuple[LedgerRun, ...]
    files: dict[str, str]
    exception: dict[str, object]
    approval: Approval | None = None

    @classmethod
    def of(cls, event: Event, message: Message, notes: Notes) -> Self:
        header = message.header
        runs = tuple(
            LedgerRun.of(entry.run_id, notes.runs[entry.run_id], entry.attempt, entry.error)
            for entry in (*header.runs, *header.aside)
        )
        hashes = {file.name: file.sha256 for file in header.files}
        hashes |= {file.name: file.sha256 for file in message.carried}  # the same, unless sealed
        return cls(
            previous="",
            time=now(),
            event=event,
            request_id=header.request_id,
            round=header.round,
            runs=runs,
            files=hashes | {message.name: sha256(message.raw)},
            exception=notes.exception,
        )


@dataclass(frozen=True)
class Audit:
    entries: list[LedgerEntry]
    last_hash: str
    fault: str | None
    torn: list[int]  # the numbers of lines that a crash cut short


class Ledger:
    """The file `ledger.jsonl`, to which lines are added and whose chain can be verified."""

    def __init__(self, dplocal: Path) -> None:
        self.path = dplocal / LEDGER
        self._head = dplocal / ".state" / "ledger.head"
        self._drafts = dplocal / ".state" / "ledger.drafts"

    def _bytes(self) -> bytes:
        return self.path.read_bytes() if self.path.exists() else b""

    def unlisted(self, names: Iterable[str]) -> set[str]:
        """The headers, of those named, that no line says have left. Quick enough for every call."""
        left = (
            line
            for line in self._bytes().splitlines()
            if b'"event":"held"' not in line and line.endswith(b"}")
        )
        text = b"".join(left)
        return {name for name in names if name.encode() not in text}

    def _lines(self, text: bytes) -> list[tuple[bytes, LedgerEntry | None]]:
        lines: list[tuple[bytes, LedgerEntry | None]] = []
        for line in text.splitlines():
            files.check_version(LedgerEntry, line, self.path)
            try:
                lines.append((line, LedgerEntry.model_validate_json(line)))
            except ValidationError:
                lines.append((line, None))
        return lines

    def _last_written(self) -> str:
        return (files.read(self._head, 64) or b"").decode(errors="replace") or _START

    def _draft_after(self, previous: str) -> Path:
        return self._drafts / sha256(previous.encode())[:16] / "line"

    def _true_end(self, head: str, hashes: list[str]) -> str:
        """The hash of the last line that dra wrote, whatever the ledger ends in now."""
        if hashes[-2:-1] != [head]:
            return head
        # One line follows the head, as after a crash. Older ledgers have no drafts to ask.
        draft = self._draft_after(head)
        drafted = draft.exists() and sha256(draft.read_bytes()) == hashes[-1]
        return hashes[-1] if drafted or not self._drafts.exists() else head

    def approvals(self, request_id: str) -> list[Approval]:
        lines = (line for line in self._bytes().splitlines() if b'"event":"approved"' in line)
        return [
            entry.approval
            for _, entry in self._lines(b"\n".join(lines))
            if entry and entry.approval and entry.request_id.casefold() == request_id.casefold()
        ]

    def record_approval(
        self, request_id: str, approval: Approval, runs: Mapping[str, RunNotes]
    ) -> None:
        entry = LedgerEntry(
            previous="",
            time=now(),
            event="approved",
            request_id=request_id,
            round=0,
            runs=tuple(LedgerRun.of(run_id, notes) for run_id, notes in runs.items()),
            files={},
            exception={},
            approval=approval,
        )
        self._enter(entry, lambda other: other.approval == approval)

    def record(self, event: Event, message: Message, notes: Notes) -> None:
        def is_it(other: LedgerEntry) -> bool:
            return message.name in other.files and (other.event == "held") == (event == "held")

        self._enter(LedgerEntry.of(event, message, notes), is_it)

    def _enter(self, new: LedgerEntry, is_it: Callable[[LedgerEntry], bool]) -> None:
        """Once only, however often a restart or a second process comes here."""
        while True:
            head, text = self._last_written(), self._bytes()
            whole = [(line, entry) for line, entry in self._lines(text) if entry]
            # If the end has been changed, go on from the true end, so that it still shows.
            last = self._true_end(head, [_START, *(sha256(line) for line, _ in whole)])
            if last != head:
                files.ensure(self._head, last.encode())
            if any(is_it(entry) for _, entry in whole):
                return
            self._append(text, new.model_copy(update={"previous": last}))

    def _append(self, text: bytes, entry: LedgerEntry) -> None:
        """The first draft wins. So processes that no lock parts write one line, to one place."""
        draft = self._draft_after(entry.previous)
        files.claim(draft.parent, {draft.name: entry.model_dump_json().encode()})
        line = draft.read_bytes()
        if not self.path.exists():
            self.path.touch()
        with self.path.open("r+b") as file:
            file.seek(len(text))
            is_torn = text[-1:] not in (b"", b"\n")
            file.write(b"\n" * is_torn + line + b"\n")
            file.flush()
            os.fsync(file.fileno())
        files.ensure(self._head, sha256(line).encode())
        for name in files.names_in(self._drafts):
            if name != draft.parent.name and not name.startswith("."):
                shutil.rmtree(self._drafts / name, ignore_errors=True)

    def audit(self) -> Audit:
        """Every line must follow the one before it, but for one that a crash cut short."""
        entries, hashes, faults, torn = [], [_START], [], []
        first_told: dict[str, int] = {}
        head = self._last_written()
        for number, (line, entry) in enumerate(self._lines(self._bytes()), 1):
            if entry is None:
                if _is_torn(line):
                    torn.append(number)
                else:
                    faults.append(f"line {number} is not an entry")
                continue
            facts = entry.model_dump_json(exclude={"previous", "time"})
            first = first_told.setdefault(facts, number)
            if entry.previous != hashes[-1]:
                what = f"repeats line {first}" if first < number else _OUT_OF_PLACE
                faults.append(f"line {number} {what}")
            entries.append(entry)
            hashes.append(sha256(line))
        if self._true_end(head, hashes) != hashes[-1]:
            faults.append("its last lines are not those that were written")
        return Audit(entries, hashes[-1], faults[0] if faults else None, torn)


def _is_torn(line: bytes) -> bool:
    """A crash leaves the start of an entry, and a power cut may leave NULs: never a whole one."""
    if not line.startswith((b"{", b"\0")):
        return False
    try:
        json.JSONDecoder().raw_decode(line.decode(errors="replace"))
    except (ValueError, RecursionError):
        return True
    return False

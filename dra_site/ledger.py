"""An append-only record of what left the site. Each line holds the hash of the one before.

The last hash is also kept in a second file, since a chain alone cannot show that its end was cut
off. Whoever rewrites both can forge the ledger; a copy of the last hash kept elsewhere shows it.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

from pydantic import ValidationError

from dra_core import files
from dra_core.exchange.message import Message, sha256
from dra_core.journal import now
from dra_site.dplocal import LEDGER, Notes

Event = Literal["held", "sent"]
_START = "0" * 64


class LedgerRun(files.Model):
    run_id: str
    attempt: int
    dataset: str
    variables: tuple[str, ...]
    refusal: str | None


class LedgerEntry(files.Stored):
    previous: str
    time: str
    event: Event
    request_id: str
    round: int
    runs: tuple[LedgerRun, ...]
    files: dict[str, str]
    exception: dict[str, object]

    @classmethod
    def of(cls, previous: str, event: Event, message: Message, notes: Notes) -> Self:
        header = message.header
        runs = (
            LedgerRun(
                run_id=entry.run_id,
                attempt=entry.attempt,
                dataset=notes.runs[entry.run_id].dataset,
                variables=notes.runs[entry.run_id].variables,
                refusal=entry.error,
            )
            for entry in header.runs
        )
        hashes = {file.name: file.sha256 for file in header.files}
        return cls(
            previous=previous,
            time=now(),
            event=event,
            request_id=header.request_id,
            round=header.round,
            runs=tuple(runs),
            files=hashes | {message.name: message.digest},
            exception=notes.exception,
        )


@dataclass(frozen=True)
class Audit:
    entries: list[LedgerEntry]
    last_hash: str
    fault: str | None


class Ledger:
    def __init__(self, dplocal: Path) -> None:
        self.path = dplocal / LEDGER
        self._head = dplocal / ".state" / "ledger.head"

    def _lines(self) -> list[tuple[bytes, LedgerEntry | None]]:
        lines: list[tuple[bytes, LedgerEntry | None]] = []
        for line in self.path.read_bytes().splitlines() if self.path.exists() else []:
            files.check_version(line, self.path)
            try:
                lines.append((line, LedgerEntry.model_validate_json(line)))
            except ValidationError:
                lines.append((line, None))
        return lines

    def _last_written(self) -> str:
        return (files.read(self._head, 64) or b"").decode(errors="replace") or _START

    def record(self, event: Event, message: Message, notes: Notes) -> None:
        """Once only, however often a restart comes here."""
        whole = [(line, entry) for line, entry in self._lines() if entry]
        hashes, head = [sha256(line) for line, _ in whole], self._last_written()
        # If the end has been cut off or changed, go on from the true end, so that it still shows.
        last = hashes[-1] if hashes and head in (_START, *hashes) else head
        if not any(entry.event == event and message.name in entry.files for _, entry in whole):
            line = LedgerEntry.of(last, event, message, notes).model_dump_json().encode()
            self._append(line)
            last = sha256(line)
        files.ensure(self._head, last.encode())

    def _append(self, line: bytes) -> None:
        with self.path.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            torn = file.read() not in (b"", b"\n")
            file.write(b"\n" * torn + line + b"\n")
            file.flush()
            os.fsync(file.fileno())

    def audit(self) -> Audit:
        """A line torn by a crash is passed over: the next one chains to the one before it.

        So is a line that repeats another, as two processes write where a lock is not enforced.
        """
        entries: dict[str, LedgerEntry] = {}
        hashes, fault = [_START], None
        for number, (line, entry) in enumerate(self._lines(), 1):
            if entry is None:
                continue
            facts = entry.model_dump_json(exclude={"previous", "time"})
            if facts not in entries and entry.previous != hashes[-1] and fault is None:
                fault = f"line {number} does not follow the line before it"
            entries.setdefault(facts, entry)
            hashes.append(sha256(line))
        if fault is None and self._last_written() not in hashes[-2:]:  # a crash leaves it behind
            fault = "its last lines are not those that were written"
        return Audit(list(entries.values()), hashes[-1], fault)

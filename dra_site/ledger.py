"""An append-only record of what left the site. Each line holds the hash of the one before.

The last hash is also kept in a second file, since a chain alone cannot show that its end was cut
off. Whoever rewrites both can forge the ledger; a copy of the last hash kept elsewhere shows it.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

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

    def record(self, event: Event, message: Message, notes: Notes) -> None:
        """Once only, however often a restart comes here."""
        lines, header = self._lines(), message.header
        whole = [(line, entry) for line, entry in lines if entry]
        hashes = [sha256(line) for line, _ in whole]
        head = (files.read(self._head, 64) or b"").decode(errors="replace") or _START
        # If the end has been cut off or changed, go on from the true end, so that it still shows.
        last = hashes[-1] if hashes and head in (_START, *hashes) else head
        if not any(entry.event == event and message.name in entry.files for _, entry in whole):
            runs = [
                LedgerRun(
                    run_id=e.run_id,
                    attempt=e.attempt,
                    dataset=n.dataset,
                    variables=n.variables,
                    refusal=e.error,
                )
                for e in header.runs
                for n in [notes.runs[e.run_id]]
            ]
            line = (
                LedgerEntry(
                    previous=last,
                    time=now(),
                    event=event,
                    request_id=header.request_id,
                    round=header.round,
                    runs=tuple(runs),
                    files={file.name: file.sha256 for file in header.files}
                    | {message.name: message.digest},
                    exception=notes.exception,
                )
                .model_dump_json()
                .encode()
            )
            self._append(line)
            last = sha256(line)
        files.ensure(self._head, last.encode())

    def _append(self, line: bytes) -> None:
        torn = self.path.exists() and self.path.read_bytes()[-1:] not in (b"", b"\n")
        with self.path.open("ab") as file:
            file.write(b"\n" * torn + line + b"\n")
            file.flush()
            os.fsync(file.fileno())

    def audit(self) -> Audit:
        """A line torn by a crash is passed over: the next one chains to the one before it."""
        entries, hashes, fault = [], [_START], None
        for number, (line, entry) in enumerate(self._lines(), 1):
            if entry is None:
                continue
            if entry.previous != hashes[-1] and fault is None:
                fault = f"line {number} does not follow the line before it"
            entries.append(entry)
            hashes.append(sha256(line))
        head = (files.read(self._head, 64) or b"").decode(errors="replace") or _START
        if fault is None and head not in hashes[-2:]:  # a crash can leave the head one behind
            fault = "its last lines are not those that were written"
        return Audit(entries, hashes[-1], fault)

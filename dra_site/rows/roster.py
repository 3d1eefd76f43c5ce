"""Who each row of a data set is, from one version of its file to the next.

The memory's sets are of *members*. A row whose values have changed is a new member, though still
the same *person*. Rows are known only by salted hashes of the columns that runs have read.
"""

import hashlib
import io
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pyarrow as pa

from dra_core import files
from dra_core.errors import RunError
from dra_core.maths.arrays import Bits, Ints, mixed, run_starts
from dra_core.plan import Plan
from dra_core.reading.source import fold
from dra_site.memory.store import Memory
from dra_site.rows.lots import cell_hashes
from dra_site.rows.table import Table

# An id says who a person is. Without one, all that is not their outcome does.
Role = Literal["id", "baseline", "outcome"]
_BYTES_TO_LINK = 120  # for each row


class Reading(files.JsonObject):
    """Some columns, and the file of their hashes for each of today's rows."""

    role: Role
    keys: tuple[str, ...]
    hashes: str


class RosterNote(files.Stored):
    """What is stored of a roster."""

    fingerprint: str
    size: int  # the members that there have ever been
    readings: tuple[Reading, ...] = ()
    members: str = ""  # the file of each one's hashes and person. None while rows are members.


def remembered_keys(memory: Memory) -> list[str]:
    """Those that must be read from a new version of the file, to find its people again."""
    note = memory.stored(RosterNote, memory.index.roster) if memory.index.roster else None
    return [key for reading in note.readings for key in reading.keys] if note else []


def _hashes(chunk: pa.RecordBatch, salts: Mapping[str, np.uint64]) -> bytes:
    return cell_hashes(chunk, salts).astype("<u8").tobytes()


def _pairs(old: Bits, new: Bits) -> tuple[Ints, Ints]:
    """The places of equal hashes. Several that are alike are paired in their order."""

    def distinct(hashes: Bits) -> Bits:
        order = np.argsort(hashes, kind="stable")
        starts = run_starts(hashes[order].view(np.int64))
        turn = np.empty(len(hashes), np.uint64)
        turn[order] = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
        return hashes + mixed(turn)

    _, ours, theirs = np.intersect1d(distinct(old), distinct(new), True, return_indices=True)
    return ours, theirs


class Roster:
    """The members that one table's rows are. `roles` has the variables that its runs read."""

    def __init__(self, memory: Memory, table: Table, roles: Mapping[str, Role]) -> None:
        self._memory, self._table = memory, table
        known = memory.stored(RosterNote, memory.index.roster) if memory.index.roster else None
        if known and memory.keeps:
            memory.require([known.members, *(reading.hashes for reading in known.readings)])
        note = known or RosterNote(fingerprint=table.fingerprint, size=table.rows)
        if note.fingerprint != table.fingerprint:
            note = self._linked(note)
        has_read = {key[1:] for reading in note.readings for key in reading.keys}
        unread = {key[1:]: key for key in table.spellings if key[1:] in roles.keys() - has_read}
        for role in dict.fromkeys(roles[name] for name in unread) if memory.keeps else ():
            keys = tuple(key for name, key in unread.items() if roles[name] == role)
            note = note.model_copy(update={"readings": (*note.readings, self._reading(role, keys))})
        if note != known:
            memory.discard([memory.index.roster])
            memory.note(roster=memory.put([note.to_bytes()]))
        self.size = memory.size = note.size
        self.name = memory.index.roster
        # For each row, its member and its person. None if both are the row's own number.
        self.places: Ints | None = None
        if note.members:
            members, person, _ = self._members(note)
            self.places = np.array([members, person[members]])

    def _reading(self, role: Role, keys: tuple[str, ...]) -> Reading:
        texts = (f"{self._memory.index.secret} {key[1:]}".encode() for key in keys)
        salts = np.frombuffer(b"".join(hashlib.sha256(text).digest()[:8] for text in texts), "<u8")
        parts = self._table.engine.map(
            _hashes, self._table.chunks, dict(zip(keys, salts, strict=True))
        )
        return Reading(role=role, keys=keys, hashes=self._memory.put(parts))

    def _summed(self, readings: Sequence[Reading], rows: int) -> Bits:
        """For each row: a hash of who it is, and one of all its values."""
        has_id, sums = any(each.role == "id" for each in readings), np.zeros((2, rows), np.uint64)
        for reading in readings:
            hashes = np.frombuffer(self._memory.get(reading.hashes), "<u8")
            sums[0] += hashes * np.uint64(reading.role == ("id" if has_id else "baseline"))
            sums[1] += hashes
        return sums

    def _members(self, note: RosterNote) -> tuple[Ints, Ints, Bits]:
        """Each row's member; and each member's person and hashes."""
        if not note.members:
            return np.arange(note.size), np.arange(note.size), np.zeros((2, note.size), np.uint64)
        stored = np.load(io.BytesIO(self._memory.get(note.members)))
        return stored["members"], stored["person"], stored["hashes"]

    def _linked(self, note: RosterNote) -> RosterNote:
        """With the rows of a new file, found again by the columns that it still has."""
        table, memory = self._table, self._memory
        if limit := table.engine.higher_limit_for(
            lambda: _BYTES_TO_LINK * (note.size + table.rows) // 2
        ):
            raise RunError(
                "the data have changed, and to find the same people in them needs more memory than "
                f"the site's memory_limit. Ask it to raise that "
                f"to {limit // 10**8 + 1}00MB, for once."
            )
        members, person, hashes = self._members(note)
        kept = [reading for reading in note.readings if table.has(reading.keys)]
        hashes[:, members] = self._summed(kept, len(members))
        readings = tuple(self._reading(reading.role, reading.keys) for reading in kept)
        now, members = self._summed(readings, table.rows), np.full(table.rows, -1)
        same, rows = _pairs(hashes[1], now[1]) if kept else np.zeros((2, 0), np.int64)
        members[rows] = same
        new, gone = np.flatnonzero(members < 0), np.setdiff1d(np.arange(note.size), same)[::-1]
        members[new] = note.size + np.arange(len(new))
        person = np.append(person, members[new])
        earlier, changed = _pairs(hashes[0, gone], now[0, new])
        person[note.size + changed] = person[gone[earlier]]
        np.savez(
            file := io.BytesIO(),
            members=members,
            person=person,
            hashes=np.hstack([hashes, now[:, new]]),
        )
        memory.discard(
            {note.members, *(r.hashes for r in note.readings)} - {r.hashes for r in readings}
        )
        return RosterNote(
            fingerprint=table.fingerprint,
            size=len(person),
            readings=readings,
            members=memory.put([file.getvalue()]),
        )


def roles_in(plans: Sequence[Plan]) -> dict[str, Role]:
    """The part that each of their columns plays in telling who a row is."""
    roles: dict[str, Role] = {
        fold(name): "baseline" for plan in plans for name in plan.columns_read
    }
    for plan in plans:
        outcome = plan.sources([plan.model.outcome, plan.model.censoring, plan.rows.entry])
        roles |= {fold(name): "outcome" for name in outcome}
    for rows in (plan.rows for plan in plans):
        if name := rows.records.person if rows.records else rows.entry and rows.id_var:
            roles[fold(name)] = "id"
    return roles

"""Whose each row of a file is. An id is a person, or a cluster of people such as a clinic."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dra_core.maths.arrays import Floats, Ints
from dra_core.plan import Plan
from dra_site.rows.columns import codes_of, values
from dra_site.rows.engine import PerChunk
from dra_site.rows.table import Form, Table


@dataclass(frozen=True)
class Ids:
    """Of a table in which some id has several rows. A row with no id has a number of its own."""

    number: Ints
    turn: Ints  # each row's place, by id and then by time
    lengths: list[int]  # of the chunks
    repeated: int  # the ids with several rows
    overlapping: int  # those with two rows that are at risk at one time

    @property
    def are_clusters(self) -> bool:
        """By the most of them, so that one faulty row does not turn people into rows."""
        return 2 * self.overlapping > self.repeated

    def by_chunk(self, rows: Ints) -> PerChunk:
        """Rows of the table, in order, as rows of their chunks."""
        starts = np.cumsum([0, *self.lengths[:-1]])
        parts = np.split(rows, np.searchsorted(rows, starts[1:]))
        return PerChunk([part - start for part, start in zip(parts, starts, strict=True)])


def _read(chunk: pa.RecordBatch, key: str, times: list[str]) -> tuple[pa.Array, Ints, Floats]:
    spans = [values(chunk[Form.NUMBER.of(name)]).astype(np.float64) for name in times]
    return chunk[key].dictionary, codes_of(chunk[key]), np.array(spans)


def _as_text(chunk: pa.RecordBatch, rows: Ints) -> list[str]:
    return [repr(row) for row in chunk.take(rows).to_pylist()] if len(rows) else []


def ids_of(table: Table, plan: Plan) -> Ids | None:
    """None if no id has two rows. Only the latest is remembered, as each outcome has its times."""
    assert plan.rows.cluster
    key, times = (
        Form.ID.of(plan.rows.cluster),
        [plan.rows.entry, plan.model.outcome] if plan.rows.entry else [],
    )
    return table.work.latest((table.name, key, *times), _surveyed, table, key, times)


def persons_of(table: Table, plan: Plan) -> Ints | None:
    """Each row's number by person_var, where there is no id_var and someone has two rows."""
    if not (plan.rows.records and plan.rows.may_repeat_people):
        return None
    key = Form.ID.of(plan.rows.records.person)
    return table.work.once(key, _numbered, table.whole or table, key)


def _numbered(table: Table, key: str) -> Ints | None:
    ids = _surveyed(table, key, [])
    return ids.number if ids else None


def _surveyed(table: Table, key: str, times: list[str]) -> Ids | None:
    labels, codes, spans = zip(*table.engine.map(_read, table.chunks, key, times), strict=True)
    merged = pa.concat_arrays(labels).dictionary_encode()
    numbers = np.asarray(merged.indices, dtype=np.int64)
    known = np.split(numbers, np.cumsum([len(each) for each in labels])[:-1])
    number = np.concatenate([np.append(k, -1)[c] for k, c in zip(known, codes, strict=True)])
    number[number < 0] = len(merged.dictionary) + np.arange(np.count_nonzero(number < 0))
    repeated = int(np.count_nonzero(np.bincount(number) > 1))
    if not repeated:
        return None
    ids = Ids(number, np.arange(len(number)), [len(each) for each in codes], repeated, 0)
    if not times:
        return ids
    entry, end = np.hstack(spans)
    order = np.lexsort((end, entry, number))
    at_risk = order[(entry < end)[order]]
    one, following = at_risk[:-1], at_risk[1:]
    overlaps = (number[one] == number[following]) & (entry[following] < end[one])
    ids = replace(ids, overlapping=len(np.unique(number[one[overlaps]])))
    is_tie = overlaps & (entry[one] == entry[following]) & (end[one] == end[following])
    if is_tie.any() and not ids.are_clusters:  # their contents decide, not the file's order
        tied, place = np.union1d(one[is_tie], following[is_tie]), np.zeros(len(number))
        texts = table.engine.map(_as_text, table.chunks, ids.by_chunk(tied))
        place[tied] = np.unique([text for part in texts for text in part], return_inverse=True)[1]
        order = np.lexsort((place, end, entry, number))
    return replace(ids, turn=np.argsort(order))

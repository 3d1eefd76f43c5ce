"""Finds a cohort's rows by their person's id, however another file stores that id."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from dra_core.maths.arrays import Ints, Mask
from dra_core.reading.source import Mark
from dra_core.reading.values import as_labels
from dra_site.rows.screening import codes_of


def _as_bytes(ids: pa.Array) -> Any:
    """Of one width, so that they can be sorted and searched without a Python object for each."""
    offsets = np.frombuffer(ids.buffers()[1], np.int32, len(ids) + 1, 4 * ids.offset)
    lengths = np.diff(offsets)
    width = max(int(lengths.max(initial=0)), 1)
    padded = np.zeros((len(ids), width), dtype=np.uint8)
    text = np.frombuffer(ids.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]
    padded[np.arange(width) < lengths[:, None]] = text
    return padded.view(f"S{width}").ravel()


def _spelled(ids: pa.Array, verbatim: bool) -> Any:
    if not len(ids):
        return np.zeros(0, dtype="S1")
    return _as_bytes(ids if verbatim else as_labels(ids, Mark.POINT).values.cast(pa.string()))


class PersonIndex:
    """7, 7.0 and "007" are one person, unless the cohort itself has two such spellings."""

    def __init__(self, columns: Iterable[pa.Array]) -> None:
        parts = list(columns)
        written, spelled = (
            np.concatenate(
                [np.append(_spelled(c.dictionary, verbatim), b"")[codes_of(c)] for c in parts]
            )
            for verbatim in (True, False)
        )
        self._verbatim = len(np.unique(written)) != len(np.unique(spelled))
        ids = written if self._verbatim else spelled
        self.has_id: Mask = ids != b""
        self._rows = np.argsort(ids, kind="stable")
        self._ids = ids[self._rows]

    def rows_of(self, column: pa.Array) -> tuple[Ints, Ints]:
        """Every pair of a place in this column and a row of the cohort that has its id."""
        ids = _spelled(column.dictionary, self._verbatim)
        fits = np.char.str_len(ids) <= self._ids.itemsize
        ids = ids.astype(self._ids.dtype)  # or the cohort's would be copied to a greater width
        first = np.searchsorted(self._ids, ids)
        count = (np.searchsorted(self._ids, ids, side="right") - first) * fits
        first, count = (np.append(each, 0)[codes_of(column)] for each in (first, count))
        place = np.repeat(np.arange(len(column)), count)
        return place, self._rows[np.arange(len(place)) + (first - np.cumsum(count) + count)[place]]

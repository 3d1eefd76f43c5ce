"""Finds a cohort's rows by their person's id, however another file stores that id."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.maths.arrays import Ints, Mask
from dra_core.reading.source import Mark
from dra_core.reading.values import as_labels, is_text, plain
from dra_site.rows.columns import codes_of

_DIGITS_IN_A_SPREADSHEET = 15
# As programs write a float: 1.2345678901234568e+16, or 12345678901234568.0
_LONG_FLOAT = r"^-?([0-9]([.,][0-9]+)?[eE]\+[0-9]{2}|[0-9]{16,}[.,]0+)$"


def may_be_rounded(ids: pa.Array) -> bool:
    """Whether any is a float so large that the next whole number would be stored as the same."""
    ids = plain(ids)
    if is_text(ids.type):
        floats = ids.filter(pc.match_substring_regex(ids, _LONG_FLOAT)).cast(pa.string())
        ids = pc.replace_substring(floats, ",", ".").cast(pa.float64())
    if not pa.types.is_floating(ids.type):
        return False
    numbers = ids.to_numpy(zero_copy_only=False)
    return bool((np.abs(numbers) >= 2.0 ** (np.finfo(numbers.dtype).nmant + 1)).any())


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


def _in_lower_case(ids: Any) -> Any:
    return np.frombuffer(ids.tobytes().lower(), ids.dtype)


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
        self.is_long: Mask = np.strings.str_len(ids) > _DIGITS_IN_A_SPREADSHEET
        self._rows = np.argsort(ids, kind="stable")
        self._ids = ids[self._rows]
        distinct, self.person = np.unique(ids, return_inverse=True)  # a number for each row
        lower = np.unique(_in_lower_case(distinct))
        # If letter case tells two of the cohort apart, it tells others from them too.
        self._lower = lower if len(lower) == len(distinct) else lower[:0]

    def rows_of(self, column: pa.Array) -> tuple[Ints, Ints, int]:
        """Every pair of a place in this column and a row of the cohort that has its id.

        Last comes how many of its ids would be the cohort's, but for their letter case.
        """
        ids = _spelled(column.dictionary, self._verbatim)
        fits = np.strings.str_len(ids) <= self._ids.itemsize
        ids = ids.astype(self._ids.dtype)  # or the cohort's would be copied to a greater width
        first, count = _runs(self._ids, ids)
        _, near = _runs(self._lower, _in_lower_case(ids[fits & (count == 0)]))
        first, count = (np.append(each, 0)[codes_of(column)] for each in (first, count * fits))
        place = np.repeat(np.arange(len(column)), count)
        rows = self._rows[np.arange(len(place)) + (first - np.cumsum(count) + count)[place]]
        return place, rows, int(near.sum())


def _runs(in_order: Any, sought: Any) -> tuple[Ints, Ints]:
    """Where each starts, and how many times it stands there."""
    first = np.searchsorted(in_order, sought)
    return first, np.searchsorted(in_order, sought, side="right") - first

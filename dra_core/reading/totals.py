"""The check for a row of totals at the foot of a table, which would pass for a person."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from dra_core.errors import DataError
from dra_core.limits import MAX_MAGNITUDE
from dra_core.maths.arrays import Floats
from dra_core.reading.source import Mark, Source
from dra_core.reading.values import parse_numbers, without_error_cells

_FOOT_ROWS = 8  # means, counts and notes may follow the totals
_CLOSE = 1e-3  # a text file holds each number as it was shown, rounded
_ADDENDS_BEYOND_CHANCE = 10


class _Column:
    """The last rows' numbers, and what the rows above them add up to."""

    def __init__(self, mark: Mark) -> None:
        self.mark = mark
        self.foot: Floats = np.empty(0)
        self._sum = self._largest = 0.0
        self._addends = 0

    def add(self, numbers: Floats) -> None:
        every = np.concatenate([self.foot, numbers])
        every[~(np.abs(every) <= MAX_MAGNITUDE)] = 0  # missing, or refused elsewhere
        body, self.foot = every[:-_FOOT_ROWS], every[-_FOOT_ROWS:]
        self._sum += body.sum()
        self._largest = np.abs(body).max(initial=self._largest)
        self._addends += int(np.count_nonzero(body))

    def is_sum(self, at: int) -> bool:
        return bool(abs(self._sum + self.foot[:at].sum() - self.foot[at]) <= self._slack(at))

    def addends(self, at: int) -> int:
        """How many numbers this one is the sum of. Within their range, a match is mere chance."""
        largest = np.abs(self.foot[:at]).max(initial=self._largest)
        if not self.is_sum(at) or abs(self.foot[at]) <= largest + self._slack(at):
            return 0
        return self._addends + int(np.count_nonzero(self.foot[:at]))

    def _slack(self, at: int) -> float:
        return _CLOSE * abs(float(self.foot[at]))


def _is_total(columns: Iterable[_Column], at: int) -> bool:
    """Whether a row is a total: it has one long sum, or two weaker signs and none against."""
    filled = [column for column in columns if column.foot[at]]
    if any(column.addends(at) >= _ADDENDS_BEYOND_CHANCE for column in filled):
        return True
    is_last = all(1 < at == len(column.foot) - 1 for column in filled)
    signs = sum(bool(column.addends(at) or column.foot[at] % 1) for column in filled)
    return is_last and signs > 1 and all(column.is_sum(at) for column in filled)


def refusing_totals(source: Source, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Pass batches of text on, and raise after the last if a row at the foot is a total."""
    if not source.reading.of_people:
        yield from batches
        return
    columns: dict[str, _Column] = {}
    rows = 0
    for batch in batches:
        if not rows:
            columns = {name: _Column(source.decimal_mark(name)) for name in batch.schema.names}
        for name, column in list(columns.items()):
            parsed = parse_numbers(without_error_cells(batch[name]), column.mark)
            if parsed.flaw:
                del columns[name]
            else:
                column.add(parsed.values.to_numpy(zero_copy_only=False))
        rows += batch.num_rows
        yield batch
    foot_rows = min(rows, _FOOT_ROWS)
    for at in range(foot_rows):
        if _is_total(columns.values(), at):
            raise DataError(
                source.path,
                "a row at the foot is a total: it holds the sum of the rows above",
                "Remove it, and any other row that is not a person's.",
                f"row {rows - foot_rows + at + 1:,}",
            )

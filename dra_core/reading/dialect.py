"""The layout of a text table: its header row, its delimiter and its decimal mark.

The header and the delimiter are found together, as those that give the wanted columns. A guess
from the text alone is misled by titles, and by commas in names or numbers.
"""

import csv
import functools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from dra_core.limits import MAX_LINE_BYTES
from dra_core.reading.row_names import completed
from dra_core.reading.source import Mark, fold

HEADER_WITHIN = 200  # rows
_DELIMITERS = ",;\t|"
_SAMPLE_ROWS = 2_000

# The module's own limit is below ours, and there is only this one setting for the process.
csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))

# "1,234" and "1.234" could each be a thousand and more, so neither says what the mark is.
COULD_BE_THOUSANDS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_FRACTION = re.compile(r"[+-]?[0-9]*([.,])[0-9]+([eE][+-]?[0-9]+)?")


def find_header(rows: Sequence[Sequence[str]], wanted: Iterable[str]) -> tuple[int, int]:
    """The row that holds the most wanted names, and how many; else the first of the widest."""
    names = {fold(name) for name in wanted}
    scores = [
        (len(names & {fold(cell) for cell in row}), sum(bool(cell.strip()) for cell in row))
        for row in rows[:HEADER_WITHIN]
    ]
    best = max(scores, default=(0, 0))
    return scores.index(best) if scores else 0, best[0]


def marks_in(cells: Iterable[str]) -> set[Mark]:
    found = (_FRACTION.fullmatch(cell.strip()) for cell in cells)
    sure = {m[1] for m in found if m and not re.match(COULD_BE_THOUSANDS, m[0])}
    return {Mark.POINT if sign == "." else Mark.COMMA for sign in sure}


@dataclass(frozen=True)
class Dialect:
    """A text table's header and first rows, as one delimiter splits them."""

    delimiter: str
    header: list[str]
    lines_above_data: int
    sample: list[list[str]]
    matches: int  # how many of the wanted names the header has
    notices: tuple[str, ...]

    @property
    def fit(self) -> tuple[int, bool, int]:
        even = all(len(row) == len(self.header) for row in self.sample)
        return self.matches, even, len(self.header)

    @functools.cached_property
    def _marks(self) -> Callable[[int], set[Mark]]:
        """Of one column. Each is looked at once, however many of its neighbours ask."""
        return functools.cache(
            lambda at: marks_in({row[at] for row in self.sample if at < len(row)})
        )

    def marks(self, column: str, wanted: Iterable[str]) -> set[Mark]:
        """The decimal marks that the column's numbers show, or else its neighbours'."""
        names = {fold(name) for name in wanted}
        # "1,2" in an unused column may be a list, unless semicolons speak for decimal commas.
        others = (
            i for i, name in enumerate(self.header) if self.delimiter == ";" or fold(name) in names
        )
        own = self._marks(self.header.index(column))
        return own or {mark for i in others for mark in self._marks(i)}

    def likeliest(self, marks: set[Mark]) -> Mark:
        if len(marks) == 1:
            return next(iter(marks))
        return Mark.UNSURE if marks or self.delimiter == ";" else Mark.POINT


def sniff(start: bytes, wanted: Sequence[str]) -> Dialect:
    """The dialect that fits best. `start` is whole lines of UTF-8."""
    lines = start.splitlines(keepends=True)[: HEADER_WITHIN + _SAMPLE_ROWS]
    text = [line.translate(None, b"\0\x1a").decode() for line in lines]
    best = max((_read_as(text, d, wanted) for d in _DELIMITERS), key=lambda found: found.fit)
    if best.matches:
        return best
    # R's write.table puts spaces between cells, unless it is told otherwise.
    spaced = _read_as(text, " ", wanted)
    matches, even, _ = spaced.fit
    return spaced if matches and even else best


def _read_as(text: list[str], delimiter: str, wanted: Sequence[str]) -> Dialect:
    padded = delimiter != " "

    def rows(some: Iterable[str]) -> list[list[str]]:
        try:
            return list(csv.reader(some, delimiter=delimiter, skipinitialspace=padded))
        except csv.Error:
            return [[]]

    # Line by line, so that a stray quote in a title cannot swallow the header.
    at, _ = find_header([rows([line])[0] if line else [] for line in text[:HEADER_WITHIN]], wanted)
    reader = csv.reader(text[at:], delimiter=delimiter, skipinitialspace=padded)
    try:
        header = next(reader, [])
    except csv.Error:
        header = []
    first = at + reader.line_num
    sample = [row for row in rows(text[first:]) if any(cell.strip() for cell in row)]
    if len(text) == HEADER_WITHIN + _SAMPLE_ROWS:
        del sample[-1:]  # it may have been cut within a cell of several lines
    notices: tuple[str, ...] = ()
    if header and sample and all(len(row) == len(header) + 1 for row in sample):
        first_line = next(line for line in text[first:] if line.strip())
        header, notices = completed(header, sample, first_line, delimiter)
    elif sample and header[-1:] == [""] and all(len(row) == len(header) - 1 for row in sample):
        header.pop()
    matches = find_header([header], wanted)[1]
    return Dialect(delimiter, header, first, sample, matches, notices)

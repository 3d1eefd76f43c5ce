"""Fitting a table to the page. The page has no script, so widths are reckoned in characters."""

from collections.abc import Iterator
from dataclasses import replace

from dra_center.report.elements import Tabulation

_PAGE = 112  # across A4, which holds fewer than a screen of 1,300 pixels
_SQUEEZE = 20  # what a tight table gains in print, by its smaller type
_PADDING = 2
_LABEL = 20  # the style sheet's least width of a first column
_LONGEST_WORD = 12  # in a tight table, a longer one may be broken


def _longest_word(text: str) -> int:
    return max(map(len, text.split()), default=0)


def is_tight(table: Tabulation) -> bool:
    """Whether it fits only if an estimate's limits may go on a second line, or a word be broken."""
    widths = []
    for at, column in enumerate(table.columns):
        cells = (row[at] for row in table.rows)
        unbroken = (
            len(cell.text) if column.is_numeric or cell.is_unbroken else _longest_word(cell.text)
            for cell in cells
        )
        widths.append(_PADDING + max(_LABEL * (not at), _longest_word(column.head), *unbroken, 0))
    return sum(widths) > _PAGE


def _least_width(table: Tabulation, at: int) -> int:
    column = table.columns[at]
    texts = [row[at].text for row in table.rows]
    word = max(map(_longest_word, texts), default=0)
    limits = max((len(text.partition(" (")[2]) + 1 for text in texts), default=0)
    word = max(word, limits) if column.is_numeric else min(word, _LONGEST_WORD)
    return _PADDING + max(word, min(_longest_word(column.head), _LONGEST_WORD))


def pieces(table: Tabulation) -> Iterator[Tabulation]:
    """The table itself; or if nothing makes it fit, several, each with its first column."""
    parts: list[list[int]] = [[]]
    room = whole = _PAGE + _SQUEEZE - _LABEL
    for at in range(1, len(table.columns)):
        if (width := _least_width(table, at)) > room and parts[-1]:
            parts.append([])
            room = whole
        parts[-1].append(at)
        room -= width
    for part in parts:
        yield replace(
            table,
            caption=table.caption + ", continued" * (part is not parts[0]),
            columns=[table.columns[at] for at in (0, *part)],
            rows=[[row[at] for at in (0, *part)] for row in table.rows],
            note=table.note * (part is parts[-1]),
        )

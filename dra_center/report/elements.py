"""What a report is made of. The page and the workbook both show these, and so agree."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

_BRIEF = 12


class Cell(NamedTuple):
    text: str
    style: str = ""  # a class of the page's style sheet
    run_id: str = ""  # the run whose details it links to

    @property
    def is_unbroken(self) -> bool:
        """Whether it stays on one line if the table has room: a verdict, or a few short words."""
        return self.style in ("pass", "fail", "unsure") or len(self.text) <= _BRIEF


class Heading(NamedTuple):
    head: str
    is_numeric: bool = True
    over: str = ""  # a heading that it shares with its neighbours


@dataclass(frozen=True)
class Tabulation:
    """A table of the report, with its cells as they are printed."""

    caption: str
    columns: list[Heading]
    rows: list[list[Cell]]
    note: str = ""
    sheet: str = ""  # of the workbook, if it goes there

    @classmethod
    def of(
        cls,
        caption: str,
        columns: Sequence[Heading],
        rows: Iterable[Sequence[str | Cell]],
        note: str = "",
        sheet: str = "",
    ) -> "Tabulation":
        """A grid without the columns that would be empty. A short row is filled out."""
        blanks = [Cell("")] * len(columns)
        cells = [
            [Cell(cell) if isinstance(cell, str) else cell for cell in row] + blanks[len(row) :]
            for row in rows
        ]
        used = [at for at in range(len(columns)) if any(row[at].text for row in cells)]
        kept = [[row[at] for at in used] for row in cells]
        return cls(caption, [columns[at] for at in used], kept, note, sheet)

    @property
    def spans(self) -> list[tuple[str, int]]:
        """The shared headings, and how many columns each is over."""
        overs = itertools.groupby(column.over for column in self.columns)
        spans = [(text, len(list(alike))) for text, alike in overs]
        return spans if any(text for text, _ in spans) else []


@dataclass(frozen=True)
class Picture:
    caption: str
    name: str  # of its file
    svg: str | None  # None if it could not be drawn


@dataclass(frozen=True)
class Remark:
    text: str
    heading: str = ""  # one that has a heading stands out


@dataclass(frozen=True)
class Paragraph:
    prose: str
    lead: str = ""  # in bold, before it


Element = Tabulation | Picture | Remark | Paragraph


@dataclass(frozen=True)
class Section:
    title: str
    parts: list[Element]


def sections(*titled: tuple[str, Iterable[Element]]) -> list[Section]:
    """The sections that have something to show."""
    every = (
        Section(title, [part for part in parts if not isinstance(part, Tabulation) or part.rows])
        for title, parts in titled
    )
    return [section for section in every if section.parts]

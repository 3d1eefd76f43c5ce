"""One bounded pass over a workbook's XML, for what openpyxl would swallow whole or not tell."""

import array
import collections
import zipfile
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path, PurePosixPath
from typing import IO
from xml.parsers import expat

from openpyxl.packaging.relationship import get_dependents
from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

from dra_core.limits import MAX_CELL_BYTES, MAX_LINE_BYTES, MAX_TEXT_PER_FILE
from dra_core.reading.source import too_large

_PIECE_BYTES = 2**18
_LONGEST_NUMBER = 32
_TABLE_LINK = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/table"
_NEVER_READ = ("pivotCache", "calcChain", "externalLink", "drawings/", "customXml/")


class _Saved(Enum):
    """What a formula was saved with."""

    NOTHING = auto()
    BLANK = auto()
    ZERO = auto()
    RESULT = auto()


@dataclass(frozen=True)
class Formulas:
    """Those of one column. Rows are the sheet's, from 1."""

    first_row: int
    first_without_result: int | None
    zeros: bool
    results: bool  # other than 0 and blank


@dataclass(frozen=True)
class TotalRows:
    rows: range
    columns: range  # from 0


class Survey:
    """Refuses a workbook that is over a limit, and notes its formulas and declared totals."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.awaits_calculation = True  # until it shows that a spreadsheet program saved it
        self.text_bytes = 0
        self._parts: dict[str, _Part] = {}
        self._tables: dict[str, list[str]] = {}
        with zipfile.ZipFile(path) as archive:
            names = set(archive.namelist())
            for entry in archive.infolist():
                name = entry.filename
                if name.endswith((".xml", ".rels")) and not any(n in name for n in _NEVER_READ):
                    with archive.open(entry) as file:
                        self._parts[name] = _Part(self, file, entry.file_size)
            for name, part in self._parts.items():
                place = PurePosixPath(name)
                links = f"{place.parent}/_rels/{place.name}.rels"
                if part.is_sheet and links in names:
                    found = get_dependents(archive, links).find(_TABLE_LINK)
                    self._tables[name] = [link.target for link in found]

    def formulas(self, sheet_part: str, first_row: int) -> dict[int, Formulas]:
        """Those in the rows of data, by column, from 0."""
        totals = self.total_rows(sheet_part)
        firsts: dict[int, dict[_Saved, int]] = collections.defaultdict(dict)
        for (column, saved), rows in self._parts[sheet_part].formula_rows.items():
            skipped = [each.rows for each in totals if column in each.columns]
            data = (n for n in rows if n >= first_row and not any(n in some for some in skipped))
            if row := next(data, None):
                firsts[column][saved] = row
        return {
            column: Formulas(
                min(first.values()),
                first.get(_Saved.NOTHING),
                _Saved.ZERO in first,
                _Saved.RESULT in first,
            )
            for column, first in firsts.items()
        }

    def total_rows(self, sheet_part: str) -> list[TotalRows]:
        tables = (self._parts.get(name) for name in self._tables.get(sheet_part, []))
        return [table.total_rows for table in tables if table and table.total_rows]


class _Part:
    """One XML file within the workbook."""

    def __init__(self, survey: Survey, file: IO[bytes], size: int) -> None:
        self.is_sheet = False
        self.formula_rows: dict[tuple[int, _Saved], array.array[int]] = {}
        self.total_rows: TotalRows | None = None
        self._survey = survey
        self._row = self._row_bytes = self._cell_bytes = 0
        self._reference, self._cells_since = "", 0
        self._is_text = self._within_cell = False
        self._tag = self._value = ""
        self._formula: str | None = None
        self._parse(file, size)

    def _parse(self, file: IO[bytes], size: int) -> None:
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._text
        while piece := file.read(_PIECE_BYTES):
            parser.Parse(piece)
            if file.tell() - parser.CurrentByteIndex > MAX_LINE_BYTES:
                raise too_large(self._survey.path, "a tag of the workbook", MAX_LINE_BYTES)
            # Only sheets are streamed later. The other parts are held whole.
            if size > MAX_TEXT_PER_FILE and not self.is_sheet:
                raise too_large(self._survey.path, "the workbook's text", MAX_TEXT_PER_FILE)
        parser.Parse(b"", True)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._tag = tag = name.rpartition(":")[2]
        if tag == "c":
            self._within_cell = True
            self._cell_bytes, self._value, self._formula = 0, "", None
            self._is_text = attributes.get("t") == "str"
            if "r" in attributes:
                self._reference, self._cells_since = attributes["r"], 0
            else:
                self._cells_since += 1
        elif tag == "si":
            self._within_cell = True
        elif tag == "f" and self._within_cell:
            self._formula = ""
        elif tag == "row" and self.is_sheet:
            self._row = int(float(attributes.get("r", self._row + 1)))
            self._row_bytes, self._reference, self._cells_since = 0, "", 0
        elif tag == "worksheet":
            self.is_sheet = True
        elif tag == "calcPr":
            asked = attributes.get("fullCalcOnLoad") in ("1", "true")
            self._survey.awaits_calculation = asked or attributes.get("calcId") == "0"
        elif tag == "table" and (count := int(attributes.get("totalsRowCount", 0))):
            left, _, right, bottom = (at or 0 for at in range_boundaries(attributes["ref"]))
            rows = range(bottom - count + 1, bottom + 1)
            self.total_rows = TotalRows(rows, range(left - 1, right))

    def _text(self, text: str) -> None:
        self._cell_bytes += len(text.encode())
        if self._cell_bytes > MAX_CELL_BYTES:
            raise too_large(self._survey.path, "a cell", MAX_CELL_BYTES)
        if self._within_cell and self._formula is not None:
            if self._tag == "f":
                self._formula += text
            elif self._tag in ("v", "t"):
                self._value += text

    def _end(self, name: str) -> None:
        tag, self._tag = name.rpartition(":")[2], ""
        if tag == "c" and self._formula is not None:
            self._note_formula(self._formula)
        if tag in ("c", "si") or not self._within_cell:
            self._within_cell = False
            self._count_text()

    def _count_text(self) -> None:
        if self._cell_bytes > _LONGEST_NUMBER:
            self._survey.text_bytes += self._cell_bytes
            self._row_bytes += self._cell_bytes
            if self._survey.text_bytes > MAX_TEXT_PER_FILE:
                raise too_large(self._survey.path, "the workbook's text", MAX_TEXT_PER_FILE)
            if self.is_sheet and self._row_bytes > MAX_LINE_BYTES:
                raise too_large(self._survey.path, "a row", MAX_LINE_BYTES)
        self._cell_bytes = 0

    def _note_formula(self, formula: str) -> None:
        named = coordinate_to_tuple(self._reference)[1] if self._reference else 0
        value = self._value.strip()
        if value:
            saved = _Saved.RESULT if value.strip("0.") else _Saved.ZERO
        else:
            # One that yields text, or can yield "", is blank on purpose.
            saved = _Saved.BLANK if self._is_text or '""' in formula else _Saved.NOTHING
        column = named + self._cells_since - 1
        self.formula_rows.setdefault((column, saved), array.array("I")).append(self._row)

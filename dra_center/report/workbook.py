"""The report's tables as an Excel workbook. It shows what the report shows, and no more."""

import io
import re
from collections.abc import Sequence
from typing import Any

from openpyxl import Workbook
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from dra_center.exports.estimates import estimates_table
from dra_center.report.details import Details
from dra_center.report.parts import Grid, Section
from dra_core.text import printable

WORKBOOK = "results.xlsx"
_NUMBER = re.compile(r"-?\d{1,3}(?:,\d{3})*(?:\.(\d+))?")
_BOLD, _RULE = Font(bold=True), Border(bottom=Side(style="thin"))
_RIGHT, _INDENTED = Alignment(horizontal="right"), Alignment(indent=1)
_WIDEST = 60


class _Sheet:
    def __init__(self, sheet: Worksheet, *opening: str) -> None:
        self._sheet, self._row = sheet, 1
        self._widths: dict[int, int] = {}
        for at, text in enumerate(filter(None, opening)):
            self.say(text, is_bold=not at)

    def _put(self, column: int, value: str | float | None) -> Any:
        cell = self._sheet.cell(self._row, column)
        if isinstance(value, str):
            cell.value = printable(value) or None
            # Else text that begins with = would be a formula, and "#N/A" an error.
            cell.data_type = "s" if value else "n"
            if value.startswith(("=", "+", "-", "@")):
                cell.quotePrefix = True  # and it stays text when it is edited
        else:
            cell.value = value
        return cell

    def _widen(self, column: int, text: str) -> None:
        if len(text) > self._widths.get(column, 0):
            self._widths[column] = len(text)
            width = min(max(len(text) + 3, 9), _WIDEST)
            self._sheet.column_dimensions[get_column_letter(column)].width = width

    def say(self, text: str, is_bold: bool = False) -> None:
        cell = self._put(1, text)
        if is_bold:
            cell.font = _BOLD
        self._row += 1

    def heads(self, heads: Sequence[tuple[str, bool]]) -> None:
        for column, (head, is_numeric) in enumerate(heads, 1):
            cell = self._put(column, head)
            cell.font, cell.border = _BOLD, _RULE
            if is_numeric:
                cell.alignment = _RIGHT
            self._widen(column, head)
        self._row += 1

    def values(self, values: Sequence[str | float | None]) -> None:
        for column, value in enumerate(values, 1):
            self._put(column, value)
            self._widen(column, value if isinstance(value, str) else " " * 10)
        self._row += 1

    def add(self, grid: Grid) -> None:
        self._row += 1
        self.say(grid.caption, is_bold=True)
        start = 1
        for text, width in grid.spans:
            self._put(start, text).font = _BOLD
            start += width
        self._row += bool(grid.spans)
        self.heads([(column.head, column.is_numeric) for column in grid.columns])
        for row in grid.rows:
            for at, (column, (text, style, _)) in enumerate(zip(grid.columns, row, strict=True), 1):
                self._add_cell(at, text, column.is_numeric, is_part=style == "part")
            self._row += 1
        self.say(grid.note)

    def _add_cell(self, column: int, text: str, is_numeric: bool, is_part: bool) -> None:
        self._widen(column, text)
        if number := is_numeric and _NUMBER.fullmatch(text):
            cell = self._put(column, float(text.replace(",", "")))
            cell.number_format = f"#,##0.{'0' * len(number[1])}" if number[1] else "#,##0"
        elif text:
            cell = self._put(column, text)
            if is_numeric or is_part:
                cell.alignment = _RIGHT if is_numeric else _INDENTED


def workbook(title: str, key: str, summary: Sequence[Section], details: Sequence[Details]) -> bytes:
    """`key` explains the mark of a hidden cell, if there can be one."""
    book, sheets = Workbook(), dict[str, _Sheet]()
    book.remove(book.worksheets[0])
    added = set()
    for section in [*summary, *(section for run in details for section in run.sections)]:
        for grid in (part for part in section.parts if isinstance(part, Grid) and part.sheet):
            if grid.sheet not in sheets:
                sheets[grid.sheet] = _Sheet(book.create_sheet(grid.sheet), title, key)
            # The summary repeats one run's Table 1.
            if (contents := (grid.caption, *map(tuple, grid.rows))) not in added:
                added.add(contents)
                sheets[grid.sheet].add(grid)
    table = estimates_table([own.run for own in details])
    estimates = _Sheet(book.create_sheet("Estimates"))
    estimates.heads([(field.name, field.type != "string") for field in table.schema])
    for row in table.to_pylist():
        estimates.values(list(row.values()))
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()

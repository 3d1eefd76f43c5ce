"""The report's tables as an Excel workbook. It shows what the report shows, and no more."""

import io
import re
from collections.abc import Sequence
from typing import Any

from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.worksheet.worksheet import Worksheet

from dra_center.exports.estimates import estimates_table
from dra_center.report import table1
from dra_center.report.details import Details
from dra_center.report.elements import Heading, Section, Tabulation
from dra_core.text import printable

WORKBOOK = "results.xlsx"
_NUMBER = re.compile(r"-?\d{1,3}(?:,\d{3})*(?:\.(\d+))?")
_BOLD, _RULE = Font(bold=True), Border(bottom=Side(style="thin"))
_RIGHT, _INDENTED = Alignment(horizontal="right"), Alignment(indent=1)
_WIDEST = 60


def _append(
    sheet: Worksheet, values: Sequence[str | float | None], bold: bool = False
) -> list[Any]:
    """Add a row in which text stays text, and return its cells."""
    cells = [WriteOnlyCell(sheet) for _ in values]
    for cell, value in zip(cells, values, strict=True):
        cell.value = (printable(value) or None) if isinstance(value, str) else value
        if isinstance(cell.value, str):
            cell.data_type = "s"  # or "=1" would be a formula, and "#N/A" an error
            cell.quotePrefix = cell.value.startswith(("=", "+", "-", "@"))  # also once it is edited
        if bold:
            cell.font = _BOLD
    sheet.append(cells)
    return cells


def _add_heads(
    sheet: Worksheet, columns: Sequence[Heading], texts: Sequence[Sequence[str]]
) -> None:
    """Add the heads of some columns, and widen each to hold its texts."""
    for cell, column in zip(_append(sheet, [c.head for c in columns], True), columns, strict=True):
        cell.border = _RULE
        if column.is_numeric:
            cell.alignment = _RIGHT
        longest = max(map(len, [column.head, *(row[cell.column - 1] for row in texts)]))
        size = sheet.column_dimensions[cell.column_letter]
        size.width = min(max(longest + 3, size.width), _WIDEST)


def _add_grid(sheet: Worksheet, grid: Tabulation) -> None:
    sheet.append([])
    _append(sheet, [grid.caption], bold=True)
    if grid.spans:
        _append(sheet, [t for text, width in grid.spans for t in [text, *[""] * (width - 1)]], True)
    _add_heads(sheet, grid.columns, [[cell.text for cell in row] for row in grid.rows])
    for row in grid.rows:
        cells = _append(sheet, [cell.text for cell in row])
        for cell, column, (text, style, _) in zip(cells, grid.columns, row, strict=True):
            if number := column.is_numeric and _NUMBER.fullmatch(text):
                cell.value, cell.quotePrefix = float(text.replace(",", "")), False
                cell.number_format = f"#,##0.{'0' * len(number[1])}" if number[1] else "#,##0"
            elif column.is_numeric or style == "part":
                cell.alignment = _RIGHT if column.is_numeric else _INDENTED
    _append(sheet, [grid.note])


def workbook(title: str, key: str, summary: Sequence[Section], details: Sequence[Details]) -> bytes:
    """The workbook's bytes. `key` explains the mark of a hidden cell, if there can be one."""
    book, added = Workbook(), set()
    book.remove(book.worksheets[0])
    for section in [*summary, *(section for run in details for section in run.sections)]:
        for grid in (part for part in section.parts if isinstance(part, Tabulation) and part.sheet):
            # The summary repeats one run's Table 1.
            if (contents := (grid.caption, *map(tuple, grid.rows))) in added:
                continue
            added.add(contents)
            name = grid.sheet
            if name == table1.SHEET and name in book:
                name += f" ({sum(other.startswith(name) for other in book.sheetnames) + 1})"
            if name not in book:
                _append(book.create_sheet(name), [title], bold=True)
                if key:
                    _append(book[name], [key])
            _add_grid(book[name], grid)
    table, sheet = estimates_table([own.run for own in details]), book.create_sheet("Estimates")
    rows = [list(row.values()) for row in table.to_pylist()]
    columns = [Heading(field.name, field.type != "string") for field in table.schema]
    _add_heads(sheet, columns, [[v if isinstance(v, str) else "" for v in row] for row in rows])
    for row in rows:
        _append(sheet, row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()

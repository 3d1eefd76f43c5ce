"""Excel workbooks, through openpyxl. Cells become text, and are typed as a CSV's are."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import openpyxl
import pyarrow as pa

from dra_core.errors import DataError
from dra_core.reading.dialect import HEADER_WITHIN, find_header
from dra_core.reading.source import Reading, Source, fold
from dra_core.reading.values import tidy_cells
from dra_core.text import listing


def _text(cell: object) -> str:
    return "" if cell is None else str(cell)


class ExcelSource(Source):
    typed = False

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading)
        with self._book() as book:
            tops = {
                sheet.title: list(itertools.islice(self._rows(sheet), HEADER_WITHIN))
                for sheet in book.worksheets
            }
        headers = {title: find_header(rows, reading.wanted) for title, rows in tops.items() if rows}
        if not headers:
            raise DataError(path, "the workbook is empty", "Export it again.")
        most = max(matches for _, matches in headers.values())
        fitting = [title for title, (_, matches) in headers.items() if matches == most]
        named = [title for title in headers if fold(title) == fold(path.stem)]
        if not named and len(fitting) > 1 and most:
            raise DataError(
                path,
                "more than one sheet of the workbook has the columns",
                "Give the right sheet the data set's name, or remove the others.",
                listing(fitting),
            )
        self._sheet = (named or fitting)[0]
        self._header_row = headers[self._sheet][0]
        self.columns = tops[self._sheet][self._header_row]

    @contextlib.contextmanager
    def _book(self, formulas: bool = False) -> Iterator[Any]:
        try:
            with self.path.open("rb") as file:
                with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
                    book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
                yield book
        except (DataError, MemoryError):
            raise
        except Exception as error:  # openpyxl lets its zip and XML parsers' own errors through
            raise self.unreadable("an Excel workbook", error) from error

    @staticmethod
    def _rows(sheet: Any) -> Iterator[list[str]]:
        sheet.reset_dimensions()  # some writers declare too few
        return ([_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True))

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        wanted = [self.columns.index(column) for column in columns]
        blanks: set[tuple[int, int]] = set()
        with self._book() as book:
            below = itertools.islice(
                enumerate(self._rows(book[self._sheet])), self._header_row + 1, None
            )
            while some := list(itertools.islice(below, min(rows, 2**15))):
                cells: list[list[str]] = [[] for _ in wanted]
                for number, row in some:
                    picked = [row[at] if at < len(row) else "" for at in wanted]
                    blanks.update((number, at) for at in wanted if at < len(row) and not row[at])
                    if any(cell.strip() for cell in row):
                        for column, cell in zip(cells, picked, strict=True):
                            column.append(cell)
                if cells[0]:
                    yield pa.record_batch([tidy_cells(pa.array(c)) for c in cells], list(columns))
        if blanks:
            self._check_formulas(blanks)

    def _check_formulas(self, blanks: set[tuple[int, int]]) -> None:
        """A formula that no spreadsheet has computed would otherwise pass for a missing value."""
        with self._book(formulas=True) as book:
            for number, row in enumerate(self._rows(book[self._sheet])):
                for at, cell in enumerate(row):
                    # One that can yield "" is blank on purpose.
                    if cell.startswith("=") and '""' not in cell and (number, at) in blanks:
                        raise DataError(
                            self.path,
                            f'column "{self.columns[at]}" has formulas with no saved result',
                            "Open the workbook in a spreadsheet program and save it.",
                            f"first: row {number + 1:,} of the sheet",
                        )

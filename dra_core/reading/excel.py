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
from dra_core.limits import MAX_TEXT_PER_FILE
from dra_core.reading.dialect import HEADER_WITHIN, find_header
from dra_core.reading.source import Reading, Source, fold, too_large
from dra_core.reading.totals import refusing_totals
from dra_core.reading.values import tidy_cells
from dra_core.reading.workbook import Survey
from dra_core.text import listing

_BATCH_ROWS = 2**15
_BATCH_LENGTH = 2**24


def _text(cell: object) -> str:
    return "" if cell is None else str(cell)


def _batch(rows: list[list[str]], columns: Sequence[str]) -> pa.RecordBatch:
    cells = [tidy_cells(pa.array(column)) for column in zip(*rows, strict=True)]
    return pa.record_batch(cells, list(columns))


class ExcelSource(Source):
    typed = False

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading)
        with self._naming_damage():
            self._survey = Survey(path)
        with self._book() as book:
            parts = {sheet.title: sheet._worksheet_path for sheet in book.worksheets}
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
        self._totals = self._survey.total_rows(parts[self._sheet])
        with self._naming_damage():
            self._formulas = self._survey.formulas(parts[self._sheet], self._header_row + 2)

    @contextlib.contextmanager
    def _book(self) -> Iterator[Any]:
        with self._naming_damage(), self.path.open("rb") as file:
            with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
                book = openpyxl.load_workbook(
                    file, read_only=True, data_only=True, keep_links=False
                )
            yield book

    @contextlib.contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (DataError, MemoryError):
            raise
        except Exception as error:  # openpyxl lets its zip and XML parsers' own errors through
            raise self.unreadable("an Excel workbook", error) from error

    @staticmethod
    def _rows(sheet: Any) -> Iterator[list[str]]:
        sheet.reset_dimensions()  # some writers declare too few
        return ([_text(cell) for cell in row] for row in sheet.iter_rows(values_only=True))

    def column_notices(self, column: str) -> list[str]:
        formulas = self._formulas.get(self.columns.index(column))
        if formulas and formulas.zeros and not formulas.results:
            return [
                f'The formulas in column "{column.strip()}" may never have been computed. '
                "Recalculate the workbook in a spreadsheet program and save it."
            ]
        return []

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        for column in columns:
            self._check_formulas(column)
        return refusing_totals(self, self._batches(columns, min(rows, _BATCH_ROWS)))

    def _batches(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        waiting: list[list[str]] = []
        length = passed_on = 0
        for row in self._data_rows([self.columns.index(column) for column in columns]):
            waiting.append(row)
            length += sum(map(len, row))
            # A workbook stores a text once, however many cells show it.
            if length > MAX_TEXT_PER_FILE:
                raise too_large(self.path, "the workbook's text", MAX_TEXT_PER_FILE)
            if len(waiting) == rows or length - passed_on > _BATCH_LENGTH:
                yield _batch(waiting, columns)
                waiting, passed_on = [], length
        if waiting:
            yield _batch(waiting, columns)

    def _data_rows(self, wanted: list[int]) -> Iterator[list[str]]:
        totals = [each.rows for each in self._totals if any(at in each.columns for at in wanted)]
        with self._book() as book:
            numbered = enumerate(self._rows(book[self._sheet]), 1)
            for number, row in itertools.islice(numbered, self._header_row + 1, None):
                if any(map(str.strip, row)) and not any(number in rows for rows in totals):
                    yield [row[at] if at < len(row) else "" for at in wanted]

    def _check_formulas(self, column: str) -> None:
        """One that was never computed is saved with no result, or by some writers as 0."""
        formulas = self._formulas.get(self.columns.index(column))
        if formulas is None:
            return
        row = formulas.first_without_result
        if self._survey.awaits_calculation and not formulas.results:
            row = formulas.first_row
        if row:
            raise DataError(
                self.path,
                f'column "{column}" has formulas with no saved result',
                "Open the workbook in a spreadsheet program, recalculate it and save it.",
                f"first: row {row:,} of the sheet",
            )

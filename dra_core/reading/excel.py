"""The reader of Excel workbooks. Cells become text, and are typed as a CSV's are."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from dra_core.errors import DataError
from dra_core.limits import MAX_CELL_BYTES, MAX_TEXT_PER_FILE
from dra_core.reading import workbook
from dra_core.reading.dialect import COULD_BE_THOUSANDS, HEADER_WITHIN, find_header
from dra_core.reading.source import Mark, Reading, Source, fold, too_large
from dra_core.reading.totals import refusing_totals
from dra_core.reading.values import tidy_cells
from dra_core.reading.workbook import Saved
from dra_core.text import listing
from dra_core.values.notices import Words

_BATCH_ROWS = 2**15
_BATCH_LENGTH = 2**24


def _batch(rows: list[list[str]], columns: Sequence[str]) -> pa.RecordBatch:
    cells = [tidy_cells(pa.array(column)) for column in zip(*rows, strict=True)]
    return pa.record_batch(cells, list(columns))


class ExcelSource(Source):
    """The sheet of a workbook that has the data set's name, or else the wanted columns."""

    typed = False

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading)
        with self._naming_damage(), workbook.opened(path) as reader:
            self._find_sheet(reader.wb)
            self._awaits_calculation = workbook.awaits_calculation(reader)
            self._totals = list(workbook.total_rows(reader, self._sheet))
            self._formulas = workbook.saved_results(
                path, self._sheet, self._header_row + 2, self._totals
            )

    def _find_sheet(self, book: Any) -> None:
        tops = {
            sheet.title: list(itertools.islice(self._rows(sheet), HEADER_WITHIN))
            for sheet in book.worksheets
        }
        path, wanted = self.path, self.reading.wanted
        headers = {title: find_header(rows, wanted) for title, rows in tops.items() if rows}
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
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (DataError, MemoryError):
            raise
        except Exception as error:  # openpyxl lets its zip and XML parsers' own errors through
            raise self.unreadable("an Excel workbook", error) from error

    def _written(self, value: object) -> str:
        text = "" if value is None else str(value)
        has_commas = self.reading.decimal_mark is Mark.COMMA
        if has_commas and isinstance(value, float) and re.match(COULD_BE_THOUSANDS, text):
            return text.replace(".", ",")  # only a cell of text could mean thousands
        return text

    def _rows(self, sheet: Any) -> Iterator[list[str]]:
        for cells in sheet.iter_rows():
            row = [self._written(workbook.value_of(cell)) for cell in cells]
            if max(map(len, row), default=0) > MAX_CELL_BYTES:
                raise too_large(self.path, "a cell", MAX_CELL_BYTES)
            yield row

    def column_notices(self, column: str) -> list[str]:
        saved = self._formulas.get(self.columns.index(column), {})
        return [Words.NEVER_COMPUTED] if Saved.ZERO in saved and Saved.RESULT not in saved else []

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
        with self._naming_damage(), workbook.opened(self.path) as reader:
            numbered = enumerate(self._rows(reader.wb[self._sheet]), 1)
            for number, row in itertools.islice(numbered, self._header_row + 1, None):
                if any(map(str.strip, row)) and not any(number in rows for rows in totals):
                    yield [row[at] if at < len(row) else "" for at in wanted]

    def _check_formulas(self, column: str) -> None:
        """A formula that was never computed is saved with no result, or by some writers as 0."""
        first_rows = self._formulas.get(self.columns.index(column), {})
        row = first_rows.get(Saved.NOTHING)
        if self._awaits_calculation and Saved.RESULT not in first_rows:
            row = min(first_rows.values(), default=None)
        if row:
            raise DataError(
                self.path,
                f'column "{column}" has formulas with no saved result',
                "Open the workbook in a spreadsheet program, recalculate it and save it.",
                f"first: row {row:,} of the sheet",
            )

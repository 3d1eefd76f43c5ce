"""An Excel workbook opened by openpyxl, with what it says of its total rows and its formulas."""

import collections
import contextlib
import functools
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Any

from openpyxl.packaging.relationship import get_dependents
from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.numbers import is_date_format, is_timedelta_format
from openpyxl.utils.cell import range_boundaries
from openpyxl.utils.datetime import from_excel
from openpyxl.xml.constants import ARC_ROOT_RELS, REL_NS
from openpyxl.xml.functions import fromstring

from dra_core.errors import DataError
from dra_core.limits import MAX_LINE_BYTES, MAX_TEXT_PER_FILE
from dra_core.reading.source import too_large

_MOST_INFLATION = 500  # rows of data shrink some tenfold in a zip, and one repeated letter 1000
_STRICT = b"purl.oclc.org/ooxml/officeDocument/relationships/officeDocument"
_is_date_format = functools.cache(is_date_format)


class Saved(Enum):
    """The result that a formula was saved with."""

    NOTHING = auto()
    BLANK = auto()
    ZERO = auto()
    RESULT = auto()


@dataclass(frozen=True)
class TotalRows:
    """The cells that an Excel table declares to be its totals."""

    rows: range  # from 1
    columns: range  # from 0


@contextlib.contextmanager
def opened(path: Path, formulas: bool = False) -> Iterator[Any]:
    """openpyxl's reader of the workbook. Its cells hold the formulas, or their saved results."""
    with path.open("rb") as file:
        reader: Any = ExcelReader(file, read_only=True, data_only=not formulas, keep_links=False)
        _check_sizes(path, reader.archive)
        _refuse_strict(path, reader.archive)
        # They are about styles and other parts that are not read, and come as late as the rows do.
        warnings.filterwarnings("ignore", module="openpyxl")
        reader.read()
        reader.wb._date_formats = set()  # or a number too large for a date is lost
        for sheet in reader.wb.worksheets:
            sheet.reset_dimensions()  # some writers declare too few
        yield reader


def _refuse_strict(path: Path, archive: zipfile.ZipFile) -> None:
    """openpyxl finds no sheets in such a workbook."""
    if ARC_ROOT_RELS in archive.namelist() and _STRICT in archive.read(ARC_ROOT_RELS):
        raise DataError(
            path,
            'the workbook was saved as a "Strict Open XML Spreadsheet"',
            'Save it as an "Excel Workbook", or as CSV.',
        )


def value_of(cell: Any) -> object:
    """What a cell holds. A number is a date or a time if it is shown as one, and can be one."""
    if cell.data_type == "n" and cell.value is not None and _is_date_format(cell.number_format):
        epoch, is_span = cell.parent.parent.epoch, is_timedelta_format(cell.number_format)
        with contextlib.suppress(OverflowError, ValueError):
            return from_excel(cell.value, epoch, is_span)
    return cell.value


def _check_sizes(path: Path, archive: zipfile.ZipFile) -> None:
    """openpyxl holds a whole cell in memory, and all the text that cells share."""
    for part in archive.infolist():
        if "sharedStrings" in part.filename and part.file_size > MAX_TEXT_PER_FILE:
            raise too_large(path, "the workbook's text", MAX_TEXT_PER_FILE)
        if part.file_size > max(MAX_LINE_BYTES, _MOST_INFLATION * part.compress_size):
            raise too_large(path, "a stretch of repeated text", MAX_LINE_BYTES)


def awaits_calculation(reader: Any) -> bool:
    """Whether the workbook lacks the sign that a spreadsheet program computed it."""
    # Not from `wb.calculation`, where an absent fullCalcOnLoad is true.
    book = fromstring(reader.archive.read(reader.parser.workbook_part_name))
    said = book.find("{*}calcPr")
    return said is None or said.get("fullCalcOnLoad") in ("1", "true") or said.get("calcId") == "0"


def total_rows(reader: Any, sheet: str) -> Iterator[TotalRows]:
    folder, _, name = reader.wb[sheet]._worksheet_path.rpartition("/")
    links = f"{folder}/_rels/{name}.rels"
    if links not in reader.valid_files:
        return
    for link in get_dependents(reader.archive, links).find(f"{REL_NS}/table"):
        table = fromstring(reader.archive.read(link.target))
        left, _, right, bottom = (at or 0 for at in range_boundaries(table.get("ref")))
        first = bottom + 1 - int(table.get("totalsRowCount", 0))
        yield TotalRows(range(first, bottom + 1), range(left - 1, right))


def saved_results(
    path: Path, sheet: str, first_row: int, totals: list[TotalRows]
) -> dict[int, dict[Saved, int]]:
    """For each column with formulas in its data, the first row that has each kind of result."""
    found: dict[int, dict[Saved, int]] = collections.defaultdict(dict)
    with opened(path, formulas=True) as written, opened(path) as computed:
        results = enumerate(computed.wb[sheet].iter_rows(min_row=first_row), first_row)
        for number, row in enumerate(written.wb[sheet].iter_rows(min_row=first_row), first_row):
            skipped = {at for total in totals if number in total.rows for at in total.columns}
            columns = {at for at, cell in enumerate(row) if cell.data_type == "f"} - skipped
            if columns:
                saved = next(cells for its_number, cells in results if its_number == number)
                for at in columns:
                    found[at].setdefault(_saved(row[at].value, saved[at]), number)
    return found


def _saved(formula: Any, cell: Any) -> Saved:
    if result := ("" if cell.value is None else str(cell.value).strip()):
        # A zero may be shown as a truth value or a time.
        return Saved.RESULT if result.strip("0.:") not in ("", "False") else Saved.ZERO
    # One that yields text, or can yield "", is blank on purpose.
    on_purpose = cell.data_type in ("s", "str") or '""' in str(getattr(formula, "text", formula))
    return Saved.BLANK if on_purpose else Saved.NOTHING

"""The reader of CSV and TSV files, gzipped or not. Cells are read as text, and typed later."""

import contextlib
import csv
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from dra_core.errors import DataError
from dra_core.limits import MAX_CELL_BYTES, MAX_LINE_BYTES
from dra_core.reading.dialect import sniff
from dra_core.reading.source import Mark, Reading, Source, too_large
from dra_core.reading.totals import refusing_totals
from dra_core.reading.values import tidy_cells
from dra_core.text import encoding_of

_BLOCK_BYTES = 2**22
_BATCH_BYTES = 2**25
_LONGEST_QUOTE = 2**17  # past it, an open quote is a stray, such as an inch mark
_OTHER_FORMATS = (b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0")


class DelimitedSource(Source):
    """A text table, which pyarrow parses one block of lines at a time."""

    typed = False

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading)
        sample = self._sample()
        if sample.startswith(_OTHER_FORMATS):
            raise self.unreadable("text", "it is a workbook, a zip or a Parquet file")
        found = encoding_of(sample)
        # The site's key is for all its files, and some leave no doubt of their own.
        is_sure = found.lower().startswith(("utf-8-sig", "utf-16", "utf-32"))
        self._encoding = found if is_sure else reading.encoding or found
        start = next(self._blocks(), b"")
        if not start.strip():
            raise DataError(path, "the file is empty", "Export it again.")
        self._dialect = sniff(start, reading.wanted)
        self.columns = self._dialect.header
        self.notices = self._dialect.notices

    def decimal_mark(self, column: str) -> Mark:
        said, shown = self.reading.decimal_mark, self._dialect.marks(column, self.reading.wanted)
        if said is Mark.COMMA:  # the key is for all the site's files, and this one may have points
            has_points = Mark.POINT in shown if shown else self._dialect.delimiter == ","
            return Mark.COMMA if has_points else Mark.ONLY_COMMA
        return said or self._dialect.likeliest(shown)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[io.BufferedReader | gzip.GzipFile]:
        try:
            with self.path.open("rb") as raw:
                yield gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        except (OSError, EOFError, zlib.error, UnicodeError) as error:
            raise self.unreadable("text", error) from error

    def _sample(self) -> bytes:
        """The first block that is not all ASCII, or else the first. The whole may not fit."""
        with self._opened() as file:
            first = file.read(_BLOCK_BYTES)
            blocks = itertools.chain([first], iter(lambda: file.read(_BLOCK_BYTES), b""))
            return next(itertools.filterfalse(bytes.isascii, blocks), first)

    def _blocks(self) -> Iterator[bytes]:
        """The file as UTF-8, in blocks of whole lines, which are never cut within quotes."""
        # Bytes that cannot be decoded fail only the runs that use their column.
        with self._opened() as file, io.TextIOWrapper(file, self._encoding, "replace") as text:
            while block := text.read(_BLOCK_BYTES):
                block = self._to_end_of_row(block, text)
                yield block.removeprefix("\ufeff").removesuffix("\x1a").encode()

    def _line(self, text: TextIO, begun: int = 0) -> str:
        line = text.readline(MAX_LINE_BYTES + 1)
        if begun + len(line.rstrip("\n")) > MAX_LINE_BYTES:
            raise too_large(self.path, "a line", MAX_LINE_BYTES)
        return line

    def _to_end_of_row(self, block: str, text: TextIO) -> str:
        block += self._line(text, begun=len(block.rpartition("\n")[2]))
        quotes, more = block.count('"'), io.StringIO()
        while quotes % 2 and more.tell() < _LONGEST_QUOTE and (line := self._line(text)):
            quotes += line.count('"')
            more.write(line)
        return block + more.getvalue()

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        return refusing_totals(self, self._batches(columns, rows))

    def _batches(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        blocks = self._blocks()
        first = b"".join(next(blocks).splitlines(True)[self._dialect.lines_above_data :])
        waiting: list[pa.Table] = []
        done = 0
        for block in itertools.chain([first], blocks):
            if (table := self._parse(block, columns, done)) is not None:
                waiting.append(table)
                done += table.num_rows
            full = sum(table.nbytes for table in waiting) >= _BATCH_BYTES
            if full or sum(table.num_rows for table in waiting) >= rows / 2:
                yield from self._tidied(waiting, columns, rows)
                waiting = []
        yield from self._tidied(waiting, columns, rows)

    @staticmethod
    def _tidied(
        tables: list[pa.Table], columns: Sequence[str], rows: int
    ) -> Iterator[pa.RecordBatch]:
        if tables:
            for batch in pa.concat_tables(tables).combine_chunks().to_batches(rows):
                yield pa.record_batch([tidy_cells(cells) for cells in batch.columns], list(columns))

    def _parse(self, block: bytes, columns: Sequence[str], done: int) -> pa.Table | None:
        delimiter = self._dialect.delimiter
        block = self._without_blank_rows(block)
        if not block:
            return None
        wanted = [str(self.columns.index(column)) for column in columns]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=[str(at) for at in range(len(self.columns))],
                    block_size=len(block) + 1,
                    use_threads=False,
                ),
                pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowException as error:
            ragged = re.search(r"Row #([0-9]+)", str(error))
            raise DataError(
                self.path,
                "a row has more or fewer cells than the header has names",
                "Remove notes and totals below the data, and quote cells that hold the delimiter.",
                f"first: row {done + int(ragged[1]):,}" if ragged else "",
            ) from error
        if table.num_rows != block.count(b"\n"):
            self._check_quotes(block, done)
        for column, cells in zip(columns, table.columns, strict=True):
            if (pc.max(pc.binary_length(cells)).as_py() or 0) > MAX_CELL_BYTES:
                raise too_large(self.path, f'a cell of column "{column}"', MAX_CELL_BYTES)
        return table

    def _without_blank_rows(self, block: bytes) -> bytes:
        """The block less its blank rows, which a spreadsheet saves as delimiters alone."""
        delimiter = self._dialect.delimiter.encode()
        block = b"\n" + block + (b"" if block.endswith(b"\n") else b"\n")
        block = re.sub(rb'\n(?:[ \t%s]|"")*+(?=\n)' % re.escape(delimiter), b"", block)
        if delimiter + b' "' in block:  # typed by hand, with a space before each opening quote
            block = re.sub(
                rb'%s "(?=[^"\n]*" *(?:%s|\n))' % ((re.escape(delimiter),) * 2),
                delimiter + b'"',
                block,
            )
        return block[1:]

    def _check_quotes(self, block: bytes, done: int) -> None:
        """Refuse a cell of several lines whose quotes are strays, such as ditto marks."""
        lines, delimiter = list(io.StringIO(block.decode())), self._dialect.delimiter
        reader, start = csv.reader(lines, delimiter=delimiter, strict=True), 0
        try:
            for _ in reader:
                own, start = lines[start : reader.line_num], reader.line_num
                widths = {line.count(delimiter) + 1 for line in own}
                if len(own) > 1 and widths == {len(self.columns)}:
                    raise csv.Error
                done += 1
        except csv.Error as error:
            raise DataError(
                self.path,
                "a quotation mark opens a cell and is not properly closed",
                "Close or remove it.",
                f"near row {done + 1:,}",
            ) from error

"""SAS data sets and transport files, through pyreadstat.

`pandas.read_sas` reads a zero in a transport file as 5.4e-79, which would turn censored rows into
events.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyreadstat

from dra_core.errors import DataError
from dra_core.reading.source import Reading, Source

_DAYS_1960_TO_1970 = 3653
_DATETIME = re.compile(r"(DATETIME|DATEAMPM|[EBI]S?8601D[TNZX]|MDYAMPM|NLDATM|DT)[A-Z]*[\d.]*")
_DATE = re.compile(
    r"(DATE|DDMMYY|MMDDYY|YYMM|MMYY|MONYY|YYMON|YYQ|WEEKDAT|WORDDAT|JULIAN|[EBI]S?8601DA|NLDATE)"
    r"[A-Z]*[\d.]*"
)
_CARD = 80


class _SasSource(Source):
    kind: ClassVar[str]
    reader: ClassVar[str]

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading)
        self._encoding = reading.encoding
        self.meta = self._read(metadataonly=True)[1]
        self.columns = list(self.meta.column_names)

    def _read(self, **options: Any) -> tuple[dict[str, Any], Any]:
        read = getattr(pyreadstat, self.reader)
        try:
            data, meta = read(
                str(self.path),
                encoding=self._encoding,
                disable_datetime_conversion=True,
                output_format="dict",
                **options,
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            if not isinstance(error, UnicodeError) and not re.search("encod|character", str(error)):
                raise self.unreadable(self.kind, error) from error
            if self._encoding is None:  # a file that declares no encoding is usually from Windows
                self._encoding = "WINDOWS-1252"
                return self._read(**options)
            raise DataError(
                self.path,
                "the file's text is not in the encoding that it declares",
                "Set the site's key encoding, for example to latin1.",
            ) from error
        return data, meta

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        # Each piece costs the parser a walk from the start of the file, so they are large.
        piece = rows * 4 if self.reading.streaming else 0
        done = 0
        while True:
            data, _ = self._read(usecols=list(columns), row_offset=done, row_limit=piece)
            table = pa.table({name: self._column(name, data.pop(name)) for name in columns})
            done += table.num_rows
            yield from table.to_batches(rows)
            if not piece or table.num_rows < piece or done == self.meta.number_rows:
                break
        self._check_whole(done)

    def _column(self, name: str, values: Any) -> pa.Array:
        if self.meta.readstat_variable_types[name] == "string":
            return pa.array(values, pa.string(), from_pandas=True)
        numbers = np.array(values, dtype=np.float64)
        shown_as = (self.meta.original_variable_types.get(name) or "").upper()
        missing = np.isnan(numbers)
        whole = np.clip(np.where(missing, 0, numbers), -1e9 * 86400, 1e9 * 86400).astype(np.int64)
        if _DATETIME.fullmatch(shown_as):
            return pa.array(whole - _DAYS_1960_TO_1970 * 86400, pa.timestamp("s"), mask=missing)
        if _DATE.fullmatch(shown_as):
            return pa.array(
                (whole - _DAYS_1960_TO_1970).astype(np.int32), pa.date32(), mask=missing
            )
        return pa.array(numbers, mask=missing)

    def _check_whole(self, rows: int) -> None:
        expected = self.meta.number_rows
        if expected is not None and rows != expected:
            raise self.unreadable(self.kind, f"{rows:,} of its {expected:,} rows were found")


class Sas7bdatSource(_SasSource):
    kind, reader = "a SAS data set", "read_sas7bdat"


class TransportSource(_SasSource):
    kind, reader = "a SAS transport file", "read_xport"

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading)
        cards = list(self._header_cards())
        if sum(kind.startswith(b"MEMB") for kind, _ in cards) > 1:
            raise DataError(
                path,
                "the transport file holds more than one data set",
                "Export the one that is wanted to a file of its own.",
            )
        self._data_start = max(
            (at + _CARD for kind, at in cards if kind.startswith(b"OBS")), default=0
        )

    def _header_cards(self) -> Iterator[tuple[bytes, int]]:
        with self.path.open("rb") as file:
            offset = 0
            while block := file.read(_CARD * 2**16):
                for card in re.finditer(rb"HEADER RECORD\*{7}(.{8})HEADER RECORD!{7}", block):
                    if card.start() % _CARD == 0:
                        yield card[1], offset + card.start()
                offset += len(block)

    def _check_whole(self, rows: int) -> None:
        """The format has no row count. But after the last row, only blanks may fill the card."""
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            file.seek(self._data_start + rows * sum(self.meta.variable_storage_width.values()))
            rest = file.read(2**20)
        if size % _CARD or rest.strip(b" \0"):
            raise self.unreadable(self.kind, "it ends part-way through a row")

"""The readers of SAS data sets and transport files, through pyreadstat.

`pandas.read_sas` reads a zero in a transport file as 5.4e-79, which would turn censored rows into
events.
"""

import codecs
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyreadstat

from dra_core.errors import DataError
from dra_core.reading.sas_formats import DATE_FORMAT, DATETIME_FORMAT
from dra_core.reading.source import Reading, Source
from dra_core.values.days import SAS_EPOCH
from dra_core.values.notices import Words

_CARD = 80
_BYTE_FOR_BYTE = "ISO-8859-1"


def _extends_ascii(encoding: str) -> bool:
    """SAS writes no other kind, so a site's UTF-16 can only be meant for its text files."""
    try:
        return b"Name_1".decode(encoding) == "Name_1"
    except UnicodeError:
        return False


class _SasSource(Source):
    """A SAS file of either kind, with its text decoded and its dates known by their formats."""

    kind: ClassVar[str]
    reader: ClassVar[str]

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading)
        # Python decodes the site's encoding: the parser knows other names, and fewer on Windows.
        self._codec = reading.encoding if _extends_ascii(reading.encoding or "ascii") else None
        self._encoding = _BYTE_FOR_BYTE if self._codec else None
        self._row_limit: int | None = None
        self.meta = self._read(metadataonly=True)[1]
        if not all(self.meta.column_names):
            raise self.unreadable(self.kind, "a column has no name")
        self.columns = [self._decoded(name) for name in self.meta.column_names]
        self._parsed_names = dict(zip(self.columns, self.meta.column_names, strict=True))

    def _decoded(self, text: str) -> str:
        if self._codec is None:
            return text
        # Incremental, to drop the part of a character that SAS leaves when it cuts text to width.
        decoder = codecs.getincrementaldecoder(self._codec)()
        try:
            return decoder.decode(text.encode(_BYTE_FOR_BYTE))
        except UnicodeError as error:
            raise DataError(
                self.path,
                "the file's text is not in the encoding that the site's config names",
                "Correct the site's key encoding, or remove it.",
            ) from error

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
        except (TypeError, ValueError, KeyError) as error:  # as it meets a damaged column's header
            raise self.unreadable(self.kind, error) from error
        return data, meta

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        # Each piece costs the parser a walk from the start of the file, so they are large.
        piece = rows * 4 if self.reading.streaming else 0
        names = {column: self._parsed_names[column] for column in columns}
        done = 0
        while True:
            data, _ = self._read(usecols=list(names.values()), row_offset=done, row_limit=piece)
            if set(data) != set(names.values()):
                raise self.unreadable(self.kind, "its columns' names are damaged")
            table = pa.table({c: self._column(name, data.pop(name)) for c, name in names.items()})
            wanted = None if self._row_limit is None else max(self._row_limit - done, 0)
            done += table.num_rows
            yield from table.slice(0, wanted).to_batches(rows)
            if not piece or table.num_rows < piece or done == self.meta.number_rows:
                break
        self._check_whole(done)

    def _column(self, name: str, values: Any) -> pa.Array:
        if self.meta.readstat_variable_types[name] == "string":
            return self._text(pa.array(values, pa.string(), from_pandas=True))
        numbers = np.array(values, dtype=np.float64)
        shown_as = self.meta.original_variable_types.get(name) or ""
        missing = np.isnan(numbers)
        whole = np.clip(np.where(missing, 0, numbers), -1e9 * 86400, 1e9 * 86400).astype(np.int64)
        if DATETIME_FORMAT.fullmatch(shown_as):
            return pa.array(whole + SAS_EPOCH * 86400, pa.timestamp("s"), mask=missing)
        if DATE_FORMAT.fullmatch(shown_as):
            return pa.array((whole + SAS_EPOCH).astype(np.int32), pa.date32(), mask=missing)
        return pa.array(numbers, mask=missing)

    def _text(self, parsed: pa.Array) -> pa.Array:
        if self._codec is None:
            return parsed
        coded = parsed.dictionary_encode()
        distinct = [self._decoded(text) for text in coded.dictionary.to_pylist()]
        return pa.array(distinct, pa.string()).take(coded.indices)

    def _check_whole(self, rows: int) -> None:
        expected = self.meta.number_rows
        if expected is not None and rows != expected:
            raise self.unreadable(self.kind, f"{rows:,} of its {expected:,} rows were found")


class Sas7bdatSource(_SasSource):
    kind, reader = "a SAS data set", "read_sas7bdat"


class TransportSource(_SasSource):
    """A SAS transport file (.xpt), checked for the cuts and padding that pyreadstat overlooks."""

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
        self._width: int = sum(self.meta.variable_storage_width.values())
        if self._width <= 0 or not self._data_start:
            raise self.unreadable(self.kind, "its header is damaged")
        self._check_count()
        self._judge_padding()

    def _check_count(self) -> None:
        """Version 8 counts its rows in the last header card, where version 5 has zeros."""
        with self.path.open("rb") as file:
            file.seek(self._data_start - _CARD)
            count = re.match(rb" *(\d+)", file.read(_CARD)[48:63])
        rows = (self.path.stat().st_size - self._data_start) // self._width
        if count and rows < int(count[1]):
            raise self.unreadable(self.kind, f"{rows:,} of its {int(count[1]):,} rows were found")

    def _judge_padding(self) -> None:
        """Blanks should fill the last card. Some writers use NULs, which also spell rows of 0."""
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            file.seek(size - _CARD)
            card = file.read()
        nuls = min(_CARD - len(card.rstrip(b"\0")), _CARD - 1)  # padding never fills a card
        rows, spare = divmod(size - self._data_start, self._width)
        doubtful = (nuls - spare) // self._width
        if doubtful <= 0:
            return
        if "string" in self.meta.readstat_variable_types.values():  # a row's text has no NULs
            self._row_limit = rows - doubtful
        elif spare:  # NULs after the last whole row show that this writer pads with them
            self._row_limit = rows - doubtful
            self.notices = (Words.ZEROS_LEFT_OUT,)
        else:
            self.notices = (Words.ZEROS_READ,)

    def _header_cards(self) -> Iterator[tuple[bytes, int]]:
        with self.path.open("rb") as file:
            offset = 0
            while block := file.read(_CARD * 2**16):
                for card in re.finditer(rb"HEADER RECORD\*{7}(.{8})HEADER RECORD!{7}", block):
                    if card.start() % _CARD == 0:
                        yield card[1], offset + card.start()
                offset += len(block)

    def _check_whole(self, rows: int) -> None:
        """Version 5 has no row count. But after the last row, only blanks may fill the card."""
        size = self.path.stat().st_size
        with self.path.open("rb") as file:
            file.seek(self._data_start + rows * self._width)
            rest = file.read(2**20)
        if size % _CARD or rest.strip(b" \0"):
            raise self.unreadable(self.kind, "it ends part-way through a row")

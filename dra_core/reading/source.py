"""`Source`, the open table that the reader of every file format gives."""

import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from pathlib import Path

import pyarrow as pa

from dra_core.errors import DataError
from dra_core.text import did_you_mean

NO_COLUMN = "Add it to the file, or correct its name in the request."


class Mark(StrEnum):
    """The decimal mark of numbers that are stored as text."""

    POINT = "point"
    COMMA = "comma"
    UNSURE = "unsure"
    # Only by the site's word, since the other sign is then taken to set off thousands.
    ONLY_POINT = "only point"
    ONLY_COMMA = "only comma"

    @property
    def may_be_comma(self) -> bool:
        return self not in (Mark.POINT, Mark.ONLY_POINT)


@dataclass(frozen=True)
class Reading:
    """What is known of a file before it is opened."""

    wanted: Sequence[str] = ()  # names by which to tell the header from titles above it
    encoding: str | None = None
    decimal_mark: Mark | None = None
    streaming: bool = False  # whether the whole may not fit in memory
    of_people: bool = False  # whether a row of totals would be taken for a person


def fold(name: str) -> str:
    """A column's name as it is compared: without letter case or outer spaces."""
    return unicodedata.normalize("NFC", name.strip()).casefold()


def too_large(path: Path, what: str, limit: int) -> DataError:
    return DataError(
        path,
        f"{what} is over the limit of {limit // 2**20} MB",
        "The file may be damaged. Export it again, without long text, or as Parquet.",
    )


class Source(ABC):
    """An open table. `columns` are spelled as in the file, and batches carry those names."""

    columns: list[str]
    # Warnings on the whole file, in fixed words. Complete once it is open.
    notices: tuple[str, ...] = ()
    typed = True  # False where every cell comes as text
    packs_flags = False  # whether a wide batch of people may hold the columns of flags.py

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path = path
        self.reading = reading

    @abstractmethod
    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        """All the rows in order, about `rows` at a time."""

    def partitions(self, columns: Sequence[str]) -> list[Callable[[], pa.RecordBatch]]:
        """Parts that other machines can read for themselves."""
        raise DataError(
            self.path,
            "engine: dask reads only Parquet",
            "Save the data set as Parquet, or remove the key engine.",
        )

    def column_notices(self, column: str) -> list[str]:
        """Warnings on one column, in fixed words."""
        return []

    def decimal_mark(self, column: str) -> Mark:
        return self.reading.decimal_mark or Mark.POINT

    @cached_property
    def _by_folded_name(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for column in self.columns:
            found.setdefault(fold(column), []).append(column)
        return found

    def columns_named(self, name: str) -> list[str]:
        return self._by_folded_name.get(fold(name), [])

    def column(self, name: str) -> str:
        """The one column that a name means, whatever its case and outer spaces."""
        found = self.columns_named(name)
        if not found:
            raise DataError(
                self.path,
                f'there is no column "{name}"',
                NO_COLUMN,
                did_you_mean(name, self.columns).strip(),
            )
        if len(found) > 1:
            raise DataError(
                self.path,
                f'two columns are named "{name}", or differ from that only in letter case',
                "Rename or drop one of them.",
            )
        return found[0]

    def unreadable(self, kind: str, detail: object) -> DataError:
        return DataError(
            self.path,
            f"the file cannot be read whole as {kind}",
            "It may be damaged, cut short or of another format. Export it again.",
            str(detail).strip()[:200],
        )

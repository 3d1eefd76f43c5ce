"""Where a site keeps its raw tables. Here they are files; `database.py` has the other place."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import pyarrow as pa

from dra_core.errors import DataError
from dra_core.maths.arrays import Mask
from dra_core.reading.locate import (
    file_facts,
    files_named,
    find_dataset,
    in_other_formats,
    open_dataset,
)
from dra_core.reading.source import Reading, Source
from dra_core.text import listing
from dra_site.config import SiteConfig

JOIN_PARTS = "Join any parts into one file, or put them as Parquet in a folder of that name."


class Having(NamedTuple):
    """The rows of a table that have one of some values in a column, or with None all its rows."""

    table: str
    column: str
    values: Sequence[object] | None


class Needed(NamedTuple):
    """The rows that are of any use. A store may give others too, so its reader chooses again."""

    rows: Having | None = None
    person: str = ""
    people: Sequence[Having] = ()  # only the rows of those who have one of these


class Store(Protocol):
    def names(self) -> list[str]:
        """Of all that it holds, whether or not that is a table of the model."""

    def has(self, table: str) -> bool: ...

    def open(self, table: str, columns: Sequence[str], needed: Needed) -> Source: ...

    def having(
        self, table: str, columns: Sequence[str], fits: Callable[[pa.RecordBatch], Mask]
    ) -> Having:
        """The values of the first column that a row may have if it fits."""

    def count(self, table: str, column: str) -> int:
        """Its rows."""

    def state(self, table: str) -> object:
        """It differs once the table has been added to or replaced."""

    def look_again(self) -> bool:
        """For a new message: whether tables may have changed, though their state is the same."""


class Files:
    """Each table is a data set in `data_in`, which is read from end to end."""

    def __init__(self, config: SiteConfig) -> None:
        self._config = config

    def names(self) -> list[str]:
        return sorted(path.name for path in self._config.data_in.glob("*"))

    def has(self, table: str) -> bool:
        return not self._config.data_in.is_dir() or bool(files_named(self._config.data_in, table))

    def open(self, table: str, columns: Sequence[str], needed: Needed) -> Source:
        config = self._config
        numbered = re.compile(rf"{table}[-_. (]*(part[-_ ]?)?\d", re.IGNORECASE)
        path = find_dataset(config.data_in, table)
        parts = list(filter(numbered.match, self.names()))
        if parts := parts + [part.name for part in in_other_formats(path)]:
            problem = "rows may be lacking, as other files look like its parts"
            remedy = f"{JOIN_PARTS} Move any others away."
            raise DataError(config.data_in, problem, remedy, listing(parts))
        reading = Reading(columns, config.encoding, streaming=True)
        return open_dataset(path, reading)

    def having(
        self, table: str, columns: Sequence[str], fits: Callable[[pa.RecordBatch], Mask]
    ) -> Having:
        return Having(table, columns[0], None)

    def count(self, table: str, column: str) -> int:
        source = self.open(table, [column], Needed())
        return sum(map(len, source.batches([source.column(column)], 2**18)))

    def state(self, table: str) -> object:
        return self.has(table) and file_facts(find_dataset(self._config.data_in, table))

    def look_again(self) -> bool:
        return False

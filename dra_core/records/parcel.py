"""One run's records in one message, and the one Parquet file in which they travel.

A column is named `Record.field`. In a section, such as a subgroup's, it is `tag/Record.field`.
"""

import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import pyarrow as pa

from dra_core.errors import BadMessage
from dra_core.records.parquet_form import OneRow, write_columns
from dra_core.records.record import Column, R, Record, is_finite


class Parcel:
    """One run's records in one message, at most one of each kind.

    Each section, such as a subgroup's, is a parcel in turn, with no sections of its own.
    """

    def __init__(
        self, records: Iterable[Record] = (), sections: Mapping[str, "Parcel"] | None = None
    ) -> None:
        self.sections = dict(sections or {})
        self._records: dict[str, Record] = {}
        for record in records:
            if not isinstance(record, Record) or record.wire in self._records:
                raise TypeError(f"{type(record).__name__} is no record, or is given twice")
            self._records[record.wire] = record

    def __iter__(self) -> Iterator[Record]:
        return iter(self._records.values())

    def __bool__(self) -> bool:
        return bool(self._records or self.sections)

    def __contains__(self, kind: type[Record]) -> bool:
        return kind.wire in self._records

    def get(self, kind: type[R]) -> R | None:
        return typing.cast(R | None, self._records.get(kind.wire))

    def __getitem__(self, kind: type[R]) -> R:
        record = self.get(kind)
        if record is None:
            raise BadMessage(f"the message lacks its {kind.wire} table")
        return record

    def having(self, *records: Record) -> "Parcel":
        """With these records added, or in place of those of their kinds."""
        merged = self._records | {record.wire: record for record in records}
        return Parcel(merged.values(), self.sections)

    def expect(self, **lengths: int) -> None:
        for record in self:
            record.expect(**lengths)

    def tagged(self) -> Iterator[tuple[str, Record]]:
        """Every record, with its section's tag, or with "" if it is in none."""
        yield from (("", record) for record in self)
        for tag, section in self.sections.items():
            yield from ((tag, record) for record in section)

    def to_parquet(self) -> bytes:
        return write_columns(
            {
                f"{table_name(tag, record.wire)}.{column.field}": (
                    column,
                    getattr(record, column.field),
                )
                for tag, record in self.tagged()
                for column in record.columns
            }
        )

    @classmethod
    def from_parquet(cls, content: bytes, kinds: Iterable[type[Record]]) -> Self:
        by_tag: dict[str, list[Record]] = {"": []}
        try:
            for tag, record in _records(OneRow(content), {kind.wire: kind for kind in kinds}):
                if not is_finite(record):
                    raise ValueError(f"{record.wire} holds a number that is not finite")
                record.expect().check()
                by_tag.setdefault(tag, []).append(record)
        except (pa.ArrowException, OSError) as error:
            raise BadMessage("the message holds a file that is not valid Parquet") from error
        except ValueError as error:
            raise BadMessage(f"the message is not valid: {error}") from error
        own = by_tag.pop("")
        return cls(own, {tag: Parcel(records) for tag, records in by_tag.items()})


def table_name(tag: str, wire: str) -> str:
    return f"{tag}/{wire}" if tag else wire


def _records(file: OneRow, kinds: Mapping[str, type[Record]]) -> Iterator[tuple[str, Record]]:
    present = set(file.names)
    tables: dict[str, dict[str, Column]] = {}
    for table in dict.fromkeys(name.partition(".")[0] for name in file.names):
        if kind := kinds.get(table.rpartition("/")[2]):
            named = {f"{table}.{column.field}": column for column in kind.columns}
            tables[table] = {n: c for n, c in named.items() if n in present or not c.has_default}
    values = file.read({name: c for columns in tables.values() for name, c in columns.items()})
    for table, columns in tables.items():
        tag, _, wire = table.rpartition("/")
        fields: dict[str, Any] = {column.field: values[name] for name, column in columns.items()}
        yield tag, kinds[wire](**fields)

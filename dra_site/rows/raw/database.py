"""A site's raw tables in its own database. This is the one module that writes SQL, or connects.

No text of a request gets into a query. The codes in one are those that the database itself has
listed, and a concept is a whole number.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from dra_core.errors import ConfigError, DataError, DraError
from dra_core.limits import MAX_PEOPLE_IN_DATABASE, MAX_RECORDS_IN_DATABASE
from dra_core.maths.arrays import Mask
from dra_core.reading.parquet import in_plain_type
from dra_core.reading.source import Reading, Source, fold
from dra_site.rows.raw.models import DataModel
from dra_site.rows.raw.store import Having, Needed

_PLACE = Path("database")  # in messages, where a file would have its path
_ROWS_AT_ONCE = 2**16
_LONGEST_LIST = 1000  # in one IN, as Oracle has it


def _is_among(column: sa.ColumnClause[Any], values: Sequence[object]) -> sa.ColumnElement[bool]:
    """The library writes them out, since every engine limits a query's parameters."""
    lists = (values[at : at + _LONGEST_LIST] for at in range(0, len(values), _LONGEST_LIST))
    kind = sa.literal(values[0] if values else None).type
    tests = (column.in_(sa.bindparam(None, each, kind, literal_execute=True)) for each in lists)
    return sa.or_(sa.false(), *tests)


def _family(kind: sa.types.TypeEngine[Any]) -> type:
    """An engine compares two columns only if theirs is the same."""
    if isinstance(kind, sa.Integer | sa.Numeric | sa.Float):
        return float
    return str if isinstance(kind, sa.String) else type(kind)


class _Query(Source):
    """Some rows of one table."""

    def __init__(
        self, database: "Database", table: sa.TableClause, families: dict[str, type]
    ) -> None:
        super().__init__(_PLACE, Reading())
        self._database, self.table, self._families = database, table, families
        self.columns = list(table.columns.keys())
        self.conditions: list[sa.ColumnElement[bool]] = []

    def named(self, name: str) -> sa.ColumnClause[Any]:
        return self.table.columns[self.column(name)]

    def family(self, name: str) -> type:
        return self._families[self.column(name)]

    def batches(self, columns: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        return self._database.rows(sa.select(*map(self.named, columns)).where(*self.conditions))


class Database:
    """It asks only for the study's people and their records, and never writes."""

    def __init__(self, address: str, schema: str | None, model: DataModel) -> None:
        self._schema, self._model = schema, model
        try:
            url = sa.make_url(address)
            self._engine = sa.create_engine(url, poolclass=sa.NullPool)
        except ImportError as error:
            raise ConfigError(
                f"database: its driver, {error.name}, is not installed. For PostgreSQL, run "
                '`pip install ".[database]"` in the folder of dra.'
            ) from None
        except (sa.exc.ArgumentError, ValueError):  # their words may quote the password
            raise ConfigError(
                "database: write it as postgresql://user@host/name, or as another address that "
                "SQLAlchemy and a driver here know."
            ) from None
        hidden = (str(value) for key, value in url.query.items() if "password" in key.lower())
        self._secrets = list(filter(None, (url.password, *hidden)))
        self._names: dict[str, str] | None = None

    @contextlib.contextmanager
    def _connected(self, table: str = "") -> Iterator[sa.Connection]:
        try:
            with self._engine.connect() as connection:
                yield connection.execution_options(postgresql_readonly=True)
        except sa.exc.SQLAlchemyError as error:
            said = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            for secret in self._secrets:
                said = said.replace(secret, "***")
            place = f', at the table "{table}"' if table else ""
            raise DraError(
                f"The database cannot be reached or read{place} ({said}). Check the key database, "
                "the server, the account's rights and any value that is named, then run this "
                "again: nothing is lost."
            ) from None

    def rows(self, query: sa.Select[Any]) -> Iterator[pa.RecordBatch]:
        with self._connected(query.get_final_froms()[0].description) as connection:
            result = connection.execute(query, execution_options={"yield_per": _ROWS_AT_ONCE})
            for part in result.partitions(_ROWS_AT_ONCE):
                try:
                    columns = (in_plain_type(pa.array(each)) for each in zip(*part, strict=True))
                    yield pa.record_batch(dict(zip(result.keys(), columns, strict=True)))
                except pa.ArrowException:
                    remedy = "Store all of a column's values as one type."
                    raise DataError(
                        _PLACE, "a column has values of several types", remedy
                    ) from None

    def _tables(self) -> dict[str, str]:
        """By their folded names, with any views."""
        if self._names is None:
            with self._connected() as connection:
                kinds = sa.inspect(connection).get_multi_columns(
                    self._schema, kind=sa.engine.ObjectKind.ANY
                )
            self._columns = {
                name: {column["name"]: _family(column["type"]) for column in each}
                for (_, name), each in kinds.items()
            }
            self._names = {fold(name): name for name in self._columns}
        return self._names

    def names(self) -> list[str]:
        return sorted(self._tables().values())

    def has(self, table: str) -> bool:
        return fold(table) in self._tables()

    def open(self, table: str, columns: Sequence[str], needed: Needed) -> _Query:
        name = self._tables()[fold(table)]
        own = self._columns[name]
        query = _Query(self, sa.table(name, *map(sa.column, own), schema=self._schema), own)
        if needed.rows and (values := needed.rows.values) is not None:
            if query.family(needed.rows.column) is str:  # a concept may be stored as text
                values = list(map(str, values))
            query.conditions.append(_is_among(query.named(needed.rows.column), values))
        if needed.person:
            each = [self.open(having.table, (), Needed(having)) for having in needed.people]
            if any(own.family(needed.person) is not query.family(needed.person) for own in each):
                return query  # only the reader can tell that 7 is "007"
            ids = [
                sa.select(own.named(needed.person)).where(*own.conditions).correlate(None)
                for own in each
            ]
            query.conditions.append(
                query.named(needed.person).in_(sa.union_all(*ids) if ids else [])
            )
        return query

    def having(
        self, table: str, columns: Sequence[str], fits: Callable[[pa.RecordBatch], Mask]
    ) -> Having:
        named = self.open(table, columns, Needed()).named
        listed = self.rows(sa.select(*(named(name).label(name) for name in columns)).distinct())
        values = (value for part in listed for value in part.filter(fits(part))[0].to_pylist())
        return Having(table, columns[0], sorted(set(values)))

    def count(self, table: str, column: str) -> int:
        return self.state(table)

    def state(self, table: str) -> int:
        if not self.has(table):
            return -1
        (found,) = self.rows(
            sa.select(sa.func.count()).select_from(self.open(table, (), Needed()).table)
        )
        count = int(found[0][0].as_py())
        most = MAX_PEOPLE_IN_DATABASE if table == self._model.people else MAX_RECORDS_IN_DATABASE
        if count > most:
            problem = f"there are over {most:,} rows, the limit"
            raise DataError(_PLACE, problem, "Split the people among several sites.")
        return count

    def look_again(self) -> bool:
        """A count of rows does not show an update."""
        self._names = None
        return True

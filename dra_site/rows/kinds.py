"""How each column that an expression reads can be read, judged over all the site's rows."""

from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from dra_core.days import DateOrder
from dra_core.errors import DataError
from dra_core.expressions.program import WrongKind
from dra_core.expressions.tree import Kind
from dra_core.reading.dates import as_dates
from dra_core.reading.source import Mark
from dra_core.reading.values import Flaw, as_numbers, is_text, plain
from dra_core.spec import SITE_VARIABLE
from dra_site.rows.table import Form, Table

# These say more about a column than that it is of another kind.
_TELLING = (Flaw.DATE_ORDER, Flaw.SEPARATOR, Flaw.INFINITE, Flaw.TYPE)


@dataclass(frozen=True)
class Readable:
    kinds: tuple[Kind, ...]
    mark: Mark
    date_order: DateOrder | None  # only if its dates need one
    flaw: Flaw | None


class _Seen(NamedTuple):
    as_numbers: Flaw | None
    as_dates: Flaw | None
    has_dates: bool
    may_be_text: bool


def _look(chunk: pa.RecordBatch, key: str, mark: Mark, order: DateOrder | None) -> _Seen:
    column = plain(chunk[key])
    dates = as_dates(column, order)
    is_empty = not column.is_null(nan_is_null=True).false_count
    # One site's code may be a number, and another's a word.
    may_be_text = is_text(column.type) or is_empty or key[1:] == SITE_VARIABLE
    has_dates = dates.values.null_count < len(column)
    return _Seen(as_numbers(column, mark).flaw, dates.flaw, has_dates, may_be_text)


def _survey(table: Table, key: str, order: DateOrder | None) -> Readable:
    mark = table.marks.get(key, table.habits.mark)
    seen = list(table.engine.map(_look, table.chunks, key, mark, order))
    of_numbers, of_dates = {each.as_numbers for each in seen}, {each.as_dates for each in seen}
    if Flaw.DATE_ORDER in of_dates and order != table.habits.date_order:
        return _survey(table, key, table.habits.date_order)
    are_dates = of_dates == {None} and any(each.has_dates for each in seen)
    may_be_dates = are_dates or Flaw.DATE_ORDER in of_dates
    fits = {
        Kind.NUMBER: of_numbers == {None},
        Kind.DATE: of_dates == {None},
        Kind.TEXT: all(each.may_be_text for each in seen) and not may_be_dates,
    }
    flaw = next((flaw for flaw in _TELLING if flaw in of_numbers | of_dates), None)
    if not flaw and Flaw.DATE in of_numbers and Flaw.NO_DATE in of_dates:
        flaw = Flaw.NO_DATE
    return Readable(tuple(kind for kind in Kind if fits[kind]), mark, order, flaw)


def readable(table: Table, name: str) -> Readable:
    key = Form.STORED.of(name)
    if f"kinds {key}" not in table.shared:
        table.shared[f"kinds {key}"] = _survey(table, key, None)
    found: Readable = table.shared[f"kinds {key}"]
    return found


def wrong_kind(table: Table, fault: WrongKind, derived: dict[str, Kind]) -> DataError:
    """It names the expression and the columns, and quotes no cell."""
    within = f"in the expression [{fault.expression.text}]"
    holdings = []
    for name in fault.columns:
        kind = derived.get(name.casefold())
        if kind is None:
            found = readable(table, name)
            if found.flaw or not found.kinds:
                problem, remedy = (found.flaw or Flaw.TYPE).value
                return DataError(table.path, f'{within}, column "{name}" {problem}', remedy)
            kind = found.kinds[0]
        holdings.append(f'column "{name}" holds {kind}')
    problem = f"{within}, {fault.problem}: {', '.join(holdings)}"
    return DataError(table.path, problem, "Correct the expression, or the column at the site.")

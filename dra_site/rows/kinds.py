"""Whether a column holds numbers, dates or text, judged over all the site's rows."""

import collections
import re
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from dra_core.errors import DataError
from dra_core.expressions.program import Trait, WrongKind
from dra_core.expressions.tree import Kind
from dra_core.plan import SITE_VARIABLE, Plan
from dra_core.reading import dates
from dra_core.reading.source import Mark, fold
from dra_core.reading.values import (
    NO_VALUE,
    Flaw,
    as_labels,
    as_numbers,
    as_text,
    is_text,
    plain,
    without,
)
from dra_core.values.days import LAST_DAY, LIKE_A_DATE, SAS_EPOCH, DateOrder
from dra_site.rows.table import Form, Table

# These say more about a column than that it is of another kind.
_TELLING = (
    *(Flaw.ENCODING, Flaw.ZONE, Flaw.DATE_ORDER),
    *(Flaw.SEPARATOR, Flaw.THOUSANDS, Flaw.INFINITE, Flaw.TYPE),
)
_FEW_SPELLINGS = 3
_LEAST_IN_DIGITS = 18000101
_SAS_DATETIMES = (3e8, 3e9)  # about 1970 to 2055
# Each cell is of the first of these that fits it, or else is a word.
_SHAPES = {
    "no value": NO_VALUE,
    "zero": dates.NO_DATE_IN_DIGITS,
    "digits": dates.IN_DIGITS,
    "date": LIKE_A_DATE,
    "number": r"^[-+\x{2212}]?[.,]?\d[\d.,]*([eE][-+]?\d+)?$|^(?i:true|false|[-+]?inf(inity)?)$",
}


@dataclass(frozen=True)
class Readable:
    """The kinds as which a column can be read, the likeliest first, and how to read it."""

    kinds: tuple[Kind, ...]
    mark: Mark
    date_order: DateOrder | None  # only if its dates need one
    flaw: Flaw | None
    traits: Trait
    is_empty: bool
    gaps: bool  # whether some cells are written, yet missing once it is numbers or dates
    words: tuple[str, ...]  # the few that keep it from being numbers
    mostly_numbers: bool  # but for those
    in_digits: bool  # whether it is only a guess that its numbers are dates
    like_seconds: bool
    sas_per_day: int  # for SAS's dates and datetimes with no format

    def read(self, column: pa.Array, kind: Kind) -> pa.Array:
        if kind is Kind.TEXT:
            return as_text(column, Mark.POINT if Trait.VERBATIM in self.traits else self.mark)
        if kind is Kind.NUMBER:
            return as_numbers(_without_words(column, self.words), self.mark).values
        if self.sas_per_day:
            return dates.sas_dates(column, self.sas_per_day)
        return dates.as_dates(column, self.date_order).values


def _without_words(column: pa.Array, words: tuple[str, ...]) -> pa.Array:
    column = plain(column)
    if not is_text(column.type):
        return column
    cells = without(dates.as_cells(column), NO_VALUE)
    return pc.if_else(pc.is_in(cells, pa.array(words, pa.string())), None, cells)


@dataclass
class _Seen:
    rows: collections.Counter[str] = field(default_factory=collections.Counter)  # by shape
    words: set[str] = field(default_factory=set)  # one more than a few, at most, from a chunk
    types: set[pa.DataType] = field(default_factory=set)
    largest: float = 0.0


def _look(chunk: pa.RecordBatch, key: str) -> _Seen:
    column, seen = plain(chunk[key]), _Seen()
    if not (filled := column.is_null(nan_is_null=True).false_count):
        return seen
    seen.types.add(column.type)
    if dates.is_number_type(column.type):
        seen.largest = pc.max(pc.abs(column.cast(pa.float64(), safe=False))).as_py()
    if not is_text(column.type) and seen.largest < _LEAST_IN_DIGITS:
        seen.rows["date" if pa.types.is_temporal(column.type) else "number"] = filled
        return seen
    cells, rows = dates.as_cells(column).drop_null().value_counts().flatten()
    for shape, pattern in _SHAPES.items():
        fits = pc.match_substring_regex(cells, pattern)
        seen.rows[shape] = pc.sum(rows.filter(fits), min_count=0).as_py()
        cells, rows = cells.filter(pc.invert(fits)), rows.filter(pc.invert(fits))
    seen.rows["word"] = pc.sum(rows, min_count=0).as_py()
    seen.words.update(cells[: _FEW_SPELLINGS + 1].to_pylist())
    return seen


def _number_flaw(
    chunk: pa.RecordBatch, key: str, mark: Mark, words: tuple[str, ...]
) -> Flaw | None:
    return as_numbers(_without_words(chunk[key], words), mark).flaw


def _date_flaw(chunk: pa.RecordBatch, key: str, order: DateOrder | None) -> Flaw | None:
    return dates.as_dates(chunk[key], order).flaw


def _text_flaw(chunk: pa.RecordBatch, key: str) -> Flaw | None:
    return as_labels(chunk[key], Mark.POINT, verbatim=True).flaw


def _seen(table: Table, key: str) -> _Seen:
    whole = _Seen()
    for seen in table.engine.map(_look, table.chunks, key):
        whole.rows += seen.rows
        whole.words |= seen.words
        whole.types |= seen.types
        whole.largest = max(whole.largest, seen.largest)
    return whole


def _survey(table: Table, key: str, declared: Kind | None) -> Readable:
    mark, seen = table.marks.get(key, table.habits.mark), _seen(table, key)
    rows, is_few = seen.rows, len(seen.words) <= _FEW_SPELLINGS
    numbers = rows["number"] + rows["zero"] + rows["digits"]
    is_empty = rows.total() == rows["no value"]
    is_dated = rows["date"] + rows["digits"] > rows["number"] + rows["word"] or bool(
        rows["date"] and is_few and not rows["number"]
    )
    # A word with a digit, such as 3+ or V58, is a value.
    has_words = numbers and is_few and not any(re.search(r"\d", word) for word in seen.words)
    words = tuple(sorted(seen.words)) if has_words else ()
    are_texts = all(map(is_text, seen.types))
    is_sas = table.path.suffix.lower() in (".sas7bdat", ".xpt") and seen.types == {pa.float64()}

    of_numbers = set(table.engine.map(_number_flaw, table.chunks, key, mark, words)) - {None}
    of_dates: set[Flaw | None] = set() if is_empty else {Flaw.NO_DATE}
    order, sas_per_day = None, 0
    if declared is Kind.DATE and is_sas and seen.largest and rows["number"] and not is_dated:
        of_dates, sas_per_day = set(), 86400 if seen.largest > LAST_DAY - SAS_EPOCH else 1
    elif declared is Kind.DATE or is_dated:
        for order in dict.fromkeys((None, table.habits.date_order)):
            of_dates = set(table.engine.map(_date_flaw, table.chunks, key, order)) - {None}
            if Flaw.DATE_ORDER not in of_dates:
                break
    as_dates = declared is Kind.DATE or (is_dated and not declared)
    # One site's code may be a number, and another's a word.
    may_be_text = are_texts or key[1:] == SITE_VARIABLE
    if declared:
        is_wording = declared is Kind.TEXT
    else:
        is_wording = may_be_text and not (is_dated and (of_dates or not rows["no value"]))
    of_text = set(table.engine.map(_text_flaw, table.chunks, key)) - {None} if is_wording else set()
    fits = {
        Kind.NUMBER: not of_numbers and (declared or not (words or is_dated)),
        Kind.DATE: not of_dates,
        Kind.TEXT: is_wording and not of_text,
    }
    kinds = tuple(kind for kind in Kind if fits[kind] and declared in (None, kind))
    flaws = of_text | (of_dates if as_dates else of_numbers)
    flaw = next((flaw for flaw in _TELLING if flaw in flaws), None)
    if as_dates and of_dates:
        flaw = flaw or Flaw.NO_DATE
    has_zeros = as_dates and not sas_per_day and (rows["zero"] or rows["number"])
    traits = {
        Trait.VERBATIM: declared is Kind.TEXT,
        Trait.STORED_AS_TEXT: are_texts and key not in table.marks,
        Trait.SINGLE: pa.float32() in seen.types,
    }
    return Readable(
        kinds,
        mark,
        order,
        flaw,
        Trait(sum(trait.value for trait, holds in traits.items() if holds)),
        is_empty,
        gaps=bool(rows["no value"] or words or has_zeros),
        words=words,
        mostly_numbers=not (of_numbers or is_dated) and numbers > rows["word"],
        in_digits=as_dates and not (declared or of_numbers or words),
        like_seconds=is_sas
        and not declared
        and _SAS_DATETIMES[0] < seen.largest < _SAS_DATETIMES[1],
        sas_per_day=sas_per_day,
    )


def readable(table: Table, plan: Plan, name: str) -> Readable:
    key, declared = Form.STORED.of(name), plan.rows.column_kinds.get(name)
    found = table.work.once((key, declared), _survey, table, key, declared)
    if declared and not found.kinds:
        problem = f'column "{name}" is {declared} by column_kinds, but '
        if found.flaw:
            raise DataError(table.path, problem + found.flaw.value[0], found.flaw.value[1])
        remedy = "Correct column_kinds, or the column at the site."
        raise DataError(table.path, problem + "holds something else", remedy)
    return found


def as_plain_numbers(found: Readable) -> Readable:
    """For a column like 20200131 that an expression treats as a number."""
    return replace(found, kinds=(Kind.NUMBER,), flaw=None, gaps=False) if found.in_digits else found


def wrong_kind(
    table: Table, fault: WrongKind, inputs: dict[str, Readable], derived: dict[str, Kind]
) -> DataError:
    """It names the expression and the columns, and quotes no cell."""
    within = f"in the expression [{fault.expression.text}]"
    settle = "If a column is of another kind, say so in column_kinds."
    holdings = []
    for name in fault.columns:
        kind = derived.get(name.casefold())
        if kind is None:
            found = inputs[fold(name)]
            if found.flaw or not found.kinds:
                problem, remedy = (found.flaw or Flaw.TYPE).value
                problem = f'{within}, column "{name}" {problem}'
                return DataError(table.path, problem, f"{remedy} {settle}")
            kind = found.kinds[0]
        holdings.append(f'column "{name}" holds {kind}')
    problem = f"{within}, {fault.problem}: {', '.join(holdings)}"
    remedy = f"Correct the expression, or the column at the site. {settle}"
    return DataError(table.path, problem, remedy)

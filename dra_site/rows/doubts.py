"""Where the way that a column is read could change a run's answer: a warning, or a refusal."""

import collections
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from dra_core.errors import DataError
from dra_core.expressions.evaluation import evaluate
from dra_core.expressions.program import EQUALITIES, Operation, Program, Trait
from dra_core.expressions.tree import COLUMN, Kind
from dra_core.reading.dates import is_far
from dra_core.reading.source import fold
from dra_core.records.kinds import Doubt, ReadAs
from dra_core.text import listing
from dra_core.values.labels import canonical, differ_only_in_case, is_numeric
from dra_site.rows.kinds import Readable
from dra_site.rows.table import Findings, Form, Table

# A request may quote any value, so a warning must not tell it that one person has that value.
_ROWS_TO_TELL = 11


def evaluated(
    chunk: pa.RecordBatch,
    steps: Mapping[int, Operation],
    results: Collection[int],
    inputs: Mapping[str, Readable],
    first_day: Callable[[str, Any], Any] | None = lambda patterns, start: np.inf,
) -> dict[int, pa.Array]:
    def read(name: str, kind: Kind) -> pa.Array:
        return inputs[fold(name)].read(chunk[Form.STORED.of(name)], kind)

    return evaluate(steps, results, read, chunk.num_rows, first_day)


def _differ(
    chunk: pa.RecordBatch,
    steps: dict[int, Operation],
    pair: tuple[int, int],
    inputs: dict[str, Readable],
) -> bool:
    one, other = evaluated(chunk, steps, pair, inputs).values()
    return not np.array_equal(one, other, equal_nan=True)


def _has_far_dates(chunk: pa.RecordBatch, name: str, how: Readable) -> bool:
    days = how.read(chunk[Form.STORED.of(name)], Kind.DATE).cast(pa.int32())
    return bool(is_far(days.to_numpy(zero_copy_only=False)).any())


def _rows_by_value(chunk: pa.RecordBatch, key: str, how: Readable | None) -> dict[str, int]:
    text = how.read(chunk[key], Kind.TEXT) if how else chunk[key].cast(pa.string())
    values, rows = text.drop_null().value_counts().flatten()
    return dict(zip(values.to_pylist(), rows.to_pylist(), strict=True))


def _counted(table: Table, key: str, how: Readable | None) -> collections.Counter[str]:
    rows: collections.Counter[str] = collections.Counter()
    for found in table.engine.map(_rows_by_value, table.chunks, key, how):
        rows.update(found)
    return rows


def near_misses(
    table: Table, key: str, sought: Iterable[str], how: Readable | None = None
) -> Iterator[Doubt]:
    """Among a column's values, and between those and the values that the request names."""
    rows = table.work.once((table.name, key, repr(how)), _counted, table, key, how)
    with_sought = {*sought, *(value for value in rows if rows[value] >= _ROWS_TO_TELL)}
    if differ_only_in_case(rows) or differ_only_in_case(with_sought):
        yield Doubt.LETTER_CASE
    if how and Trait.VERBATIM not in how.traits:
        numbers, codes = list(filter(is_numeric, rows)), list(filter(str.isdigit, with_sought))
        if any(len(set(map(canonical, each))) < len(each) for each in (numbers, codes)):
            yield Doubt.SPELLING


def examined(
    table: Table, program: Program, steps: Mapping[int, Operation], inputs: dict[str, Readable]
) -> Findings:
    found = Findings()
    compared_with: dict[str, list[str]] = collections.defaultdict(list)
    for step in (step for step in steps.values() if step.operation == COLUMN):
        name = fold(str(step.value))
        how = inputs[name]
        if not how.is_empty:
            are_dates = how.kinds[0] is Kind.DATE or how.in_digits
            found.read_as[name] = ReadAs.DATES if are_dates else ReadAs.NUMBERS_OR_TEXT
        if how.gaps and step.kind is not Kind.TEXT:
            found.doubts.add((name, Doubt.NO_VALUE))
        if how.in_digits and step.kind is Kind.DATE:
            found.doubts.add((name, Doubt.DIGITS))
    for place, step in steps.items():
        columns = {fold(name): inputs[fold(name)] for name in program.columns_in(step.operands)}
        kind = steps[step.operands[-1]].kind if step.operands else None
        if kind is Kind.TEXT and (step.operation == "missing" or place in program.of_digits):
            _refuse_words(table, columns)
        if place in program.of_digits and _order_matters(table, program, place, inputs):
            order = ReadAs.ORDERED_TEXT if kind is Kind.TEXT else ReadAs.ORDERED_NUMBERS
            found.read_as |= {name: order for name, how in columns.items() if not how.is_empty}
        for name, how in columns.items():
            tests_for_none = step.operation in ("missing", "coalesce") and kind is Kind.DATE
            if tests_for_none and any(table.engine.map(_has_far_dates, table.chunks, name, how)):
                found.doubts.add((name, Doubt.FAR_DATE))
            if step.operation == "-" and how.like_seconds:
                found.doubts.add((name, Doubt.SECONDS))
            sought = program.quoted.get(place, [])
            is_compared = step.operation in EQUALITIES and (sought or kind is Kind.TEXT)
            if is_compared and kind is not Kind.DATE and Kind.TEXT in how.kinds:
                compared_with[name] += sought
    for name, sought in compared_with.items():
        doubts = near_misses(table, Form.STORED.of(name), sought, inputs[name])
        found.doubts |= {(name, doubt) for doubt in doubts}
    return found


def _refuse_words(table: Table, columns: Mapping[str, Readable]) -> None:
    for name, how in columns.items():
        if how.words and Trait.VERBATIM not in how.traits:
            raise DataError(
                table.path,
                f'column "{name}" holds numbers but for a few words, which may stand for no value',
                "Under column_kinds, list it as number to make them missing, or else as text.",
            )


def _order_matters(table: Table, program: Program, place: int, inputs: dict[str, Readable]) -> bool:
    """Whether the other kind could give another answer. Only a file's own types can then choose."""
    other = program.of_digits[place]
    if other is None:
        return True
    steps = program.steps_for((place, other))
    if not any(table.engine.map(_differ, table.chunks, steps, (place, other), inputs)):
        return False
    if steps[steps[place].operands[0]].kind is Kind.TEXT:
        return True
    names = listing(f'"{name}"' for name in program.columns_in(steps[place].operands))
    raise DataError(
        table.path,
        f"column {names} is put in order against quoted digits, and its order as text is not its "
        "order as numbers",
        "List it as text or as number under column_kinds.",
    )

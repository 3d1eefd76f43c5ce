"""Turn a stored column into dates, or say why it cannot be. A time of day is dropped."""

import pyarrow as pa
import pyarrow.compute as pc

from dra_core.days import DateOrder, day_number, needs_order
from dra_core.reading.values import Converted, Flaw, flawed, is_text, plain, tidy_cells

_TIME_OF_DAY = r"(?i)[T :]\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AP]M|Z|UTC|[-+]\d\d(:?\d\d)?)?$"


def as_dates(column: pa.Array, order: DateOrder | None) -> Converted:
    column = plain(column)
    if pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
        return Converted(column.cast(pa.date32(), safe=False))
    if not is_text(column.type):
        return flawed(Flaw.NO_DATE, pc.invert(column.is_null(nan_is_null=True)), pa.date32())
    coded = pc.replace_substring_regex(tidy_cells(column), _TIME_OF_DAY, "").dictionary_encode()
    days = []
    for code, text in enumerate(coded.dictionary):
        day = day_number(text.as_py(), order)
        if day is None:
            flaw = Flaw.DATE_ORDER if needs_order(text.as_py()) else Flaw.NO_DATE
            return flawed(flaw, pc.equal(coded.indices, code), pa.date32())
        days.append(day)
    return Converted(pa.array(days, pa.int32()).cast(pa.date32()).take(coded.indices))

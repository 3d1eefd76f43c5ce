"""The conversion of a stored column to dates. A time of day is dropped."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.maths.arrays import Floats, Mask
from dra_core.reading.values import (
    NO_VALUE,
    Converted,
    Flaw,
    flawed,
    is_text,
    plain,
    tidy_cells,
    without,
    without_zone,
)
from dra_core.values.days import FIRST_DAY, LAST_DAY, SAS_EPOCH, DateOrder, day_number, needs_order

_TIME_OF_DAY = r"(?i)[T :]\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([AP]M|Z|UTC|[-+]\d\d(:?\d\d)?)?$"
# 20200131, as in Medicare's files, and what stands for no date among those.
IN_DIGITS = r"^(1[89]\d\d|2[01]\d\d|9999)(0[1-9]|1[0-2])([0-2]\d|3[01])(\d{6})?(\.0+)?$"
NO_DATE_IN_DIGITS = r"^(0+|9{8})(\.0+)?$"
_EARLIEST, _LATEST = np.array(["1900-01-02", "2199-12-31"], "datetime64[D]").astype(np.int64)


def is_far(days: Floats) -> Mask:
    """Whether each date is one that may stand for none, such as 1900-01-01 or 9999-12-31."""
    return np.asarray((days < _EARLIEST) | (days > _LATEST))


def as_cells(column: pa.Array) -> pa.Array:
    """Text, or the whole part of numbers as text."""
    if is_text(column.type):
        return tidy_cells(column)
    numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    whole = np.nan_to_num(numbers).clip(-1e18, 1e18).astype(np.int64)
    return pa.array(whole, mask=np.isnan(numbers)).cast(pa.string())


def is_number_type(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def as_dates(column: pa.Array, order: DateOrder | None) -> Converted:
    column = plain(column)
    if pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
        local = without_zone(column)
        return local if local.flaw else Converted(local.values.cast(pa.date32(), safe=False))
    if not (is_text(column.type) or is_number_type(column.type)):
        return flawed(Flaw.NO_DATE, column.is_valid(), pa.date32())
    cells = without(as_cells(column), f"{NO_VALUE}|{NO_DATE_IN_DIGITS}")
    coded = pc.replace_substring_regex(cells, _TIME_OF_DAY, "").dictionary_encode()
    days = []
    for code, text in enumerate(
        pc.replace_substring_regex(coded.dictionary, IN_DIGITS, r"\1-\2-\3")
    ):
        day = day_number(text.as_py(), order)
        if day is None:
            flaw = Flaw.DATE_ORDER if needs_order(text.as_py()) else Flaw.NO_DATE
            return flawed(flaw, pc.equal(coded.indices, code), pa.date32())
        days.append(day)
    return Converted(pa.array(days, pa.int32()).cast(pa.date32()).take(coded.indices))


def sas_dates(column: pa.Array, per_day: int) -> pa.Array:
    """The dates that the numbers of a SAS date or datetime with no format stand for."""
    days = np.floor(column.to_numpy(zero_copy_only=False) / per_day) + SAS_EPOCH
    whole = np.nan_to_num(days).clip(FIRST_DAY, LAST_DAY).astype(np.int32)
    return pa.array(whole, pa.date32(), mask=np.isnan(days))

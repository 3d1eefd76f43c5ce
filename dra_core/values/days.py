"""Dates as people write them. A day is counted from 1 January 1970, as Arrow counts it."""

import re
from datetime import date
from typing import Literal

DateOrder = Literal["dmy", "mdy"]

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", re.ASCII)
_MONTH_NAMED = re.compile(rf"(\d\d?)[- ]?({'|'.join(_MONTHS)})[- ]?(\d{{4}})", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})", re.ASCII)
# The start of a date, even one that cannot be read, such as 01/02/19 or Jan 31, 2020.
_MONTH = rf"(?i:{'|'.join(_MONTHS)})[a-z]*"
LIKE_A_DATE = (
    r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d\d(\d\d)?|{_MONTH} \d\d?,? \d{{4}})($|[T :])"
)

_EPOCH = date(1970, 1, 1)
FIRST_DAY, LAST_DAY = (date.min - _EPOCH).days, (date.max - _EPOCH).days
SAS_EPOCH = (date(1960, 1, 1) - _EPOCH).days


def needs_order(text: str) -> bool:
    return _YEAR_LAST.fullmatch(text) is not None


def day_number(text: str, order: DateOrder | None = None) -> int | None:
    """None for what is no date. No order is guessed, and no century."""
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day = found.groups()
    elif found := _MONTH_NAMED.fullmatch(text.lower()):
        day, month, year = found[1], _MONTHS.index(found[2]) + 1, found[3]
    elif order and (found := _YEAR_LAST.fullmatch(text)):
        day, month, year = found.groups() if order == "dmy" else found.group(2, 1, 3)
    else:
        return None
    try:
        return (date(int(year), int(month), int(day)) - _EPOCH).days
    except ValueError:
        return None

"""The conversion of a stored column to numbers or labels, and the flaws that prevent it."""

import string
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.errors import DataError
from dra_core.limits import MAX_MAGNITUDE
from dra_core.reading.dialect import COULD_BE_THOUSANDS
from dra_core.reading.source import Mark
from dra_core.values.labels import canonical

_SAS_MISSING = ["", ".", "._", *(f".{letter}" for letter in string.ascii_letters)]
# Only where a file has no types: among stored strings, "NA" may well be a level.
_TEXT_MISSING = [*_SAS_MISSING, "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"]
# What a spreadsheet shows in place of a value. A text file holds it in the user's language.
_ERROR_CELL = (
    r"^(#[¡¿]?\p{Lu}[\p{Lu}/0_.]+[!?]"  # #REF!, #DIV/0!, #¿NOMBRE?
    r"|#(NV|N/[BD]|Н/Д|I/T|SAKNAS|PUUTTUU|GETTING_DATA)"  # noqa: RUF001
    r"|#{3,}"  # too wide for its column
    r"|Err:5[0-9]{2})$"  # LibreOffice
)
# What programs write for no value. Among words, None may be a level.
NO_VALUE = r"^(?i:none|nat|\\N|\(null\)|0+[-/.]0+[-/.]0+([T ][0:.]+)?)$"
_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_DATE = (
    r"^([0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}"  # 2020-01-31
    r"|[0-9]{1,2}[- ]?[A-Za-z]{3}[- ]?[0-9]{2,4}"  # 31JAN2020
    r"|[0-9]+:[0-9]{2})"
)
_COMMA_NUMBER = r"^([+-]?[0-9]*),([0-9]+([eE][+-]?[0-9]+)?)$"
_GROUPED = r"^[+-]?[0-9]+([.,' \x{a0}\x{202f}][0-9]+)+$"
_IN_THOUSANDS = r"^[+-]?[1-9][0-9]{{0,2}}({groups}[0-9]{{3}})+({mark}[0-9]*)?$"
_SIGNS = {
    Mark.ONLY_POINT: {"mark": r"\.", "groups": r"[,' \x{a0}\x{202f}\x{2019}]"},
    Mark.ONLY_COMMA: {"mark": ",", "groups": r"[.' \x{a0}\x{202f}\x{2019}]"},
}
_DOUBTFUL = {
    Mark.UNSURE: COULD_BE_THOUSANDS,
    Mark.COMMA: r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$",
    Mark.ONLY_COMMA: r"^[+-]?[0-9]*\.[0-9]+([eE][+-]?[0-9]+)?$",  # or 1.234 may not be 1234
}
# A byte that could not be decoded, or an accent in UTF-8 that was read as Windows-1252.
_GARBLED = rf"\x{{fffd}}|â€|[ÂÃ][{bytes(range(0x80, 0xC0)).decode('cp1252', 'ignore')}]"


class Flaw(Enum):
    """What is wrong with a column, and the remedy."""

    TEXT = ("has text where numbers are needed", "List it under class_vars, or make it numeric.")
    DATE = (
        "holds dates or clock times where numbers are needed",
        "Compute a number from it, such as days since the start of follow-up.",
    )
    SEPARATOR = (
        "has numbers whose comma, point or space could be a decimal mark or a thousands separator",
        "Save it without thousands separators, or set decimal_mark to point or comma at the site.",
    )
    THOUSANDS = (
        "has numbers with a comma, point or space that does not fit their decimal mark",
        "Save it with one decimal mark, and without thousands separators.",
    )
    INFINITE = ("has infinite or absurdly large values", "Correct them, or make them missing.")
    ENCODING = (
        "has text that is garbled, or in another encoding",
        "Save it as UTF-8, or for a text or SAS file set the site's key encoding.",
    )
    NO_DATE = ("has values that are not dates", "Write dates like 2020-01-31 or 31JAN2020.")
    DATE_ORDER = (
        "has dates whose day and month could be either way round",
        "Set the site's key date_order to dmy or mdy, whichever fits all of them.",
    )
    ZONE = ("has timestamps in an unknown time zone", "Save them in UTC, or with no zone.")
    TYPE = ("holds neither numbers nor text", "Store it as plain numbers or text.")

    def error(self, path: Path, column: str, detail: str, may_be_class: bool) -> DataError:
        problem, remedy = self.value
        if self is Flaw.TEXT and not may_be_class:
            remedy = "Make it numeric."
        return DataError(path, f'column "{column}" {problem}', remedy, detail)


@dataclass(frozen=True)
class Converted:
    """A converted column, or its flaw with the count of flawed rows and the first of them."""

    values: pa.Array
    flaw: Flaw | None = None
    count: int = 0
    first: int = 0
    written: pa.Array | None = None  # labels as the file spells them, if any was respelled


def flawed(flaw: Flaw, where: pa.Array, kind: pa.DataType) -> Converted:
    rows = np.flatnonzero(where.fill_null(False).to_numpy(zero_copy_only=False))
    return Converted(
        pa.nulls(len(where), kind), flaw if len(rows) else None, len(rows), int(rows[:1].sum())
    )


def is_text(kind: pa.DataType) -> bool:
    return str(kind).removeprefix("large_").removesuffix("_view") in ("string", "binary")


def _text(cells: pa.Array, missing: list[str]) -> pa.Array:
    try:
        text = cells.cast(pa.string())
        text.validate(full=True)
    except pa.ArrowInvalid:  # Parquet's text should be UTF-8, but nothing holds its writers to it
        coded = cells.cast(pa.binary()).dictionary_encode()
        decoded = [raw.decode(errors="replace") for raw in coded.dictionary.to_pylist()]
        text = pa.array(decoded, pa.string()).take(coded.indices)
    text = pc.utf8_trim_whitespace(text)
    absent = pc.is_in(text, pa.array(missing))
    return pc.if_else(absent, pa.scalar(None, pa.string()), text) if absent.true_count else text


def tidy_cells(cells: pa.Array) -> pa.Array:
    """Trim the cells of a file with no types, and mark those that are missing."""
    return _text(cells, _TEXT_MISSING)


def without_error_cells(cells: pa.Array) -> pa.Array:
    """Tidied cells, with a spreadsheet's errors made missing."""
    if not any(pc.starts_with(cells, start).true_count for start in ("#", "Err:")):
        return cells
    return without(cells, _ERROR_CELL)


def without(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.if_else(pc.match_substring_regex(cells, pattern), pa.scalar(None, pa.string()), cells)


def without_zone(column: pa.Array) -> Converted:
    """Timestamps as the clocks of their zone show them. Any other column is left as it is."""
    zone = getattr(column.type, "tz", None)
    if not zone:
        return Converted(column)
    import pandas as pd  # Arrow finds no zones on Windows, where pandas has those of tzdata

    times = column.cast(pa.timestamp(column.type.unit))
    seconds = times.cast(pa.timestamp("s"), safe=False).cast(pa.int64()).fill_null(0).to_numpy()
    utc = pd.DatetimeIndex(seconds.clip(-(2**33), 2**33).astype("datetime64[s]"))
    try:
        local = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    except (KeyError, ValueError, OSError):
        return flawed(Flaw.ZONE, column.is_valid(), times.type)
    return Converted(pc.add(times, pa.array((local - utc).to_numpy().astype("timedelta64[s]"))))


def plain(column: pa.Array) -> pa.Array:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def as_numbers(column: pa.Array, mark: Mark) -> Converted:
    """The column as numbers, null or NaN where missing. Integers keep their width, for memory."""
    column = plain(column)
    kind = column.type
    if pa.types.is_integer(kind):
        return Converted(column)
    if pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return Converted(column.cast(pa.int8()))
    if pa.types.is_temporal(kind):
        return flawed(Flaw.DATE, column.is_valid(), pa.float64())
    if pa.types.is_decimal(kind):
        column = column.cast(pa.string())  # by way of text, to round as every other reader does
    if is_text(column.type):
        parsed = parse_numbers(
            tidy_cells(column), Mark.POINT if pa.types.is_decimal(kind) else mark
        )
        if parsed.flaw:
            return parsed
        column = parsed.values
    elif not pa.types.is_floating(kind):
        return flawed(Flaw.TYPE, column.is_valid(), pa.float64())
    if column.type == pa.float16():
        column = column.cast(pa.float32())
    huge = np.abs(column.to_numpy(zero_copy_only=False)) > np.float64(MAX_MAGNITUDE)
    return flawed(Flaw.INFINITE, pa.array(huge), pa.float64()) if huge.any() else Converted(column)


def _ungrouped(text: pa.Array, mark: Mark) -> pa.Array:
    """Numbers less their thousands separators, where the mark leaves no doubt of those."""
    if not (signs := _SIGNS.get(mark)):
        return text
    is_grouped = pc.match_substring_regex(text, _IN_THOUSANDS.format_map(signs)).fill_null(False)
    bare = pc.replace_substring_regex(text.filter(is_grouped), signs["groups"], "")
    return pc.replace_with_mask(text, is_grouped, bare)


def parse_numbers(text: pa.Array, mark: Mark) -> Converted:
    """The numbers that tidied cells spell, with this decimal mark."""
    text = _ungrouped(text, mark)
    misplaced = Flaw.SEPARATOR if mark in (Mark.POINT, Mark.UNSURE) else Flaw.THOUSANDS
    if mark.may_be_comma:
        doubtful = pc.match_substring_regex(text, _DOUBTFUL[mark])
        if doubtful.true_count:
            return flawed(misplaced, doubtful, pa.float64())
        text = pc.replace_substring(text, ",", ".")
    try:
        return Converted(text.cast(pa.float64()))
    except pa.ArrowInvalid:
        pass
    for word, digit in (("true", "1"), ("false", "0")):
        text = pc.if_else(pc.equal(pc.utf8_lower(text), word), digit, text)
    text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
    wrong = pc.invert(pc.match_substring_regex(text, _NUMBER))
    if not wrong.true_count:
        return Converted(pc.utf8_ltrim(text, "+").cast(pa.float64()))
    first = text.filter(wrong)[:1]
    for flaw, pattern in ((Flaw.DATE, _DATE), (misplaced, _GROUPED)):
        if pc.match_substring_regex(first, pattern).true_count:
            return flawed(flaw, wrong, pa.float64())
    return flawed(Flaw.TEXT, wrong, pa.float64())


LABELS = pa.dictionary(pa.int32(), pa.string())


def _with_points(text: pa.Array, mark: Mark) -> pa.Array:
    return pc.replace_substring_regex(text, _COMMA_NUMBER, r"\1.\2") if mark.may_be_comma else text


def as_labels(column: pa.Array, mark: Mark, verbatim: bool = False) -> Converted:
    """Values in their one spelling, as a dictionary array. Ids stay `verbatim`: 07 is not 7."""
    local = without_zone(plain(column))
    column, kind = local.values, local.values.type
    if local.flaw:
        return replace(local, values=pa.nulls(len(column), LABELS))
    if pa.types.is_nested(kind):
        return flawed(Flaw.TYPE, column.is_valid(), LABELS)
    if pa.types.is_null(kind):
        return Converted(pa.nulls(len(column), LABELS))
    if pa.types.is_floating(kind):
        column = pc.if_else(pc.is_nan(column), pa.scalar(None, kind), column)
    coded = (_text(column, _SAS_MISSING) if is_text(kind) else column).dictionary_encode()
    labels = written = coded.dictionary.cast(pa.string())
    if pa.types.is_timestamp(kind):
        labels = pc.replace_substring_regex(labels, r"( 00:00:00)?(\.0+)?$", "")
    if is_text(kind):
        garbled = pc.match_substring_regex(labels, _GARBLED)
        if garbled.true_count:
            return flawed(Flaw.ENCODING, garbled.take(coded.indices), LABELS)
        if not verbatim:
            labels = _with_points(_ungrouped(labels, mark), mark)
    if not pa.types.is_integer(kind) and not (verbatim and is_text(kind)):
        labels = _respelled(labels)
    merged = labels.dictionary_encode()
    values = pa.DictionaryArray.from_arrays(merged.indices.take(coded.indices), merged.dictionary)
    if is_text(kind) and not labels.equals(written):
        return Converted(values, written=pa.DictionaryArray.from_arrays(coded.indices, written))
    return Converted(values)


def as_text(column: pa.Array, mark: Mark) -> pa.Array:
    """Values as they are written, but for the decimal mark and the encoding of accents."""
    coded = as_labels(column, mark, verbatim=True).values
    text = _with_points(coded.dictionary, mark)
    accented = pc.invert(pc.string_is_ascii(text))
    composed = [canonical(label) for label in text.filter(accented).to_pylist()]
    return pc.replace_with_mask(text, accented, pa.array(composed, pa.string())).take(coded.indices)


def spell_a_number_twice(written: pa.Array, mark: Mark) -> bool:
    """Whether two of these distinct texts, such as 042 and 0042, become one label."""
    numbers = written.filter(pc.match_substring_regex(written, r"^[-+.,0-9eE]+$"))
    return len(as_labels(numbers, mark).values.dictionary) < len(numbers)


def _respelled(labels: pa.Array) -> pa.Array:
    """Only what might change goes through Python, which matters for a million pair ids."""
    odd = pc.and_not(
        pc.match_substring_regex(labels, r"^[-+.0-9eE]+$|^(?i:true|false)$|[^ -~]"),
        pc.match_substring_regex(labels, r"^(0|-?[1-9][0-9]*)$"),
    )
    spelled = [canonical(label) for label in labels.filter(odd).to_pylist()]
    return pc.replace_with_mask(labels, odd, pa.array(spelled, pa.string()))

"""Some rows of a raw table, whose columns are read as what the data model says that they are."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.errors import DataError
from dra_core.maths.arrays import Floats, Mask
from dra_core.reading import dates
from dra_core.reading.source import Mark
from dra_core.reading.values import Converted, as_labels, as_numbers, is_text, plain
from dra_core.values.days import LAST_DAY, SAS_EPOCH, DateOrder
from dra_site.rows.columns import is_in
from dra_site.rows.person_index import may_be_rounded
from dra_site.rows.raw.models import Coded, Test

_ICD_OR_HCPCS = r"^[DP]X(09|10|11|C4|HC):"
# Hyphens show which part of an NDC lacks its zero, and a CPT code has five digits.
_ZEROS = {
    r"^(RXND:)(\d{4}-)": r"\10\2",
    r"^(RXND:\d{5}-)(\d{3}-)": r"\10\2",
    r"^(RXND:\d{5}-\d{4}-)(\d)$": r"\10\2",
    r"^(PXC4:)(\d{3})$": r"\100\2",
    r"^(PXC4:)(1\d{3})$": r"\10\2",
}
_SHORT_NDC = r"^RXND:(\d{7,10}|\d{7,11}\.0+|\d(\.\d+)?[eE]\+\d+)$"
_CUT_BY_A_SPREADSHEET = r"^\d([.,]\d+)?E\+(1[1-9]|[2-9]\d)$"
_WITH_EXPONENT = r"^\d(\.\d+)?[eE]\+\d\d$"  # R writes the id 100000 as 1e+05
_SECONDS_IN_A_DAY = 86_400


def _any(texts: pa.Array, pattern: str) -> bool:
    return bool(pc.match_substring_regex(texts, pattern).true_count)


def standard(codes: pa.Array) -> pa.Array:
    """Codes or patterns as Sentinel asks for them, which not every partner does."""
    bare = pc.utf8_upper(pc.replace_substring(codes, ".", ""))
    codes = pc.if_else(pc.match_substring_regex(codes, _ICD_OR_HCPCS), bare, codes)
    for short, whole in _ZEROS.items():
        codes = pc.replace_substring_regex(codes, short, whole)
    return pc.if_else(pc.starts_with(codes, "RXND:"), pc.replace_substring(codes, "-", ""), codes)


@dataclass(frozen=True)
class Cells:
    batch: pa.RecordBatch  # under the data model's own spellings
    path: Path
    date_order: DateOrder | None

    def __len__(self) -> int:
        return int(self.batch.num_rows)

    def only(self, rows: Mask) -> "Cells":
        return self if rows.all() else replace(self, batch=self.batch.filter(rows))

    def fault(self, column: str, problem: str, remedy: str) -> DataError:
        return DataError(self.path, f'column "{column}" {problem}', remedy)

    def _sound(self, column: str, converted: Converted) -> pa.Array:
        if converted.flaw:
            raise converted.flaw.error(self.path, column, "", may_be_class=False)
        return converted.values

    def _labels(self, column: str, verbatim: bool = False) -> pa.Array:
        return self._sound(column, as_labels(self.batch[column], Mark.POINT, verbatim))

    def ids(self, column: str) -> pa.Array:
        """As whole numbers, or as labels."""
        stored = plain(self.batch[column])
        if pa.types.is_integer(stored.type) and stored.type != pa.uint64():  # that may not fit
            return stored
        coded = self._labels(column, verbatim=True)
        if may_be_rounded(coded.dictionary if is_text(stored.type) else stored):
            problem = "has ids too long for the floating-point numbers that hold them"
            raise self.fault(column, problem, "Extract them again as text or as integers.")
        if _any(coded.dictionary, _CUT_BY_A_SPREADSHEET):
            problem = "has ids that a spreadsheet has cut short, as in 1.23457E+12"
            raise self.fault(column, problem, "Extract them again as text or as integers.")
        labels = pc.replace_substring_regex(coded.dictionary, r"^(-?[0-9]+)\.0+$", r"\1")
        is_float = pc.match_substring_regex(labels, _WITH_EXPONENT)
        in_full = as_labels(labels.filter(is_float), Mark.POINT).values.cast(pa.string())
        labels = pc.replace_with_mask(labels, is_float, in_full)
        return pa.DictionaryArray.from_arrays(coded.indices, labels)

    def numbers(self, column: str) -> Floats:
        found = self._sound(column, as_numbers(self.batch[column], Mark.COMMA))
        return np.asarray(found.to_numpy(zero_copy_only=False), dtype=np.float64)

    def days(self, column: str) -> Floats:
        """NaN where there is no date."""
        stored = self.batch[column]
        is_sas = self.path.suffix.lower() in (".sas7bdat", ".xpt")
        if is_sas and pa.types.is_floating(stored.type):
            found = _unformatted(stored)
        else:
            found = self._sound(column, dates.as_dates(stored, self.date_order))
        return np.asarray(found.cast(pa.int32()).to_numpy(zero_copy_only=False), dtype=np.float64)

    def is_ever_empty(self, column: str) -> bool:
        return bool(self._labels(column).null_count)

    def passes(self, test: Test) -> Mask:
        """A value of another form, such as Yes for Y, is refused, since it would count as no."""
        like = test.values[0]
        form = r"\d+" if like.isdigit() else f"[A-Z]{{{len(like)}}}"
        return is_in(self._in_capitals(test.column, form, like), test.values)

    def _in_capitals(self, column: str, form: str, like: str) -> pa.Array:
        coded = self._labels(column)
        labels = pc.utf8_upper(coded.dictionary)
        if pc.match_substring_regex(labels, f"^({form})$").false_count:
            problem = f"has values that are unlike the data model's {like}"
            raise self.fault(column, problem, "Recode them, or remove any repeated header.")
        return pa.DictionaryArray.from_arrays(coded.indices, labels)

    def codes(self, table: Coded) -> pa.Array:
        """As patterns spell them. It is missing where a row has none."""
        if table.code is None:
            return pa.DictionaryArray.from_arrays(np.zeros(len(self), np.int32), [table.kind])
        if table.code_type is None:
            concepts = self._labels(table.code)
            codes = pc.binary_join_element_wise(table.kind, concepts.dictionary, ":")
            unmapped = pa.array(is_in(concepts, ["0"]))
            return pa.DictionaryArray.from_arrays(
                pc.if_else(unmapped, None, concepts.indices), codes
            )
        if dates.is_number_type(self.batch[table.code].type):
            problem = "holds numbers, so its codes have lost any leading zeros"
            raise self.fault(table.code, problem, "Store it as text.")
        own = self._labels(table.code, verbatim=True)
        like = "ND" if table.supply else "10"
        types = self._in_capitals(table.code_type, r"\d|[0-9A-Z]{2}", like)
        if pc.and_(own.is_valid(), types.is_null()).true_count:
            problem, remedy = "is empty beside some codes", f"Give each its type, such as {like}."
            raise self.fault(table.code_type, problem, remedy)
        size = max(len(types.dictionary), 1)
        pairs = pc.add(
            pc.multiply(own.indices.cast(pa.int64()), size), types.indices
        ).dictionary_encode()
        of_code, of_type = np.divmod(pairs.dictionary.to_numpy(), size)
        type_names = pc.utf8_lpad(types.dictionary, 2, "0").take(of_type)
        codes = pc.binary_join_element_wise(
            table.kind, type_names, ":", own.dictionary.take(of_code), ""
        )
        codes = standard(codes)
        if _any(codes, _SHORT_NDC):  # a zero could belong in any of its three parts
            problem = "has NDCs that were once numbers, or have lost zeros"
            raise self.fault(table.code, problem, "Write each with 11 digits, or with its hyphens.")
        return pa.DictionaryArray.from_arrays(pairs.indices, codes)


def _unformatted(numbers: pa.Array) -> pa.Array:
    """A SAS file's dates that have no format. Numbers too large for days are digits or seconds."""
    if (pc.max(pc.abs(numbers)).as_py() or 0) <= LAST_DAY - SAS_EPOCH:
        return dates.sas_dates(numbers, 1)
    in_digits = dates.as_dates(numbers, None)
    return dates.sas_dates(numbers, _SECONDS_IN_A_DAY) if in_digits.flaw else in_digits.values

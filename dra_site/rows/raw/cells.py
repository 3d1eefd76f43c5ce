"""Some rows of a raw table, whose columns are read as what the data model says that they are."""

import re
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
from dra_core.values.days import DateOrder
from dra_site.rows.columns import is_in
from dra_site.rows.person_index import may_be_rounded
from dra_site.rows.raw.models import Coded, Test

_ICD = r"^[DP]X(09|10|11):"


def undotted(pattern: str) -> str:
    """Sentinel asks for ICD codes without their dots, but some partners keep them."""
    return pattern.replace(".", "") if re.match(_ICD, pattern) else pattern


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
        if pa.types.is_integer(stored.type):
            return stored
        coded = self._labels(column, verbatim=True)
        if may_be_rounded(coded.dictionary if is_text(stored.type) else stored):
            problem = "has ids too long for the floating-point numbers that hold them"
            raise self.fault(column, problem, "Extract them again as text or as integers.")
        labels = pc.replace_substring_regex(coded.dictionary, r"^(-?[0-9]+)\.0+$", r"\1")
        return pa.DictionaryArray.from_arrays(coded.indices, labels)

    def numbers(self, column: str) -> Floats:
        found = self._sound(column, as_numbers(self.batch[column], Mark.COMMA))
        return np.asarray(found.to_numpy(zero_copy_only=False), dtype=np.float64)

    def days(self, column: str) -> Floats:
        """NaN where there is no date."""
        stored = self.batch[column]
        if self.path.suffix.lower() in (".sas7bdat", ".xpt") and pa.types.is_floating(stored.type):
            found = dates.sas_dates(stored, 1)  # a date that has lost its format
        else:
            found = self._sound(column, dates.as_dates(stored, self.date_order))
        return np.asarray(found.cast(pa.int32()).to_numpy(zero_copy_only=False), dtype=np.float64)

    def passes(self, test: Test) -> Mask:
        return is_in(self._labels(test.column), test.values)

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
        own, types = self._labels(table.code, verbatim=True), self._labels(table.code_type)
        size = max(len(types.dictionary), 1)
        pairs = pc.add(
            pc.multiply(own.indices.cast(pa.int64()), size), types.indices
        ).dictionary_encode()
        of_code, of_type = np.divmod(pairs.dictionary.to_numpy(), size)
        type_names = pc.utf8_lpad(pc.utf8_upper(types.dictionary), 2, "0").take(of_type)
        codes = pc.binary_join_element_wise(
            table.kind, type_names, ":", own.dictionary.take(of_code), ""
        )
        is_icd = pc.match_substring_regex(codes, _ICD)
        codes = pc.if_else(is_icd, pc.replace_substring(codes, ".", ""), codes)
        return pa.DictionaryArray.from_arrays(pairs.indices, codes)

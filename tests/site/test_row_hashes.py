"""Ties in a match are drawn from the rows, however the file stores them."""

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal

from dra_core.reading.delimited import DelimitedSource
from dra_core.reading.parquet import ParquetSource
from dra_core.reading.source import Reading
from dra_site.rows.lots import row_hashes


def test_a_wide_parquet_file_hashes_as_its_csv_does(tmp_path):
    # Parquet is hashed a few columns at a time. Each row differs from the rest in its own column.
    rows = pd.DataFrame(np.eye(70, dtype=int)).add_prefix("c")
    rows.to_csv(tmp_path / "d.csv", index=False)
    rows.to_parquet(tmp_path / "d.parquet", index=False)
    reading = Reading(["c0"], of_people=True)
    hashes = row_hashes(ParquetSource(tmp_path / "d.parquet", reading))
    assert_array_equal(hashes, row_hashes(DelimitedSource(tmp_path / "d.csv", reading)))
    assert len(set(hashes) - {0}) == len(rows)

"""Write simulated claims: python simulate_claims.py FOLDER ROWS FLAGS SITES OUTCOMES STORAGE.

STORAGE is the flags' type in a Parquet file (int8, bool, int64 or double), or csv.
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

DAYS = 1825
ROWS_AT_ONCE = 200_000
DIAGNOSES = np.array([f"D{at:02}" for at in range(25)])


def some_rows(
    rng: np.random.Generator, rows: int, flags: int, outcomes: int, tilt: float, kind: str
) -> pa.Table:
    """Flags are held by 0.1% to 5%, and more often by the frail. Many rows share a score."""
    age, female = rng.integers(40, 90, rows), rng.random(rows) < 0.55
    frailty = rng.gamma(2, 0.5, rows)
    chances = frailty / frailty.sum()
    so_far, burden = np.cumsum(chances), np.zeros(rows)
    columns = {"age": (age - 65) / 10, "female": pa.array(female).cast(kind)}
    for at, share in enumerate(np.geomspace(0.001, 0.05, flags)):
        flag = np.zeros(rows, dtype=bool)
        flag[np.searchsorted(so_far[:-1], np.sort(rng.random(round(share * rows))))] = True
        burden[flag] += (0.1 + np.sin(at)) * 6 / np.sqrt(flags)
        columns[f"x{at}"] = pa.array(flag).cast(kind)
    burden += 0.2 * columns["age"] - 0.1 * female - burden.mean()
    treated = rng.logistic(size=rows) < burden - 1 + 0.2 * tilt
    columns["treated"] = pa.array(treated).cast(kind)
    end = np.minimum(rng.exponential(0.4 * DAYS, rows), DAYS)
    for at in range(outcomes):
        predictor = 0.5 * burden + 0.3 * np.cos(at) * treated + 0.1 * tilt
        onset = rng.exponential((8 + 4 * (at % 20)) * DAYS * np.exp(-predictor))
        columns[f"days{at}"] = np.ceil(np.minimum(onset, end)).astype(np.int32)
        columns[f"event{at}"] = pa.array(onset <= end).cast(kind)
    # Each diagnosis is half as common as the one before, so the last are rare at any size.
    columns["diagnosis"] = DIAGNOSES[np.minimum(rng.geometric(0.5, rows), len(DIAGNOSES)) - 1]
    return pa.table(columns)


def simulate(folder: Path, rows: int, flags: int, sites: int, outcomes: int, storage: str) -> None:
    kind, each = "int8" if storage == "csv" else storage, rows // sites
    writer_of = pyarrow.csv.CSVWriter if storage == "csv" else pq.ParquetWriter
    for site, tilt in enumerate(np.linspace(-1, 1, sites), 1):
        path = folder / f"data{site}" / f"cohort.{'csv' if storage == 'csv' else 'parquet'}"
        path.parent.mkdir(parents=True)
        schema = some_rows(np.random.default_rng(0), 1, flags, outcomes, tilt, kind).schema
        with writer_of(path, schema) as writer:
            for start in range(0, each, ROWS_AT_ONCE):
                rng, size = np.random.default_rng([site, start]), min(ROWS_AT_ONCE, each - start)
                writer.write_table(some_rows(rng, size, flags, outcomes, tilt, kind))


if __name__ == "__main__":
    simulate(Path(sys.argv[1]), *map(int, sys.argv[2:6]), sys.argv[6])

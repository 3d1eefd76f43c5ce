"""Write a simulated cohort: python simulate.py FOLDER ROWS COVARIATES SITES."""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

DAYS = 3650
ROWS_AT_ONCE = 500_000


def some_rows(rng: np.random.Generator, start: int, rows: int, width: int, tilt: float) -> pa.Table:
    """Half the covariates are flags. `tilt` moves a site's covariates and its baseline hazard."""
    columns = {
        f"x{at}": rng.normal(0.2 * tilt, 1, rows)
        if at % 2
        else (rng.random(rows) < 0.3 + 0.05 * tilt).astype(np.float64)
        for at in range(width)
    }
    effects = np.linspace(-1, 1, width) / np.sqrt(width)
    predictor = sum(effect * x for effect, x in zip(effects, columns.values(), strict=True))
    onset = rng.exponential(1.5 * DAYS * np.exp(-predictor - 0.1 * tilt))
    end = np.minimum(rng.uniform(0, 1.25 * DAYS, rows), DAYS)
    outcome = {"days": np.ceil(np.minimum(onset, end)), "event": (onset <= end).astype(np.int64)}
    # Of those with no event, a third have a competing one.
    outcome["status"] = np.where(onset <= end, 1, 2 * (np.arange(rows) % 3 == 0))
    return pa.table(columns | outcome | {"pair": (start + np.arange(rows)) // 2})


def simulate(folder: Path, rows: int, width: int, sites: int) -> None:
    rng, each = np.random.default_rng(2026), rows // sites // 2 * 2
    for site, tilt in enumerate(np.linspace(-1, 1, sites), 1):
        path = folder / f"data{site}" / "cohort.parquet"
        path.parent.mkdir(parents=True)
        count = each if site < sites else rows - each * (sites - 1)
        with pq.ParquetWriter(path, some_rows(rng, 0, 1, width, tilt).schema) as writer:
            for start in range(0, count, ROWS_AT_ONCE):
                size = min(ROWS_AT_ONCE, count - start)
                writer.write_table(some_rows(rng, start, size, width, tilt))


if __name__ == "__main__":
    simulate(Path(sys.argv[1]), *map(int, sys.argv[2:]))

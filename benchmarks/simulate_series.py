"""simulate_series.py FOLDER CASES DAYS [split]: three sites' OMOP tables of cases.

For R, `split.csv` has the same cases' days, counted one by one into windows, bands and months.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from dra_center.commands.simulated_tables import Lives

SITES, END, SUPPLY, BANDS, BLOCK = 3, 19_000, 90, (60, 70, 80), 2000
folder, cases, days = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
random = np.random.default_rng(0)
ids, start = np.arange(cases), END - days + 1
birth = END - random.integers(55 * 365, 90 * 365, cases)
# Two episodes, far enough apart that their windows never meet.
fills = start + random.integers(40, days // 2 - 130, (2, cases)) + [[0], [days // 2]]
is_drug_borne = random.random(cases) < 0.1
event = np.where(
    is_drug_borne,
    fills[0] + random.integers(SUPPLY, size=cases),
    start + random.integers(days, size=cases),
)


def split(own: np.ndarray) -> pd.DataFrame:
    day = np.arange(start, END + 1, dtype=np.int32)
    since = day - fills[:, own, None].astype(np.int32)
    window = ((since >= 0) & (since < SUPPLY)).any(0) + 2 * ((since >= -30) & (since < 0)).any(0)
    band = np.searchsorted(BANDS, (day - birth[own, None]) / 365.25, side="right")
    month = day.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12
    shape = len(own), 3, len(BANDS) + 1, 12
    cell = np.ravel_multi_index((np.arange(len(own))[:, None], window, band, month), shape)
    sizes = np.bincount(cell.ravel())
    rows = np.flatnonzero(sizes)
    case, *terms = np.unravel_index(rows, shape)
    has_event = np.isin(rows, cell[np.arange(len(own)), event[own] - start])
    columns = dict(zip(("window", "band", "month"), terms, strict=True))
    return pd.DataFrame({"id": own[case], **columns, "days": sizes[rows], "event": has_event * 1})


for site in range(SITES):
    own = ids[site::SITES]
    twice = np.tile(own, 2)
    lives = Lives(
        people={"id": own, "birth": birth[own], "male": own % 2},
        spans={"id": own, "start": 0 * own + start, "end": 0 * own + END},
        fills={
            "id": twice,
            "code": 0 * twice + 1101,
            "day": fills[:, own].ravel(),
            "supply": 0 * twice + SUPPLY,
        },
        visits={"id": own, "code": 0 * own + 2101, "day": event[own]},
        deaths={"id": own[:0], "day": own[:0]},
    )
    (data := folder / f"data{site + 1}").mkdir(parents=True)
    for name, table in lives.tables("omop").items():
        pq.write_table(table, data / f"{name}.parquet")
if sys.argv[4:] == ["split"]:
    pd.concat(map(split, np.array_split(ids, cases // BLOCK))).to_csv(
        folder / "split.csv", index=False
    )

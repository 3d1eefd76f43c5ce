"""A peer on the pooled rows: python peers.py lifelines|schedule|csv FOLDER [STRATA...]."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

XCONV = 1e-4


def pooled(folder: Path) -> pd.DataFrame:
    files = sorted(folder.glob("data*/cohort.parquet"))
    parts = (pd.read_parquet(file).assign(dp_cd=at) for at, file in enumerate(files, 1))
    return pd.concat(parts, ignore_index=True)


def covariates(rows: pd.DataFrame) -> list[str]:
    return [name for name in rows if name.startswith("x")]


def by_lifelines(rows: pd.DataFrame, strata: list[str]) -> list[float]:
    from lifelines import CoxPHFitter

    rows = rows[[*covariates(rows), "days", "event", *strata]]
    return list(CoxPHFitter().fit(rows, "days", "event", strata=strata or None).params_)


def newton_step(groups: list[pd.DataFrame], beta: np.ndarray) -> np.ndarray:
    """With Breslow's likelihood, which serves to count the steps."""
    gradient, information = 0, 0
    for rows in groups:
        X, event = rows[covariates(rows)].to_numpy(), rows["event"].to_numpy()
        risk, day = np.exp(X @ beta), np.unique(rows["days"], return_inverse=True)[1]
        sums = np.array([np.bincount(day, risk * x) for x in (1, *X.T)])
        sums, events = sums[:, ::-1].cumsum(axis=1)[:, ::-1], np.bincount(day, event)
        expected, means = risk * np.cumsum(events / sums[0])[day], sums[1:] / sums[0]
        gradient += (event - expected) @ X
        information += (X.T * expected) @ X - (means * events) @ means.T
    return np.linalg.solve(information, gradient)


def papers_schedule(rows: pd.DataFrame, strata: list[str]) -> dict[str, int]:
    """Newton from 0 until XCONV holds, and a last round for the covariance and the residuals.

    Case (b) first takes a round for the event times. Its replies then hold, for each time, S0, S1
    and half of S2, and Efron's Q0, Q1 and Q2 alike. The bytes are those numbers, uncompressed.
    """
    groups = [own for _, own in rows.groupby(strata)] if strata else [rows]
    beta, steps, done = np.zeros(len(covariates(rows))), 0, False
    while not done:
        step = newton_step(groups, beta)
        done = np.abs(step / np.where(np.abs(beta) < 0.01, 1, beta)).max() < XCONV
        beta, steps = beta + step, steps + 1
    numbers = 1 + len(beta) + len(beta) * (len(beta) + 1) // 2
    times = rows["days"][rows["event"] == 1].nunique()
    size = 8 * numbers * (1 if strata else 2 * times)
    return {"rounds": steps + 1 + (not strata), "bytes": size, "times": times}


def as_csv(rows: pd.DataFrame, path: list[str]) -> None:
    import pyarrow as pa
    import pyarrow.csv

    pyarrow.csv.write_csv(pa.Table.from_pandas(rows), *path)


if __name__ == "__main__":
    peer = {"lifelines": by_lifelines, "schedule": papers_schedule, "csv": as_csv}[sys.argv[1]]
    print(json.dumps(peer(pooled(Path(sys.argv[2])), sys.argv[3:])))

"""scikit-learn and lifelines on simulated claims: python claims_peers.py study|score FOLDER."""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score


def sparse_covariates(rows: pa.Table) -> scipy.sparse.csr_matrix:
    names = ["age", "female", *(name for name in rows.column_names if name.startswith("x"))]
    places, values = [], []
    for name in names:
        column = rows[name].to_numpy()
        places.append(np.flatnonzero(column != 0))
        values.append(column[places[-1]].astype(np.float64))
    starts = np.cumsum([0, *map(len, places)])
    parts = (np.concatenate(values), np.concatenate(places), starts)
    return scipy.sparse.csc_matrix(parts, shape=(len(rows), len(names))).tocsr()


def scores(covariates: scipy.sparse.csr_matrix, treated: np.ndarray) -> np.ndarray:
    """C is 1 / ridge. The default tolerance would leave the estimates short of agreeing."""
    model = LogisticRegression(C=1, tol=1e-6, max_iter=1000).fit(covariates, treated)
    return model.predict_proba(covariates)[:, 1]


def score(folder: Path) -> dict[str, float]:
    rows = pq.read_table(folder / "data1" / "cohort.parquet")
    covariates, treated = sparse_covariates(rows), rows["treated"].to_numpy()
    began = time.perf_counter()
    found = scores(covariates, treated)
    return {"fitting": time.perf_counter() - began, "c": roc_auc_score(treated, found)}


def study(folder: Path) -> list[float]:
    """Without robust errors, which take lifelines a time that grows as the rows' square."""
    import pandas as pd
    from lifelines import CoxPHFitter

    parts = []
    for site, file in enumerate(sorted(folder.glob("data*/cohort.parquet"))):
        rows = pq.read_table(file)
        treated = rows["treated"].to_numpy()
        overlap = np.abs(treated - scores(sparse_covariates(rows), treated))
        outcomes = [name for name in rows.column_names if name.startswith(("days", "event"))]
        parts.append(rows.select(outcomes).to_pandas().assign(z=treated, w=overlap, site=site))
    pooled, estimates = pd.concat(parts, ignore_index=True), []
    warnings.simplefilter("ignore")
    for days, event in zip(outcomes[::2], outcomes[1::2], strict=True):
        own = pooled[[days, event, "z", "w", "site"]]
        fit = CoxPHFitter().fit(own, days, event, weights_col="w", strata=["site"])
        estimates.append(fit.params_["z"])
    return estimates


if __name__ == "__main__":
    print(json.dumps({"study": study, "score": score}[sys.argv[1]](Path(sys.argv[2]))))

"""Rows from which a request must build its own columns, and the same columns built by pandas."""

from pathlib import Path

import pandas as pd

from support.network import NO_GUARDS

REFERENCE = Path(__file__).parents[1] / "reference"
DATES = ["index_dt", "end_dt", "death_dt"]
RAW = pd.read_csv(REFERENCE / "cohort_rows.csv", parse_dates=DATES)
DERIVE = {
    "treated": 'drug = "A"',
    "died": "not missing(death_dt)",
    "fu": "min(end_dt, death_dt) - index_dt",
}
BUILT = RAW.assign(
    treated=(RAW["drug"] == "A").astype(int),
    died=RAW["death_dt"].notna().astype(int),
    fu=(RAW[["end_dt", "death_dt"]].min(axis=1) - RAW["index_dt"]).dt.days,
)
COX = {
    "regr_type_cd": "cox",
    "dependent_vars": "fu",
    "censoring_var": "died",
    "independent_vars": "treated",
    "strata_vars": "dp_cd",
    "xconv": 1e-10,
}
OPTED_IN = {"allow_expressions": True}
OPEN = NO_GUARDS | OPTED_IN

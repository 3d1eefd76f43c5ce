"""Runs whose descriptive tables R has answered. `python -m reference.make_tables` saves them."""

import functools
import json

import numpy as np

from support.cohorts import PROJECT, mixed

TABLE_ANSWERS = PROJECT / "tests/reference/table_answers.json"
TIMES = [7, 20]


@functools.cache
def table_rows():
    rows, rng = mixed(), np.random.RandomState(5)
    return rows.assign(
        status=rows["event"] * (1 + (rng.rand(len(rows)) < 0.3)),
        lab=np.where(rng.rand(len(rows)) < 0.1, np.nan, 1e6 + rng.randn(len(rows))),
        # R wants one row at a time for each id in a curve with competing events.
        person=np.arange(len(rows)),
    )


_CURVES = {
    "regr_type_cd": "cox",
    "dependent_vars": "time",
    "censoring_var": "status",
    "censoring_lev": "0 2",
    "independent_vars": "treated",
    "exposure_var": "treated",
    "strata_vars": "dp_cd",
    "km_var": "treated",
    "risk_times": TIMES,
}
_GRID = _CURVES | {"km_unit": 1}  # the times are whole, so this grid loses nothing
_COMPETING = {"censoring_lev": "0", "competing_lev": "2"}
TABLE_CASES = {
    "plain": _GRID | {"one_round": True, "time_per_year": 12},
    "repeated": _GRID | {"one_round": True, "Freq": "n"},
    "weighted": _GRID | {"one_round": True, "Weight": "w", "describe_vars": "lab region age"},
    "late": _GRID | {"one_round": True, "entry_var": "start"},
    "late_weighted": _GRID | {"entry_var": "start", "Weight": "w"},
    "clusters": _GRID | {"id_var": "patient", "Weight": "w"},
    "competing": _GRID | _COMPETING | {"one_round": True, "Weight": "w"},
    "competing_late": _GRID | _COMPETING | {"entry_var": "start"},
    "exact": _CURVES,
    "exact_competing": _CURVES | _COMPETING | {"Weight": "w"},
    "exact_clusters": _CURVES | {"id_var": "patient"},
}


@functools.cache
def table_answers():
    return json.loads(TABLE_ANSWERS.read_text())

"""Scores from the lasso, and rows that are not one person each."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from known_truth.readings import Case, Reading, Rule
from known_truth.request import COX, RECORDS, SCORE, ask, coefficient

LASSO = SCORE | {"independent_vars": "age", "force_vars": "age"}
ON_CODES = LASSO | RECORDS | {"code_covariates": 365}
WEIGHTED = COX | {"ps_runid": "ps", "ps_weight": "overlap"}


def confounded(index: np.ndarray, random: np.random.Generator) -> pd.DataFrame:
    """People whose index sways both treatment and outcome. The drug does nothing."""
    count = len(index)
    day = np.ceil(random.exponential(2000 / np.exp(index)))
    rows = pd.DataFrame({"id": np.arange(count), "t": day.clip(max=360), "s": (day <= 360) * 1})
    rows["x"] = random.binomial(1, expit(index))
    return rows.assign(age=random.integers(40, 81, count), sex=random.integers(0, 2, count))


def coded(
    count: int, pulls: list[float], random: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A cohort and its records. A fifth of the people have each code, which adds to their index."""
    has = random.random((count, len(pulls))) < 0.2
    who, which = np.nonzero(has)
    records = pd.DataFrame({"id": who, "code": [f"D{code}" for code in which], "day": -30})
    return confounded((has - 0.2) @ pulls, random), records


def lasso_on_codes(random: np.random.Generator) -> Iterator[Reading]:
    rows, records = coded(3000, [0.6] * 5 + [0] * 45, random)
    found = ask([rows], [ON_CODES | {"lasso": "cv"}, WEIGHTED], records=[records])
    yield coefficient("Hazard ratio: lasso", "effect", 0, found.row("effect"))


def lasso_on_a_measurement(
    origin: float, stray: float, random: np.random.Generator
) -> Iterator[Reading]:
    """The confounder lies far from 0, or one person's value of it was mistyped."""
    level = random.integers(0, 8, 3000)
    rows = confounded(0.25 * (level - 3.5), random).assign(measure=origin + level)
    # The stray value is on the side of the person's own group, so the plain fit is unmoved by it.
    rows.loc[rows["x"].idxmax(), "measure"] += stray
    score = LASSO | {"independent_vars": "age measure", "lasso": 0.001}
    yield coefficient(
        "Hazard ratio: lasso", "effect", 0, ask([rows], [score, WEIGHTED]).row("effect")
    )


def sequential_trials(random: np.random.Generator) -> Iterator[Reading]:
    """Each person enters four times, ten days apart, and only `person_var` says so."""
    count, start = 1500, pd.Timestamp("2020-01-01")
    people = pd.DataFrame({"id": np.arange(count), "x": random.integers(0, 2, count), "t": 360})
    day = np.ceil(random.exponential(2000, count)).clip(max=1000)
    records = people[["id"]].assign(code="OUTCOME", day=start + pd.to_timedelta(day, "D"))
    rows = pd.concat(people.assign(began=start + pd.Timedelta(days=10 * k)) for k in range(4))
    run = {key: value for key, value in COX.items() if key != "censoring_var"}
    run |= RECORDS | {"index_var": "began", "outcome_codes": "OUTCOME"}
    row = ask([rows], [run], records=[records]).row("effect")
    yield coefficient("Hazard ratio: crude or adjusted", "effect", 0, row)


def counted_rows(random: np.random.Generator) -> Iterator[Reading]:
    """People who are alike share a row, with a Freq."""
    people = confounded(np.zeros(3000), random)
    rows = people.groupby(["x", "sex", "t", "s"]).size().reset_index(name="count")
    found = ask([rows], [COX | {"Freq": "count"}])
    yield coefficient("Hazard ratio: crude or adjusted", "effect", 0, found.row("effect"))
    read = found.row("attrition")["N"]
    holds = None if np.isnan(read) else read == len(people)
    yield Rule("E-values and counts", "attrition counts people", holds, f"{read} for {len(people)}")


CASES = [
    Case("lasso/codes", 60, lasso_on_codes),
    Case("lasso/calendar_year", 40, partial(lasso_on_a_measurement, 2012, 0)),
    Case("lasso/stray_value", 40, partial(lasso_on_a_measurement, 0, 9999)),
    Case("rows/sequential_trials", 100, sequential_trials),
    Case("rows/freq", 40, counted_rows),
]

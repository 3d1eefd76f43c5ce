"""Running one request, and looking things up in its results."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dra_center.api import RunResult, rehearse
from known_truth.readings import Estimate, Rule

# The first stands in for the sites' approval, and the second only saves time.
POLICY = {"allow_expressions": True, "row_files": False}
SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "x"}
SCORE |= {"independent_vars": "age diabetes", "by_site": True, "one_round": True}
COX = {"RunID": "main", "regr_type_cd": "cox", "dependent_vars": "t", "censoring_var": "s"}
COX |= {"independent_vars": "x", "exposure_var": "x", "strata_vars": "dp_cd", "one_round": True}
RECORDS = {"records_in": "records", "person_var": "id", "code_var": "code", "day_var": "day"}
GROUP_NAMES = ("untreated", "treated")


class Row(dict):
    """A row of a table. Whatever dra did not give is NaN."""

    def __missing__(self, column: str) -> float:
        return math.nan


class Results:
    """Each run's tables. `row` reads the last run's, unless it is told another."""

    def __init__(self, runs: dict[str, RunResult]) -> None:
        self.runs = runs

    def row(self, table: str, run: str = "main", **where: object) -> Row:
        """The first row that has these values, of which None stands for a blank."""
        rows = self.runs[run][table].to_dict("records") if table in self.runs[run] else []
        for row in rows:
            filled = {column: value for column, value in row.items() if not pd.isna(value)}
            if all(filled.get(column) == value for column, value in where.items()):
                return Row(filled)
        return Row()

    def verdict(self, check: str) -> str:
        return self.row("diagnostics", Check=check).get("Verdict", "not judged")

    def is_whole(self, people: float) -> bool:
        """Whether a description of so many people has every site. If not, it counts as declined."""
        attrition = self.runs["main"].get("attrition")
        return attrition is not None and people > 0.95 * attrition["N"].iloc[-1]


def ask(
    sites: Sequence[pd.DataFrame],
    runs: Sequence[dict],
    masked: bool = False,
    records: Sequence[pd.DataFrame] | None = None,
    **policy: object,
) -> Results:
    """A whole request, in a rehearsal of its own, under the default guards."""
    masks = {"secure_sums": True, "site_results": True} if masked else {}
    runs = [masks | run for run in runs]
    return Results(rehearse(sites, runs, policy=POLICY | policy, records=records))


def coefficient(kind: str, name: str, truth: float, row: Row) -> Estimate:
    """A row's Estimate, with the limits of its ratio, or else its own, or else from its error."""
    value = row["Estimate"]
    limits = value + np.array([-1.96, 1.96]) * row["StdErr"]
    if "LowerCL" in row:
        limits = row["LowerCL"], row["UpperCL"]
    if "HKLowerCL" in row:  # the report prints these
        limits = row["HKLowerCL"], row["HKUpperCL"]
    for ratio in ("HR", "OR", "RR"):
        if f"{ratio}LowerCL" in row:
            with np.errstate(divide="ignore"):
                limits = np.log([row[f"{ratio}LowerCL"], row[f"{ratio}UpperCL"]])
    return Estimate(kind, name, truth, value, *limits)


def e_value(found: Results, family: str, share: float) -> Rule:
    """VanderWeele and Ding's rule, where this share of the people have the event."""
    given = found.row("sensitivity")["EValue"]
    ratio = math.exp(abs(found.row("effect")["Estimate"]))
    if share > 0.15 and family == "logistic":
        ratio = math.sqrt(ratio)
    elif share > 0.15 and family == "cox":
        ratio = (1 - 0.5 ** math.sqrt(ratio)) / (1 - 0.5 ** math.sqrt(1 / ratio))
    right = ratio + math.sqrt(ratio * (ratio - 1))
    holds = None if math.isnan(given) else math.isclose(given, right, rel_tol=1e-6)
    return Rule("E-values and counts", "E-value", holds, f"{given:.3f} for {right:.3f}")

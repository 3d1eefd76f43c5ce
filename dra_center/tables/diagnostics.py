"""The `diagnostics` table: a run against the checks that a reviewer would make.

Each part measures its own. A check that lacks a site or a variable can fail, but it cannot pass.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from dra_center.findings.part import Measured
from dra_center.tables import frames
from dra_core.parts.overlap import MOST_IMBALANCE
from dra_core.plan import Plan
from dra_core.plan.names import is_among
from dra_core.text import listing

PASS, FAIL, NOT_JUDGED = "pass", "fail", "not judged"
LEAST_EFFECTIVE_SHARE = 0.25
_OF_GROUPS = {
    "balance": MOST_IMBALANCE,
    "overlap": 0.5,
    "equipoise": 0.2,
    "effective_size": LEAST_EFFECTIVE_SHARE,
    "proportional_hazards": 0.05,
    "heterogeneity": 0.05,
    "power": 10.0,
    "systematic_error": 0.25,
}
# Those of OHDSI's SelfControlledCaseSeries.
OF_A_SERIES = {"pre_exposure": 1.25, "observation_end": 2, "time_trend": 1.1, "common_outcome": 0.1}
THRESHOLDS = _OF_GROUPS | OF_A_SERIES
_OF_ANY = ("heterogeneity", "systematic_error")
_OF_THE_RESULT = ("proportional_hazards", "heterogeneity", *list(OF_A_SERIES)[:3])
_ROUNDING = 1e-12
_MOST_NAMES = 5


def meets(check: str, value: float) -> bool:
    threshold = THRESHOLDS[check]
    if check in ("power", "systematic_error"):
        return value < threshold
    is_most = check == "balance" or check in OF_A_SERIES
    return value <= threshold + _ROUNDING if is_most else value >= threshold - _ROUNDING


def moves_the_means(plan: Plan) -> bool:
    """Whether the design is meant to make the groups alike. Adjustment and trimming are not."""
    return plan.design.weighs_rows or plan.design.is_conditional


def lack_of(names: Iterable[str], noun: str = "") -> list[str]:
    listed = listing(dict.fromkeys(names), _MOST_NAMES)
    return [f"It lacks {noun}{listed}."] if listed else []


def _verdict(check: str, measured: Measured) -> str:
    if measured.value is not None and not meets(check, measured.value):
        return FAIL
    return NOT_JUDGED if measured.doubts or measured.value is None else PASS


def checks_of(plan: Plan) -> list[str]:
    checks = (*OF_A_SERIES, *_OF_ANY) if plan.rows.are_split else _OF_GROUPS
    return [c for c in checks if c != "systematic_error" or plan.study.negative_controls]


def diagnostics(plan: Plan, measured: Mapping[str, Measured]) -> pa.Table:
    checks, known = checks_of(plan), dict(measured)
    if not moves_the_means(plan):
        known["balance"] = Measured()
    if plan.blind:
        known |= dict.fromkeys(_OF_THE_RESULT, Measured(None, ["The request is blind."]))
    found = {check: known.get(check, Measured()) for check in checks}
    return frames.table(
        ("Check", checks),
        ("Value", pa.array([each.value for each in found.values()], pa.float64())),
        ("Threshold", [float(THRESHOLDS[check]) for check in checks]),
        ("Verdict", [_verdict(check, each) for check, each in found.items()]),
        ("Note", [" ".join(each.doubts) for each in found.values()]),
    )


def of_exposure(plan: Plan, table: pa.Table, column: str) -> list[Any]:
    """A column of a table of terms, in the exposure's rows."""
    return [
        row[column] for row in table.to_pylist() if is_among(row["Parameter"], [plan.treatment])
    ]


def heterogeneity_check(
    plan: Plan, tables: Mapping[str, pa.Table], sites: Iterable[str]
) -> Measured:
    """`sites` are those that have rows."""
    if "site_het" not in tables:
        return Measured(None, ["The sites' estimates were held back."] * plan.site_results)
    present = set(map(str, of_exposure(plan, tables["site_est"], "dp_cd")))
    p = next(iter(of_exposure(plan, tables["site_het"], "ProbChiSq")), None)
    return Measured(p, lack_of((site for site in sites if site not in present), "site "))

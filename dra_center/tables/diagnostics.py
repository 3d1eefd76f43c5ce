"""The `diagnostics` table: a run against the checks that a reviewer would make.

A check that lacks a site or a variable can fail, but it cannot pass.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np
import pyarrow as pa

from dra_center.findings.part import Measured
from dra_core.maths.arrays import Floats
from dra_core.plan import Family, Plan
from dra_core.records.study import SCORE_BINS
from dra_core.text import listing

PASS, FAIL, NOT_JUDGED = "pass", "fail", "not judged"
MOST_IMBALANCE, LEAST_EFFECTIVE_SHARE = 0.1, 0.25
THRESHOLDS = {
    "balance": MOST_IMBALANCE,
    "overlap": 0.5,
    "equipoise": 0.2,
    "effective_size": LEAST_EFFECTIVE_SHARE,
    "proportional_hazards": 0.05,
    "heterogeneity": 0.05,
    "power": 10.0,
    "systematic_error": 0.25,
}
# The result tables that the checks read.
SOURCES = (
    *("nobs", "table1", "balance", "site_balance", "subgroups", "ps_dist", "weight_sum"),
    *("rates", "group_counts", "resid_sum", "ph_test", "site_est", "site_het"),
)
_OF_THE_RESULT = ("proportional_hazards", "heterogeneity")
_GROUPS = ("treated", "untreated")
_ROUNDING = 1e-12
_MOST_NAMES = 5

Row = dict[str, Any]


def meets(check: str, value: float) -> bool:
    threshold = THRESHOLDS[check]
    if check in ("power", "systematic_error"):
        return value < threshold
    return value <= threshold + _ROUNDING if check == "balance" else value >= threshold - _ROUNDING


def _row(check: str, measured: Measured) -> Row:
    value, doubts = measured
    verdict = NOT_JUDGED if doubts or value is None else PASS
    return {
        "Check": check,
        "Value": value,
        "Threshold": THRESHOLDS[check],
        "Verdict": verdict if value is None or meets(check, value) else FAIL,
        "Note": " ".join(doubts),
    }


def moves_the_means(plan: Plan) -> bool:
    """Whether the design is meant to make the groups alike. Adjustment and trimming are not."""
    return plan.design.weighs_rows or plan.design.is_conditional


def score_histograms(bins: Iterable[Row], stage: str, column: str) -> dict[str, dict[str, Floats]]:
    """`ps_dist` by site and group. Sites merge bins, so each is spread over the finest grid."""
    sites: dict[str, dict[str, Floats]] = {}
    for row in bins:
        if row["Stage"] == stage and row["N"]:
            own = sites.setdefault(str(row["dp_cd"]), {g: np.zeros(SCORE_BINS) for g in _GROUPS})
            low = min(round(row["Low"] * SCORE_BINS), SCORE_BINS - 1)
            high = max(round(row["High"] * SCORE_BINS), low + 1)
            own[row["Group"]][low:high] += row[column] / (high - low)
    return sites


def _lacking(names: Iterable[str], noun: str = "") -> list[str]:
    listed = listing(dict.fromkeys(names), _MOST_NAMES)
    return [f"It lacks {noun}{listed}."] if listed else []


class _Checks:
    """The value of each check, measured from a run's result tables."""

    def __init__(self, plan: Plan, tables: Mapping[str, pa.Table]) -> None:
        self._plan = plan
        self._rows: dict[str, list[Row]] = {
            name: tables[name].to_pylist() if name in tables else [] for name in SOURCES
        }
        totals = self._rows["rates"] or self._rows["group_counts"]
        self._totals = [row for row in totals if row.get("dp_cd") is None]

    def _of_exposure(self, table: str) -> list[Row]:
        name = self._plan.treatment.casefold()
        return [row for row in self._rows[table] if row["Parameter"].casefold() == name]

    def _sites_but(self, present: Iterable[object]) -> list[str]:
        """A site with no rows is no part of the run, so it cannot be lacking."""
        empty = (row["dp_cd"] for row in self._rows["nobs"] if not row["NObsUsed"])
        known = {str(site) for site in (*present, *empty)}
        return _lacking((site for site in self._plan.sites if site not in known), "site ")

    def _groups_held_back(self) -> list[str]:
        if self._totals:
            is_short = any("held back" in (row["Note"] or "") for row in self._totals)
        else:
            grouped = sum(row["N"] for row in self._rows["weight_sum"])
            fitted = sum(row["SumFreqsUsed"] for row in self._rows["nobs"])
            is_short = 0 < grouped < fitted and not self._plan.rows.id_var
        return ["It lacks the sites that held back their groups' totals."] * is_short

    def _differences(self) -> Iterator[tuple[str, float | None, bool]]:
        """Each term's variable, its SMD after the design, and whether it lacks anyone."""
        described = (row for row in self._rows["table1"] if row["Stage"] == "after")
        for rows, name, end in (
            (described, "Variable", ""),
            (self._rows["balance"], "Parameter", "After"),
        ):
            for row in rows:
                smd, means = (
                    row[f"SMD{end}"],
                    (row[f"MeanTreated{end}"], row[f"MeanUntreated{end}"]),
                )
                is_constant = None not in means and math.isclose(*means, abs_tol=_ROUNDING)
                is_held = "held back" in (row.get("Note") or "")
                yield row[name], smd, is_held or (smd is None and not is_constant)

    def _uneven_parts(self) -> Iterator[str]:
        """Differences of opposite signs cancel in the network's."""
        sites = self._rows["site_balance"]
        if uneven := [row["dp_cd"] for row in sites if row["NOver"]]:
            yield f"Some terms are over {MOST_IMBALANCE} within site {listing(uneven)}."
        if plain := [row["dp_cd"] for row in sites if row.get("CodesChosen") == 0 and row["Terms"]]:
            yield f"The score at site {listing(plain)} uses no code."
        if sites:
            yield from self._sites_but(row["dp_cd"] for row in sites if row["NOver"] is not None)
        elif self._plan.score and self._plan.score.model.code_covariates is not None:
            yield "It lacks the codes, whose balance is only in site_balance."
        levels = [
            f"{row['Variable']} = {row['Level']}"
            for row in self._rows["subgroups"]
            if not meets("balance", row.get("MaxSMD") or 0)
        ]
        if levels:
            yield f"Some terms are over {MOST_IMBALANCE} within {listing(levels, _MOST_NAMES)}."

    def balance(self) -> Measured:
        if not moves_the_means(self._plan):
            return Measured()
        terms = list(self._differences())
        largest = max((abs(smd) for _, smd, _ in terms if smd is not None), default=None)
        partial = (name for name, _, is_partial in terms if is_partial)
        return Measured(
            largest, [*_lacking(partial, "some or all people for "), *self._uneven_parts()]
        )

    def overlap(self) -> Measured:
        """Within each site, since each has its own share treated; averaged by their sizes."""
        areas, sizes = {}, []
        for site, own in score_histograms(self._rows["ps_dist"], "before", "N").items():
            treated, untreated = own.values()
            if treated.any() and untreated.any():
                areas[site] = np.minimum(treated / treated.sum(), untreated / untreated.sum()).sum()
                sizes.append(treated.sum() + untreated.sum())
        shared = float(np.average(list(areas.values()), weights=sizes)) if areas else None
        return Measured(shared, self._sites_but(areas) if self._plan.score else ())

    def equipoise(self, found: Measured | None) -> Measured:
        if found is None:
            return Measured(None, ["It lacks the groups' totals."] * bool(self._plan.score))
        return Measured(found.value, [*found.doubts, *self._groups_held_back()])

    def effective_size(self) -> Measured:
        rows = self._rows["weight_sum"]
        shares = [row["EffectiveN"] / row["N"] for row in rows if row["N"] and row["EffectiveN"]]
        if len(shares) < len(_GROUPS):
            return Measured(None, ["It lacks the groups' totals."] * bool(self._plan.score))
        return Measured(min(shares), self._groups_held_back())

    def proportional_hazards(self) -> Measured:
        for row in self._of_exposure("ph_test"):
            if row["ProbChiSq"] is not None:
                return Measured(row["ProbChiSq"], [row["Note"]] if row.get("Note") else ())
        return Measured(None, ["The test could not be made."] * bool(self._plan.model.ph_test))

    def heterogeneity(self) -> Measured:
        p = next((row["ProbChiSq"] for row in self._of_exposure("site_het")), None)
        return Measured(p, self._sites_but(row["dp_cd"] for row in self._of_exposure("site_est")))

    def _before(self) -> tuple[list[int], float | None]:
        """The size of each group, and all their events."""
        plan = self._plan
        rates = [
            row for row in self._totals if row["Stage"] == "before" and row["Group"] in _GROUPS
        ]
        if rates:
            return [row["N"] for row in rates], sum(row["NEvents"] or 0 for row in rates)
        each = (
            [
                (row[f"N{name}"] or 0) + (row[f"NMiss{name}"] or 0)
                for name in ("Treated", "Untreated")
            ]
            for row in self._rows["table1"]
            if row["Stage"] == "before" and not row["Note"]
        )
        totals = {row["Statistic"]: row["Value"] for row in self._rows["resid_sum"]}
        keeps_all = not (
            plan.design.trim or plan.design.has_sets or plan.model.family is Family.COX
        )
        return max(each, key=sum, default=[0, 0]), totals.get("Events") if keeps_all else None

    def power(self, events: float | None) -> Measured:
        """Schoenfeld's least detectable ratio, at a two-sided 5% and a power of 80%."""
        if self._plan.model.family is Family.LINEAR:
            return Measured()
        sizes, counted = self._before()
        events = counted if events is None else events
        if events is None or not sum(sizes):
            return Measured(None, ["It lacks the events or the groups before the design."])
        root = math.sqrt(events * math.prod(sizes)) / sum(sizes)
        reach = NormalDist().inv_cdf(0.975) + NormalDist().inv_cdf(0.8)
        least = math.exp(reach / root) if root > 0.01 else math.inf
        return Measured(least, self._groups_held_back() if self._totals else ())


def diagnostics(
    plan: Plan,
    tables: Mapping[str, pa.Table],
    events: Measured | None = None,
    equipoise: Measured | None = None,
    systematic_error: Measured | None = None,
) -> pa.Table:
    """`events` are those before the design, for a run whose tables do not give them."""
    checks = _Checks(plan, tables)
    found = {
        "balance": checks.balance(),
        "overlap": checks.overlap(),
        "equipoise": checks.equipoise(equipoise),
        "effective_size": checks.effective_size(),
        "proportional_hazards": checks.proportional_hazards(),
        "heterogeneity": checks.heterogeneity(),
        "power": checks.power(events.value if events else None),
    }
    if systematic_error:
        found["systematic_error"] = systematic_error
    if plan.blind:
        found |= dict.fromkeys(_OF_THE_RESULT, Measured(None, ["The request is blind."]))
    rows = [_row(check, measured) for check, measured in found.items()]
    kinds = {
        name: pa.float64() if name in ("Value", "Threshold") else pa.string() for name in rows[0]
    }
    return pa.Table.from_pylist(rows, pa.schema(kinds))

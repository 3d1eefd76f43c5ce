"""How alike the treatment groups are before and after propensity weighting."""

import numpy as np
import pyarrow as pa

from dra_center.findings.part import CenterPart, Finding
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_center.tables.diagnostics import LEAST_EFFECTIVE_SHARE, MOST_IMBALANCE
from dra_core.maths.arrays import Floats, Ints, Labels
from dra_core.plan import Plan
from dra_core.records.replies import Balance as Sums
from dra_core.records.tasks import Propensity
from dra_core.text import listing

_GROUPS = ("Untreated", "Treated")
_ROUNDING = 1e-12


class Balance(CenterPart):
    def __init__(self, scored: Propensity, first: Pool) -> None:
        self._warnings: list[str] = []
        sums = first.total(Sums, arm=2, score_term=len(scored.terms))
        self._tables = _tables(scored, sums, self._warnings)

    def warnings(self) -> list[str]:
        return self._warnings

    def finish(self) -> Finding:
        return Finding(self._tables)


def standardised(untreated: Floats, treated: Floats, variance: Floats) -> Floats:
    """The SMD, from each group's variance. It is infinite for groups that are wholly apart."""
    deviation, gap = np.sqrt(np.maximum(variance.mean(axis=0), 0)), treated - untreated
    noise = _ROUNDING * np.maximum(np.abs(treated), np.abs(untreated))
    without_spread = np.where(np.abs(gap) > noise, np.copysign(np.inf, gap), np.nan)
    return np.where(deviation <= noise, without_spread, gap / deviation)


def imbalance_warnings(names: Labels, after: Floats, design: str) -> list[str]:
    uneven = [n for n, smd in zip(names, after, strict=True) if abs(smd) > MOST_IMBALANCE + 1e-12]
    if not uneven:
        return []
    return [
        f"After {design}, the standardised difference of {listing(uneven)} is over "
        f"{MOST_IMBALANCE}: the groups are not balanced. Improve the propensity model."
    ]


def _remedy(plan: Plan | None) -> str:
    """Overlap weights are bounded, and those of sets are not the score's inverse."""
    if plan and not (plan.design.weighting == "overlap" or plan.design.has_sets):
        return (
            f"Consider {'a higher ' * bool(plan.design.truncate)}ps_truncate, or ps_weight: overlap"
        )
    return "Few of them resemble the other group: narrow the cohort"


def weight_table(
    people: Ints, weight: Floats, square: Floats, warnings: list[str], plan: Plan | None = None
) -> pa.Table:
    effective = weight**2 / square
    for group, size, worth in zip(_GROUPS, people, effective, strict=True):
        if worth < LEAST_EFFECTIVE_SHARE * size:
            warnings.append(
                f"A few rows dominate the weights of the {group.lower()}: their effective sample "
                f"size is {worth:,.0f} of {size:,}. {_remedy(plan)}."
            )
    variance = np.maximum(square / people - (weight / people) ** 2, 0) * people / (people - 1)
    return frames.table(
        ("Group", _GROUPS),
        ("N", people),
        ("MeanWeight", weight / people),
        ("StdDevWeight", np.sqrt(variance)),
        ("EffectiveN", effective),
    )


def _tables(scored: Propensity, sums: Sums, warnings: list[str]) -> dict[str, pa.Table]:
    people, base = sums.people, sums.base_weight
    before, after = sums.base_sum / base[:, None], sums.weighted_sum / sums.weight[:, None]
    variance = (sums.base_square / base[:, None] - before**2) * (people / (people - 1))[:, None]
    # One yardstick for both differences, so that only the means can shrink them.
    deviation = np.sqrt(variance.mean(axis=0))
    weights = weight_table(people, sums.weight, sums.weight_square, warnings)
    gap = np.where(np.abs(after[1] - after[0]) > 1e-12, after[1] - after[0], 0)
    warnings += imbalance_warnings(scored.terms.names, gap / deviation, "weighting")
    balance = frames.table(
        ("Parameter", scored.variable),
        ("ClassVal0", scored.level),
        ("MeanTreatedBefore", before[1] + scored.centre),
        ("MeanUntreatedBefore", before[0] + scored.centre),
        ("MeanTreatedAfter", after[1] + scored.centre),
        ("MeanUntreatedAfter", after[0] + scored.centre),
        ("SMDBefore", (before[1] - before[0]) / deviation),
        ("SMDAfter", (after[1] - after[0]) / deviation),
    )
    return {"balance": balance, "weight_sum": weights}

"""How alike the treatment groups are before and after propensity weighting."""

import numpy as np
import pyarrow as pa

from dra_center.findings.part import Measured
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_center.tables.diagnostics import LEAST_EFFECTIVE_SHARE, lack_of
from dra_core.maths.arrays import Floats, Ints, Labels
from dra_core.parts.description import Description, Imbalance, described
from dra_core.parts.overlap import MOST_IMBALANCE
from dra_core.plan import Plan
from dra_core.records.study import GROUPS
from dra_core.text import listing

_GROUPS = ("Untreated", "Treated")
_ROUNDING = 1e-12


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


def _remedy(plan: Plan) -> str:
    """Overlap weights are bounded, and those of sets are not the score's inverse."""
    if not (plan.design.weighting == "overlap" or plan.design.has_sets):
        return (
            f"Consider {'a higher ' * bool(plan.design.truncate)}ps_truncate, or ps_weight: overlap"
        )
    return "Few of them resemble the other group: narrow the cohort"


def weight_table(
    people: Ints, weight: Floats, square: Floats, warnings: list[str], plan: Plan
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


def largest_smd(first: Pool) -> Measured:
    """After the design: of the variables that every site has described, and each site's codes."""
    found, lacks = [], [name for name in first.held_back if name != GROUPS]
    if first.has(Description):
        total = first.total(Description, stage=2, arm=2)
        is_whole = [described(name) not in lacks for name in total.variable]
        found += np.abs(total.differences()[1][is_whole]).tolist()
    if first.has(Imbalance):
        found += (np.flatnonzero(first.total(Imbalance).codes) / 100).tolist()
    largest = max((smd for smd in found if not np.isnan(smd)), default=None)
    return Measured(largest, lack_of(lacks))

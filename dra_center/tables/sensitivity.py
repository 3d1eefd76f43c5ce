"""The table `sensitivity`: the E-values of VanderWeele and Ding (2017)."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from dra_center.tables import frames
from dra_core.plan import Family, Plan

MOST_RARE = 0.15  # the share with the event up to which any ratio is taken for a risk ratio


def _bounds(plan: Plan, tables: Mapping[str, pa.Table]) -> list[float | None]:
    """The exposure's log ratio and its limits. An E-value is the same for their negatives."""
    if "effect" not in tables or tables["convrg_status"]["Status"][0].as_py() == 2:
        return [None] * 3
    (effect,) = tables["effect"].to_pylist()
    if not plan.model.firth:
        return [effect[name] for name in ("Estimate", "LowerCL", "UpperCL")]
    (row,) = tables["p_est"].to_pylist()
    ratios = (row[name] for name in ("HazardRatio", "HRLowerPLCL", "HRUpperPLCL"))
    return [ratio and np.log(ratio) * abs(effect["Sign"]) for ratio in ratios]


def sensitivity(plan: Plan, tables: Mapping[str, pa.Table], share_with_event: float) -> pa.Table:
    estimate, low, high = np.array(_bounds(plan, tables), dtype=float)
    nearer = np.maximum(low if estimate > 0 else -high, 0)
    ratio = np.exp([abs(estimate), np.nan if np.isnan(estimate) else nearer])
    if share_with_event > MOST_RARE and plan.model.family is Family.COX:
        ratio = (1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio))
    elif share_with_event > MOST_RARE and plan.model.family is Family.LOGISTIC:
        ratio = np.sqrt(ratio)
    value = ratio + np.sqrt(ratio * (ratio - 1))
    return frames.table(("EValue", value[:1]), ("EValueCL", value[1:]))

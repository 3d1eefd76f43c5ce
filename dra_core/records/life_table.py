"""Curves on a grid: where their steps end.

A step runs from the end before it, left out, to its own. The first step is the time 0 alone.
"""

import numpy as np

from dra_core.maths.arrays import Floats, Ints
from dra_core.maths.cells import round_up
from dra_core.plan import Plan

_EARLY_HALVINGS = 5


def drawn_times(plan: Plan) -> Floats:
    """The multiples of km_unit from 0, with risk_times and max_time."""
    unit = plan.study.km_unit or 1
    ends = round_up(np.arange(plan.study.grid_steps) * unit, unit)
    last = min(plan.rows.max_time or np.inf, plan.study.risk_times[-1])
    asked = np.array([*plan.study.risk_times, last])
    return np.union1d(ends, asked[np.abs(round_up(asked, unit) - asked) > 1e-13 * asked])


def grid_of(plan: Plan) -> Floats:
    """Where people enter late, few are at risk at first, so the first unit is halved and halved."""
    halves = (plan.study.km_unit or 1) * 0.5 ** np.arange(1, _EARLY_HALVINGS + 1)
    return np.union1d(drawn_times(plan), halves if plan.rows.entry else [])


def steps_at(grid: Floats, times: tuple[float, ...] | Floats) -> Ints:
    """The steps that end at these times, but for rounding."""
    return np.asarray(np.searchsorted(grid, np.array(times) * (1 - 1e-9)))


def has_matched_curves(plan: Plan) -> bool:
    """Whether the curves are those of the two groups of matched sets, on which the fit clusters."""
    is_exposure = (plan.study.km_var or "").casefold() == (plan.exposure or "").casefold()
    return bool(plan.design.match and plan.sandwich and plan.study.risk_times and is_exposure)

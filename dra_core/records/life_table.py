"""Curves on a grid: where their steps end, and what a life table says of the exact times.

A step runs from the end before it, left out, to its own. A curve's first step is the time 0 alone.
All but `grid_of` takes any rising ends for each curve.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dra_core.maths.arrays import Floats, Ints
from dra_core.maths.cells import Cells, round_up
from dra_core.plan import Plan
from dra_core.records.study import CENSORED, COMPETING, ENTERED, EVENT, LifeTable

_EITHER = [EVENT, COMPETING]


def grid_of(plan: Plan, curves: int) -> Cells:
    """The multiples of km_unit from 0, with risk_times and max_time."""
    unit = plan.study.km_unit or 1
    ends = round_up(np.arange(plan.study.grid_steps) * unit, unit)
    if plan.study.ends:
        ends = np.union1d([0], plan.study.ends)
    else:
        last = min(plan.rows.max_time or np.inf, plan.study.risk_times[-1])
        asked = np.array([*plan.study.risk_times, last])
        ends = np.union1d(ends, asked[np.abs(round_up(asked, unit) - asked) > 1e-13 * asked])
    return for_each_curve(ends, curves)


def for_each_curve(ends: Floats, curves: int) -> Cells:
    return Cells(np.repeat(np.arange(curves), len(ends)), np.tile(ends, curves))


def has_matched_curves(plan: Plan) -> bool:
    """Whether the curves are those of the two groups of matched sets, on which the fit clusters."""
    is_exposure = (plan.study.km_var or "").casefold() == (plan.exposure or "").casefold()
    return bool(plan.design.match and plan.sandwich and plan.study.risk_times and is_exposure)


def widths(ends: Cells) -> Floats:
    return np.maximum(np.diff(ends.time, prepend=0), 0)


def last_steps(ends: Cells) -> Ints:
    return np.flatnonzero(np.diff(ends.group, append=-1))


def step_of(ends: Cells, curve: Ints, time: Floats) -> Ints:
    """The step that holds each time; one past the curve's last for a later time."""
    return ends.up_to(curve, np.nextafter(time, -np.inf))


def _ratio(part: Floats, whole: Floats, otherwise: float = 0.0) -> Floats:
    ratio: Floats = np.full(np.shape(part), otherwise)
    np.divide(part, whole, out=ratio, where=whole > 0)
    return ratio


@dataclass(frozen=True)
class Estimate:
    """For each step, the one moment that stands for it in a curve."""

    time: Floats  # the mean time of its events
    exposed: Floats  # the weight at risk, with each row counted for its share of the step
    at_end: Floats  # the weight at risk at the step's end
    censored_share: Floats  # of the step, for which the censored were at risk
    time_variance: Floats  # of an event's time within the step
    turnover: Floats  # those who were censored or entered within it, for each one exposed

    @classmethod
    def of(cls, table: LifeTable, ends: Cells) -> Self:
        weight, at_end, timed = table.weight, table.at_end, table.timed
        inside = np.maximum(weight - at_end, 0)
        share = _ratio(table.elapsed + (inside - timed) / 2, inside, 0.5).clip(0, 1)
        events = weight[_EITHER].sum(axis=0)
        outlasting = np.maximum(table.staying + at_end[CENSORED] - at_end[ENTERED], 0)

        def exposed_for(part: Floats) -> Floats:
            survivors = outlasting + inside[CENSORED] * part[CENSORED]
            # Halves could otherwise leave nobody to survive a step in which most enter.
            least = survivors * (1 - part[ENTERED]) / 2
            return np.asarray(
                events + np.maximum(survivors - inside[ENTERED] * part[ENTERED], least)
            )

        # What counts is the share of the step's risk, not of its time. So the events' mean time,
        # against that of the people at risk, gives the hazard a slope within the step.
        plain = exposed_for(share)
        thinning = _ratio(inside[CENSORED] - inside[ENTERED], plain).clip(-2, 2)
        lateness = 12 * (table.elapsed - timed / 2) + timed * (thinning + _ratio(events, plain))
        slope = _ratio(lateness[_EITHER].sum(axis=0), events) + _ratio(events, plain)
        part = share - slope.clip(-3, 3) / 3 * share * (1 - share)
        exposed = exposed_for(part)

        within, mean = _ratio(inside[EVENT], weight[EVENT]), share[EVENT]
        # Close to that of an exponential density with this mean, cut off at the step's ends.
        spread = (mean * (1 - mean)) ** 2 / (1 - mean * (1 - mean))
        mean = mean + spread * thinning * _ratio(timed[EVENT], inside[EVENT])
        before_end, width = np.minimum(within * (1 - mean), 1 - 1e-6), widths(ends)
        stayers = np.zeros(len(ends))
        stayers[last_steps(ends)] = table.staying[last_steps(ends)]
        unexposed = inside[CENSORED] * (1 - part[CENSORED])
        return cls(
            time=ends.time - width * before_end,
            exposed=exposed,
            at_end=np.where(width > 0, outlasting, table.staying + at_end[CENSORED])
            + at_end[_EITHER].sum(axis=0),
            censored_share=1 - _ratio(unexposed, weight[CENSORED] + stayers),
            time_variance=width**2 * within * (spread + (1 - within) * (1 - mean) ** 2),
            turnover=_ratio(inside[CENSORED] + inside[ENTERED], exposed),
        )

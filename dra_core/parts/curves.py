"""Survival curves, and the risks that are read from them.

On a grid, a step runs from the end before it, left out, to its own. The first is the time 0 alone.
"""

from dataclasses import field
from typing import Annotated

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Labels, Mask
from dra_core.maths.cells import round_up
from dra_core.parts import Part, Sent
from dra_core.plan import Plan
from dra_core.records import replies as sent
from dra_core.records.record import Reply
from dra_core.records.study import HeldBack

CENSORED, EVENT, COMPETING = STATUSES = range(3)
ENTERED, MOVES = 3, range(4)  # a move is a way to leave a curve, or a late entry


class CurveSpans(Reply, combine="sum", grain="group"):
    """For each curve, by spans of time: the weights of who came and left, and their mean times.

    A span is one or more steps, and its sums stand in its last. Each move has spans of its own.
    """

    levels: Annotated[Labels, "level"]
    is_end: Annotated[Ints, "move", "level", "step"]  # above 0 where a span ends
    weight: Annotated[Floats, "move", "level", "step"]
    weight_square: Annotated[Floats, "move", "level", "step"]
    # Two parts of `weight`, each 0 where it would rest on few people: those who moved at the
    # span's very end, and the others. `elapsed` is the others' weight times their mean share of it.
    at_end: Annotated[Floats, "move", "level", "step"]
    timed: Annotated[Floats, "move", "level", "step"]
    elapsed: Annotated[Floats, "move", "level", "step"]
    staying: Annotated[Floats, "power", "level"]  # weights and their squares, past the last span
    at_risk: Annotated[Ints, "level", "step"]  # people at time 0, and where every move's span ends
    folded: Annotated[Ints, "move", "level"]  # at most so many, too few for a span, were moved
    fractional: int  # above 0 if any weight is not a whole number
    continuous: int  # above 0 if any time is not


def counted_steps(is_end: Mask, is_folded: Mask) -> Mask:
    """By curve, the steps at whose ends `CurveSpans` has the people at risk."""
    is_counted = np.asarray(is_end.all(axis=0) & ~is_folded[CENSORED, :, None])
    is_counted[:, :1] = is_end[ENTERED, :, :1]
    return is_counted & ~is_folded[ENTERED, :, None]


class SetProducts(Reply, combine="sum", grain="group"):
    """At each of risk_times: totals over all matched sets, for the errors of the two curves."""

    # A measure is the risk or its area. The parts are each curve's outcome, then each one's weight.
    by_set: Annotated[Floats, "measure", "risk_time", "set_part", "set_part"]
    by_row: Annotated[Floats, "measure", "risk_time", "set_part", "set_part"]


class EventSteps(Reply, combine="sum", grain="event_time"):
    """One row per event time in each curve: the weights of those at risk, and who left."""

    levels: Annotated[Labels, "level"]  # the steps are those of each in turn
    at_risk: Annotated[Floats, "step"]
    weight: Annotated[Floats, "status", "step"]
    weight_square: Annotated[Floats, "status", "step"]
    fractional: int  # above 0 if any weight is not a whole number
    people: Annotated[Ints, "counted"] = field(default_factory=lambda: np.zeros(0, np.int64))


class RiskErrors(Reply, combine="sum", grain="group"):
    """At each of risk_times: totals for the robust errors of each curve's risk and its area."""

    variance: Annotated[Floats, "measure", "level", "risk_time"]
    lacking: Annotated[Ints, "level", "risk_time"]  # above 0 where too few events set it apart


class EventErrors(Reply, combine="sum", grain="event_time"):
    """One row per event time in each curve: a total for the curve's robust error."""

    of_risk: Annotated[Floats, "step"]
    of_area: Annotated[Floats, "area"]  # for each curve, at each of risk_times


_EARLY_HALVINGS = 5


def drawn_times(plan: Plan) -> Floats:
    """The multiples of km_unit from 0, with risk_times and max_time."""
    unit = plan.study.km_unit or 1
    ends = round_up(np.arange(plan.study.grid_steps) * unit, unit)
    last = min(plan.rows.max_time or np.inf, plan.study.risk_times[-1])
    asked = np.array([*plan.study.risk_times, last])
    return np.union1d(ends, asked[np.abs(round_up(asked, unit) - asked) > 1e-13 * asked])


def grid_of(plan: Plan) -> Floats:
    """Periods end steps too. Where people enter late, few are at risk at first, so the first unit
    is halved and halved.
    """
    drawn, unit = drawn_times(plan), plan.study.km_unit or 1
    halves = unit * 0.5 ** np.arange(1, _EARLY_HALVINGS + 1) if plan.rows.entry else drawn[:0]
    return np.union1d(drawn, [*halves, *(end for end in plan.study.periods if end < drawn[-1])])


def steps_at(grid: Floats, times: tuple[float, ...] | Floats) -> Ints:
    """The steps that end at these times, but for rounding."""
    return np.asarray(np.searchsorted(grid, np.array(times) * (1 - 1e-9)))


def has_matched_curves(plan: Plan) -> bool:
    """Whether the curves are those of the two groups of matched sets, on which the fit clusters."""
    is_exposure = (plan.study.km_var or "").casefold() == (plan.exposure or "").casefold()
    return bool(plan.design.match and plan.sandwich and plan.study.risk_times and is_exposure)


class CurvesPart(Part):
    place = 20
    words = "Survival curves: for each step of time, how many were at risk, had the event or left."

    def is_in(self, plan: Plan) -> object:
        return plan.is_fitted and plan.study.km_var

    def sends(self, plan: Plan) -> Sent:
        on_grid, is_matched = plan.study.km_unit, plan.design.match
        yield not on_grid, (sent.CurveEvents, EventSteps, EventErrors)
        yield on_grid, (CurveSpans, HeldBack)
        yield on_grid and (plan.rows.cluster or plan.rows.entry or is_matched), (RiskErrors,)
        yield is_matched, (SetProducts,)

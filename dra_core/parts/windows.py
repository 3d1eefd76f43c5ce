"""The windows of a case series, and the checks of what that design assumes."""

from typing import Annotated

import numpy as np

from dra_core.maths.arrays import Floats, Ints
from dra_core.parts import Part, Sent
from dra_core.plan import Plan
from dra_core.records.record import Reply
from dra_core.records.study import HeldBack

WINDOWS, SERIES_CHECKS = "totals by window", "checks of the case series"  # the names of its pieces
PROBE_DAYS = 30  # before an episode, and at the end of observation
SWINGS = 1.1 ** (
    np.arange(151) / 10
)  # by which each month's rate may be above or below the model's


class WindowTotals(Reply, combine="sum", grain="group"):
    """The cases' days and events, outside any window and in each, and how common the outcome is."""

    days: Annotated[Ints, "window"]
    events: Annotated[Ints, "window"]  # all 0 while the request is blind
    cases: int
    common: float  # the cases, times the site's share of people with the outcome in whole percents


class SeriesChecks(Reply, combine="sum", grain="group"):
    """Rounded sums that compare a series' events with those expected from each case's days."""

    # Mantel and Haenszel's two sums and their variance: before an episode, and as observation ends.
    probes: Annotated[Floats, "probe", "probe_sum"]
    trend: Annotated[Floats, "swing"]  # the log-likelihood of the site's months, at each of SWINGS
    # For a window with no events here: minus the log of the chance of that, at each rate ratio.
    surprise: Annotated[Floats, "risk_window", "node"]


class WindowsPart(Part):
    place = 5  # ahead of the fit, since it may overrule how that ended
    words = "For a case series: the days and events in each window, and sums that check the design."

    def is_in(self, plan: Plan) -> object:
        return plan.rows.are_split

    def sends(self, plan: Plan) -> Sent:
        yield True, (WindowTotals, HeldBack)
        yield not plan.blind, (SeriesChecks,)

"""What a study's parts share.

Axes: a `stage` is before or after the design on the score; an `arm` is the untreated or the
treated.
"""

from enum import Enum, auto
from typing import Annotated

from dra_core.maths.arrays import Ints, Labels
from dra_core.records.record import Reply

STAGES, ARMS = ("before", "after"), ("untreated", "treated")
# The names of what can be held back, beside those of `described`.
GROUPS, CURVES, SETS = "group totals", "curves", "matched sets"


class HeldBack(Reply, combine="union", grain="site"):
    """The names of what was held back, because a count in it is too small."""

    what: Annotated[Labels, "piece"]


class Change(Enum):
    """How a run's tables were made less exact, so that they set nobody apart."""

    REDUCED = auto()  # a description leaves out a few more people
    UNCOUNTED = auto()  # so do the counts, though the fit has them
    ROUNDED = auto()  # person-time
    UNCHECKED = auto()  # there is no trend over time, baseline or residual bin
    BLURRED = auto()  # the first round's products
    NO_SANDWICH = auto()
    COARSE_CELLS = auto()  # of the information, or of a sandwich
    FEWER_IN_SUBGROUPS = auto()  # their fits leave out a few more people
    FEWER_IN_CONTROLS = auto()


class Inexact(Reply, combine="sum", grain="site"):
    """Which tables were made less exact, and the most people by whom a description can differ."""

    sites: Annotated[Ints, "change"]
    people: int

    def made(self, change: Change) -> int:
        """How many sites did."""
        return int(self.sites[list(Change).index(change)])

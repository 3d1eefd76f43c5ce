"""What a study's parts share.

Axes: a `stage` is before or after the design on the score; an `arm` is the untreated or the
treated.
"""

from typing import Annotated

from dra_core.maths.arrays import Labels
from dra_core.records.record import Reply

STAGES, ARMS = ("before", "after"), ("untreated", "treated")
# The names of what can be held back, beside those of `described`.
GROUPS, CURVES, SETS = "group totals", "curves", "matched sets"


class HeldBack(Reply, combine="union", grain="site"):
    """The names of what was held back, because a count in it is too small."""

    what: Annotated[Labels, "piece"]

"""What a site tells of the balance among its own people."""

from typing import Annotated

from dra_core.maths.arrays import Labels
from dra_core.records.record import Reply

MOST_IMBALANCE = 0.1
MOST_NAMED = 5
TELLING_CORRELATION = 0.5  # of a code with treatment
LARGEST_SMD = 99.0  # stands for groups that are wholly apart


class SiteBalance(Reply, combine="per_site", grain="group"):
    """How many of the score's terms are out of balance here, and the worst of the common ones."""

    terms: int
    over: int
    largest: float  # to two decimals
    worst: Annotated[Labels, "name"]
    codes_chosen: int = 0  # those that the score gives a coefficient


class TellingCode(Reply, combine="sum", grain="site"):
    """Whether some code here all but tells who was treated. It stands for a warning under masks."""

    sites: int

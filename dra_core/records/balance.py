"""What a site tells of the balance among its own people."""

from typing import Annotated

from dra_core.maths.arrays import Ints, Labels
from dra_core.records.record import Reply

MOST_IMBALANCE = 0.1
MOST_NAMED = 5

BANDS = 101  # the last is for an SMD of 1 or more
TELLING_CORRELATION = 0.5  # of a code with treatment
LARGEST_SMD = 99.0  # stands for groups that are wholly apart


class SiteBalance(Reply, combine="per_site", grain="group"):
    """How many of the score's terms are out of balance here, and the worst of the common ones."""

    terms: int
    over: int
    largest: float  # to two decimals
    worst: Annotated[Labels, "name"]
    codes_chosen: int = 0  # those that the score gives a coefficient


class Imbalance(Reply, combine="sum", grain="site"):
    """Whether any of the score's terms is out of balance here, and how far its common codes are."""

    uneven: int
    without_codes: int  # 1 if the score could have used codes, and uses none
    codes: Annotated[Ints, "band"]  # 1 at the worst one's SMD, in hundredths


class TellingCode(Reply, combine="sum", grain="site"):
    """Whether some code here all but tells who was treated. It stands for a warning under masks."""

    sites: int

"""How alike a site's two groups are, in their scores and in the score's terms."""

from typing import Annotated

from dra_core.maths.arrays import Floats, Ints, Labels
from dra_core.parts import Part, Sent
from dra_core.plan import Plan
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


SCORE_BINS = 50


class ScoreBins(Reply, combine="per_site", grain="group"):
    """One row per bar of the propensity scores' histogram: its range, and how many are in it."""

    stage: Annotated[Ints, "bar"]
    arm: Annotated[Ints, "bar"]
    low: Annotated[Floats, "bar"]
    high: Annotated[Floats, "bar"]
    people: Annotated[Ints, "bar"]
    weight: Annotated[Floats, "bar"]

    def check(self) -> None:
        if (self.stage > 1).any() or (self.arm > 1).any():
            raise ValueError("it has a bar of no stage or group")


class OverlapPart(Part):
    place = 50
    words = "A histogram of the propensity scores, and how alike the two groups are."

    def is_in(self, plan: Plan) -> object:
        return plan.compares_groups and plan.score and not plan.is_variant

    def sends(self, plan: Plan) -> Sent:
        yield True, (ScoreBins, SiteBalance)

    sends_by_site = sends

"""What `site_results` brings back from each site under secure sums, and how it is locked up."""

from typing import Annotated

from dra_core.maths.arrays import Bits, Floats, Ints, Labels
from dra_core.plan import Family, Part, Plan
from dra_core.plan.names import is_among
from dra_core.records.record import Reply

# The pieces, each of which opens for all the sites or for none.
SITE_PIECES = "the sites' estimates", "the sites' scores", "the sites' checks of balance"
ESTIMATES, DESIGN, BALANCE = SITE_PIECES
KEYS = "keys"  # in place of a record's name: the masked array with a slot for each site's key


class OwnEffect(Reply, combine="per_site", grain="site"):
    """The exposure's estimate and its error, from this site's rows alone."""

    level: Annotated[Labels, "effect"]
    estimate: Annotated[Floats, "effect"]
    error: Annotated[Floats, "effect"]


class OwnGroups(Reply, combine="per_site", grain="site"):
    """How many people this site's own propensity model has, and how many of them are treated."""

    people: int
    treated: int


class LockedResults(Reply, combine="union", grain="site"):
    """This site's own results, encrypted. Their keys open only if every site lets its own go."""

    piece: Annotated[Labels, "piece"]
    size: Annotated[Ints, "piece"]  # in words
    locked: Annotated[Bits, "word"]

    def check(self) -> None:
        if len(self.locked) != self.size.sum(dtype=float):
            raise ValueError("its results are not as long as it says")


def has_own_effect(plan: Plan) -> bool:
    model = plan.model
    is_centred = model.family is Family.COX or not model.no_intercept
    is_fitted = Part.FIT in plan.parts and is_among(plan.exposure or "", model.covariates)
    return plan.site_results and is_fitted and is_centred

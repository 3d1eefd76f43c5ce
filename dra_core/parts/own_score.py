"""A propensity model that each site fits alone, and keeps."""

from dra_core.parts import Part, Sent
from dra_core.plan import Plan
from dra_core.records.record import Reply


class ScoreFit(Reply, combine="per_site", grain="site"):
    """Of this site's own propensity model: its size, c statistic, penalty, and if it settled."""

    terms: int
    concordance: float
    settled: bool
    separated: bool
    codes: int = 0  # among the terms
    non_zero: int = 0  # terms that a lasso has kept
    penalty: float = 0.0


class TellingCode(Reply, combine="sum", grain="site"):
    """Whether some code here all but tells who was treated. It stands for a warning under masks."""

    sites: int


class OwnGroups(Reply, combine="per_site", grain="site"):
    """How many people this site's own propensity model has, and how many of them are treated."""

    people: int
    treated: int


class OwnScorePart(Part):
    place = 10
    words = "How well this site's propensity model fits. Each person's score stays here."

    def is_in(self, plan: Plan) -> object:
        return plan.model.keeps_scores_at_sites

    def sends(self, plan: Plan) -> Sent:
        yield True, (ScoreFit,)
        yield plan.secure_sums and plan.model.code_covariates is not None, (TellingCode,)

    def sends_by_site(self, plan: Plan) -> Sent:
        yield True, (ScoreFit, OwnGroups)

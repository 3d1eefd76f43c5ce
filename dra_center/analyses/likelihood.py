"""Where Newton's method gets its points from."""

from dra_center.findings.coefficients import Layout
from dra_center.pool import Pool
from dra_core.maths.arrays import Floats
from dra_core.maths.newton import Point, Problem
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.parcel import Parcel
from dra_core.records.record import Record

# After so short a step the next is all but sure to be negligible, so the round may be the last.
LIKELY_LAST_STEP = 1e-3


def point_of(beta: Floats, total: sent.Likelihood) -> Point:
    return Point(beta, total.loglik, total.gradient, total.information)


class PooledLikelihood:
    """A pooled likelihood that is the sum of the sites' own.

    All are, but that of risk sets which span sites.
    """

    def __init__(self, layout: Layout, problem: Problem, null: Point | None) -> None:
        plan = layout.cohort.plan
        self.layout = layout
        self.problem = problem.with_ridge(plan.model.ridge, layout.terms.variable, plan.exposure)
        self.null = null

    @property
    def null_loglik(self) -> float:
        return self.null.loglik if self.null else -float("inf")

    @property
    def is_exact(self) -> bool:
        """Whether the information at the best point is the true one."""
        return True

    def as_later_round(self, beta: Floats, first: Pool) -> Pool | None:
        """The first round's answer to initial values, in the pooled terms, if it has one."""
        if declined := first.by_site(sent.Declined):
            return Pool({site: Parcel([record]) for site, record in declined.items()})
        each = first.each(sent.Likelihood, self.layout.recoding)
        return Pool({site: Parcel([record]) for site, record in each.items()})

    def ask(self, beta: Floats, step_size: float, last: bool) -> list[Record]:
        return [tasks.Ask(summary=last or step_size < LIKELY_LAST_STEP)]

    def evaluate(self, beta: Floats, asked: Parcel, pool: Pool) -> Point | None:
        """None if a site declined."""
        return None if pool.by_site(sent.Declined) else point_of(beta, pool.total(sent.Likelihood))

    def accept(self, is_null: bool) -> None:
        """The search has moved to the point last evaluated, or back to the null model."""

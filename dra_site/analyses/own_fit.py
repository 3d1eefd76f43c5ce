"""Fit the model to this site's rows alone, for the center's warm start and for `site_est`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from dra_core.maths.arrays import Floats
from dra_core.maths.newton import Point, Problem, Search, Stop
from dra_core.records.record import Reply, is_finite
from dra_core.records.replies import Declined, Likelihood, OwnFit, OwnSandwich, StartingPoint
from dra_site.cohort.census import Census
from dra_site.release.counts import Concentration
from dra_site.release.drafts import AtCoefficients, Draft

_MOST_STEPS = 30
# A fit that runs off has lost its information by the end. An early point still guides the center.
_EARLY_STEP = 3
_SLIGHT_OVERFIT = 0.02  # not worth a further pass over the rows


@dataclass(frozen=True)
class Evaluation:
    point: Point
    concentration: Concentration
    expected_events: Concentration = field(default_factory=Concentration)

    def guarding(self, drafts: Sequence[Draft], *instead: Draft) -> Draft:
        return AtCoefficients(drafts, self.concentration, instead, self.expected_events)

    def draft(self, *more: Draft) -> Draft:
        """The answer to the center's coefficients."""
        point = self.point
        if not point.is_finite():
            return Declined(overflow=True)
        likelihood = Likelihood(point.loglik, point.gradient, point.information)
        return self.guarding([likelihood, *more], Declined(overflow=False))

    @property
    def share(self) -> tuple[Floats, Floats]:
        point = self.point
        return point.information, point.information @ point.beta + point.gradient


@dataclass(frozen=True)
class LocalFit:
    """The model as fitted to this site's rows alone, with the steps that led there."""

    evaluate: Callable[[Floats], Evaluation]
    path: list[Evaluation]  # the accepted points, from the null model on
    stop: Stop
    beta: Floats

    @property
    def settled(self) -> bool:
        return self.stop in (Stop.CONVERGED, Stop.INFINITE)

    def _start(self, census: Census) -> Evaluation:
        """A small site overfits, so a point shrunk towards the null model guides better."""
        if self.stop is not Stop.CONVERGED:
            return self.path[: _EARLY_STEP + 1][-1]
        null, fit = self.path[0], self.path[-1]
        gain = 2 * (fit.point.loglik - null.point.loglik)
        is_split = census.sample.plan.rows.are_split  # then no day adds to the likelihood's scale
        by_chance = len(census.terms) * (1 if is_split else census.weight / max(census.people, 1))
        if by_chance <= _SLIGHT_OVERFIT * gain or len(census.sample.plan.sites) == 1:
            return fit
        if gain <= by_chance:
            return null
        return self.evaluate(fit.point.beta + by_chance / gain * (null.point.beta - fit.point.beta))

    def drafts(self, census: Census, meat: Callable[[Floats], Floats]) -> list[Draft]:
        start, last = self._start(census), self.path[-1]
        at_null = StartingPoint(*self.path[0].share)
        drafts = [start.guarding([StartingPoint(*start.share)], at_null)]
        plan = census.sample.plan
        # A penalty on all of a variable's levels is not that of the pooled terms, which lack one.
        if (
            self.settled
            and not plan.is_variant
            and not (plan.model.ridge and plan.model.class_terms)
        ):
            records: list[Reply] = [OwnFit(*last.share)]
            if plan.sandwich:
                records.append(OwnSandwich(meat(last.point.beta)))
            if all(map(is_finite, records)):
                drafts.append(last.guarding(records))
        return drafts


def fit_locally(
    problem: Problem, evaluate: Callable[[Floats], Evaluation], possible: bool
) -> LocalFit:
    path = [evaluate(problem.origin)]
    if not possible:
        return LocalFit(evaluate, path, Stop.ITERATIONS, problem.origin)
    search = Search(problem, xconv=1.0, max_iterations=_MOST_STEPS)
    search.anchor(path[0].point.information)
    search.observe(problem.origin, path[0].point)
    while (proposal := search.propose()).stop is None:
        evaluation = evaluate(proposal.beta)
        if search.observe(proposal.beta, evaluation.point):
            path.append(evaluation)
    return LocalFit(evaluate, path, proposal.stop, proposal.beta)

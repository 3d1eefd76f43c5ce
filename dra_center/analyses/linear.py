"""The center's half of the linear model: solved from the first round, with errors from a second."""

from collections.abc import Iterator

import numpy as np

from dra_center.findings.coefficients import Estimates, Layout
from dra_center.findings.cohort import PooledTerms
from dra_center.findings.part import CenterPart, Finding, Status
from dra_center.pool import Pool
from dra_center.tables.linear import Squares, linear_finding
from dra_core.maths.own_fit import SiteFit
from dra_core.maths.rank import independent_columns, triangle
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.parcel import Parcel

_ROUNDING = 1e-14  # the share of its whole length that may be left of a dependent column


class LinearFit(CenterPart):
    """The part that fits a linear model, from the sites' triangular factors."""

    def __init__(self, cohort: PooledTerms, task: Parcel) -> None:
        first, intercept = cohort.first, not cohort.plan.model.no_intercept
        self._layout = layout = Layout(cohort, intercept, centred=intercept)
        centres = {site: own.outcome_centre for site, own in first.each(sent.Triangle).items()}
        mean = float(first.mean(centres))
        centre = mean * intercept
        whole = first.factor(layout.terms, layout.size, centre)
        offsets = np.pad(np.abs(layout.terms.centre), (int(intercept), 0))
        self._kept = independent_columns(
            whole[:, :-1], _ROUNDING * offsets * np.sqrt(cohort.weight)
        )
        rank = int(self._kept.sum())
        R = triangle(whole[:, np.append(self._kept, True)])
        self._beta, self._unscaled = np.zeros(layout.size), np.zeros((layout.size, layout.size))
        inverse = np.linalg.inv(R[:rank, :rank])
        self._beta[self._kept] = np.linalg.solve(R[:rank, :rank], R[:rank, rank])
        self._beta[0] += centre
        self._unscaled[np.ix_(self._kept, self._kept)] = inverse @ inverse.T
        self._squares = Squares(
            mean,
            model=np.sum(R[int(intercept) : rank, rank] ** 2),
            error=np.sum(R[rank:, rank] ** 2),
            model_df=rank - intercept,
            error_df=cohort.people - rank,
        )
        self._last: Pool | None = None

    def ask(self) -> Parcel:
        if self._last:
            return Parcel()
        return Parcel(
            [tasks.Ask(summary=True), self._layout.coding, tasks.Coefficients(self._beta)]
        )

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        if tasks.Coefficients in asked:
            pool.expect(coef=self._layout.size)
            self._last = pool

    def estimates(self) -> tuple[Estimates, Status]:
        assert self._last
        sandwich = self._unscaled @ self._last.total(sent.Sandwich).meat @ self._unscaled
        covariance, infinite = self._squares.variance * self._unscaled, np.zeros_like(self._kept)
        estimates = Estimates.of(
            self._layout, self._beta, self._kept, infinite, covariance, sandwich
        )
        return estimates, Status(0, "Solved directly.")

    def finish(self) -> Finding:
        assert self._last
        return linear_finding(*self.estimates(), self._squares, self._last, dict(self._site_fits()))

    def _site_fits(self) -> Iterator[tuple[str, SiteFit]]:
        layout, cohort = self._layout, self._layout.cohort
        meats = cohort.first.by_site(sent.OwnSandwich, layout.recoding)
        factors = cohort.first.factors(layout.terms, layout.size, 0)
        for site, counts in cohort.counts.items():
            meat = meats[site].meat if site in meats else None
            fit = SiteFit.of_least_squares(factors[site], counts.people, counts.weight, meat)
            if fit and (site in meats or not cohort.plan.sandwich):
                yield site, fit

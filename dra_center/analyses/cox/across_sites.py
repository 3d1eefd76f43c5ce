"""Case (b): risk sets that span sites. The sites sum their rows, and this turns sums into terms."""

from dataclasses import dataclass

import numpy as np

from dra_center.analyses.cox.strata import PooledStrata
from dra_center.analyses.cox.within_sites import cox_problem, time_origin
from dra_center.analyses.likelihood import LIKELY_LAST_STEP, PooledLikelihood
from dra_center.findings.cohort import PooledTerms
from dra_center.pool import Pool, blaming
from dra_core.errors import RunError
from dra_core.limits import MAX_VALUES_PER_FILE
from dra_core.maths.arrays import Floats, Ints, positions
from dra_core.maths.cox import CellSums, CoxTerms, transformed_time
from dra_core.maths.newton import CONVERGED_SIZE, Point
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.parcel import Parcel
from dra_core.records.record import Record


@dataclass(frozen=True)
class _Evaluation:
    beta: Floats
    terms: CoxTerms
    predicted: CoxTerms | None
    exact: bool  # whether the sites summed with the true increments, to within the tolerance
    origin: float  # on which they centred the times


def _agree(used: tasks.Increments, terms: CoxTerms, tolerance: float) -> bool:
    own = tasks.Increments.of(terms)
    errors = np.abs([used.at_risk - own.at_risk, used.own_event - own.own_event])
    return bool((errors <= tolerance * own.at_risk).all())


class AcrossSites(PooledLikelihood):
    """The Cox likelihood of case (b), built from the sites' sums at each pooled event time."""

    def __init__(self, cohort: PooledTerms) -> None:
        super().__init__(*cox_problem(cohort), null=None)
        first, recoding = cohort.first, self.layout.recoding
        self._cohort = cohort
        self._tolerance = float(np.clip(cohort.plan.model.xconv, 1e-12, CONVERGED_SIZE))
        self.times = first.times(sent.EventTimes)
        self._shape = (1 + len(cohort.terms), len(self.times.cells))
        if 3 * self._shape[0] * self._shape[1] > MAX_VALUES_PER_FILE * 0.99:
            raise RunError(
                f"a reply would be over the limit of {MAX_VALUES_PER_FILE:,} numbers. "
                "Add dp_cd to strata_vars, or set time_unit."
            )
        own = first.total_of_those_sent(sent.StartingPoint, recoding)
        self._own_information = own.information if own else 0 * self.problem.spread
        self._event_total = first.total(sent.EventTotals, recoding).total[1:]
        self._null_tied = self._tied_at_null(first) if cohort.plan.model.efron else None
        self._null_terms: CoxTerms | None = None
        self._latest: _Evaluation | None = None
        self._best: _Evaluation | None = None

    def _tied_at_null(self, first: Pool) -> Floats:
        tied = np.zeros(self._shape)
        for site, record in first.each(sent.NullTiedSums).items():
            with blaming(site):
                record.expect(time=len(self.times.cell_of[site]))
            tied[:, self.times.cell_of[site]] += self._cohort.recoding(site) @ record.sums
        return tied

    @property
    def null_loglik(self) -> float:
        zeros = np.zeros_like(self._event_total)
        return self._null_terms.loglik(zeros, self._event_total) if self._null_terms else -np.inf

    @property
    def is_exact(self) -> bool:
        return self._best is not None and self._best.exact

    def accept(self, is_null: bool) -> None:
        self._best = None if is_null else self._latest

    def as_later_round(self, beta: Floats, first: Pool) -> Pool | None:
        """Its sums are on the times that were given, and in each site's own terms."""
        cells = self.times.cells

        def regridded(site: str, parcel: Parcel) -> Parcel:
            grid, to = parcel[sent.GivenGrid], self._cohort.recoding(site)
            at = grid.cells.find(positions(self.times.labels, grid.labels)[cells.group], cells.time)
            records: list[Record] = [r for r in parcel if isinstance(r, sent.Declined)]
            for record in parcel:
                if isinstance(record, sent.RiskSums):
                    record.expect(cell=len(grid.time))
                    shift = 1 if isinstance(record, sent.NullRiskSums) else np.exp(beta @ to[1:, 0])
                    padded = np.pad(record.sums, ((0, 0), (0, 1)))
                    records.append(type(record)(shift * to @ padded[:, at]))
            return Parcel(records)

        return first.changed(regridded) if first.has(sent.GivenGrid) else None

    def _predicted(self, beta: Floats) -> CoxTerms | None:
        """From the nearer of the best point and the null model."""
        known = [(np.zeros_like(beta), self._null_terms)] if self._null_terms else []
        known += [(self._best.beta, self._best.terms)] if self._best else []
        if not known:
            return None
        start, terms = min(known, key=lambda pair: self.problem.size(beta - pair[0]))
        return CoxTerms(self.times.events, terms.sums.predicted(beta - start))

    def ask(self, beta: Floats, step_size: float, last: bool) -> list[Record]:
        times, sandwich = self.times, self._cohort.plan.sandwich
        # Score residuals need the risk sets' means, and those are not predicted.
        likely = step_size < self._tolerance if sandwich else last or step_size < LIKELY_LAST_STEP
        summary = likely and self._best is not None
        records: list[Record] = [
            tasks.Ask(null_sums=self._null_terms is None, summary=summary),
            tasks.PooledTimes(times.labels, times.cells.group, times.cells.time),
            *time_origin(self._cohort),
        ]
        if predicted := self._predicted(beta):
            records.append(tasks.Increments.of(predicted))
        if self._null_terms and self.null is None:
            records.append(tasks.NullIncrements.of(self._null_terms))
        if summary and sandwich and self._best:
            records.append(tasks.RiskMeans.of(self._best.terms))
        return records

    def evaluate(self, beta: Floats, asked: Parcel, pool: Pool) -> Point | None:
        """None if a site declined, or the sums overflow."""
        pool.expect(cell=self._shape[1])
        used = asked.get(tasks.Increments)
        predicted = self._predicted(beta) if used else None
        self._absorb_null(asked, pool)
        if pool.by_site(sent.Declined):
            return None
        tied = pool.total(sent.TiedSums).sums if self._cohort.plan.model.efron else None
        sums = CellSums(pool.total(sent.RiskSums).sums, tied)
        if not sums.is_in_range:
            return None
        terms = CoxTerms(self.times.events, sums)
        # The sites summed with what was sent, which other code may have predicted otherwise.
        if used and predicted and _agree(used, predicted, 1e-9):
            information = terms.information(pool.total(sent.Curvature).products, predicted)
            exact = _agree(used, terms, self._tolerance)
        else:
            information, exact = self._own_information + self._between_sites(terms, pool), False
        origin = asked.get(tasks.TimeOrigin)
        self._latest = _Evaluation(beta, terms, predicted, exact, origin.origin if origin else 0)
        loglik = terms.loglik(beta, self._event_total)
        return Point(beta, loglik, terms.gradient(self._event_total), information)

    def _absorb_null(self, asked: Parcel, pool: Pool) -> None:
        if self._null_terms is None:
            at_risk = pool.total(sent.NullRiskSums).sums
            self._null_terms = CoxTerms(self.times.events, CellSums(at_risk, self._null_tied))
        elif tasks.NullIncrements in asked:
            products = pool.total(sent.NullCurvature).products
            information = self._null_terms.information(products)
            gradient = self._null_terms.gradient(self._event_total)
            self.null = Point(np.zeros_like(gradient), self.null_loglik, gradient, information)

    def _between_sites(self, terms: CoxTerms, pool: Pool) -> Floats:
        """What the sites' own matrices lack: how their means differ within each risk set."""
        pooled = terms.sums.at_risk
        between = np.zeros_like(self._own_information)
        for record in pool.each(sent.RiskSums).values():
            share = record.sums[0] / pooled[0]
            there = share > 0
            gap = (
                record.sums[1:, there] / record.sums[0, there]
                - pooled[1:, there] / pooled[0, there]
            )
            between += (gap * (share * terms.events.weight)[there]) @ gap.T
        return between

    def trend(self, last: Pool) -> sent.TimeTrend:
        assert self._best
        times = transformed_time(self.times.cells.time, self._cohort.plan.model.ph_test)
        best = self._best
        return last.total(sent.TimeTrend).less_means(
            best.terms, times - best.origin, best.predicted
        )

    def baseline(
        self, strata: PooledStrata, last: Pool, beta: Floats
    ) -> tuple[Ints, Floats, Floats]:
        assert self._best
        cells = self.times.cells
        hazard = cells.running.forward(self._best.terms.at_risk_increment)
        return positions(self.times.labels, strata.labels)[cells.group], cells.time, np.log(hazard)

"""The center's half of the Cox model."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dra_center.analyses.coefficients import Estimates, Layout
from dra_center.analyses.cox.across_sites import Evaluation, PooledRisk
from dra_center.analyses.cox.strata import PooledStrata
from dra_center.analyses.curves import Curves
from dra_center.analyses.newton import LIKELY_LAST_STEP, NewtonFit
from dra_center.pool import Replies
from dra_center.tables import frames
from dra_center.tables import regression as tables
from dra_center.tables.ph_test import ph_table
from dra_core.arrays import Floats, Ints, positions
from dra_core.maths.cox import transformed_time
from dra_core.maths.newton import Point, Problem, Stop
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.parcel import Parcel, Record
from dra_core.spec import RunSpec
from dra_core.text import listing


class CoxFit(NewtonFit):
    title = "Cox proportional hazards"

    def __init__(self, spec: RunSpec, task: Parcel, replies: Replies) -> None:
        super().__init__(spec, task, replies)
        cohort = self.cohort
        cohort.require_events("Check censoring_var and censoring_lev.")
        problem = Problem.of(cohort.terms.centre, cohort.covariance, cohort.event_weight)
        self._prepare(Layout(cohort, intercept=False, centred=True), problem)
        self._strata = PooledStrata(cohort, replies)
        self._curves = Curves(spec, replies) if spec.km_var else None
        means = replies.some(sent.MeanEventTime)
        self._origin = (
            sum(m.mean * cohort.counts[s].events for s, m in means.items()) / cohort.events
        )
        self._pool: PooledRisk | None = None
        self._latest: Evaluation | None = None
        if spec.pools_risk_sets:
            initial = self._initial()
            own = sum(
                (fit[0] for fit in self._own_fits(sent.StartingPoint).values()), 0 * problem.spread
            )
            self._pool = PooledRisk(cohort, replies, problem, own)
            if initial is not None and replies.all_have(sent.GivenGrid):
                moved = self._pool.regrid(replies, initial)
                self._observe(
                    initial, moved, self._pooled_point(self._pool, initial, task, moved), False
                )
                self._keep_if_best()
            return
        self._anchor(self._first_point(sent.NullLikelihood, problem.origin))
        self._observe_initial()

    @staticmethod
    def _mass(counts: sent.RowCounts) -> float:
        return counts.event_weight

    def _pooled_point(
        self, pool: PooledRisk, beta: Floats, task: Parcel, replies: Replies
    ) -> Point | None:
        self._latest = pool.evaluate(beta, task, replies)
        point = self._latest.point if self._latest else None
        self.search.null_loglik = pool.null_loglik
        if pool.null:
            self._anchor(pool.null)
        elif point and point.is_finite():
            self.search.anchor(point.information)  # a stand-in: the null model's judges aliasing
        return point

    def _keep_if_best(self) -> None:
        if self._pool and self._latest and self.search.best is self._latest.point:
            self._pool.best = self._latest
        elif self._pool and self.search.best is self.null:
            self._pool.best = None

    def _evaluated(self, task: Parcel, replies: Replies) -> Point | None:
        if self._pool is None:
            return super()._evaluated(task, replies)
        return self._pooled_point(self._pool, task[tasks.Coefficients].beta, task, replies)

    def _absorb(self, task: Parcel, replies: Replies) -> None:
        super()._absorb(task, replies)
        self._keep_if_best()
        if self._curves:
            self._curves.absorb(task, replies)

    def _records(self, beta: Floats, step_size: float, last: bool) -> Iterator[Record]:
        pool, sandwich = self._pool, self.spec.sandwich
        if pool is None:
            yield from super()._records(beta, step_size, last)
        else:
            # Score residuals need the risk sets' means, and those are not predicted.
            likely = (
                step_size < pool.tolerance if sandwich else last or step_size < LIKELY_LAST_STEP
            )
            summary = likely and pool.best is not None
            yield tasks.Ask(null_sums=pool.needs_null_sums, summary=summary)
            yield from pool.records(beta, with_means=summary and sandwich)
        if self.spec.ph_test:
            yield tasks.TimeOrigin(self._origin)
        if self._curves:
            yield from self._curves.records()

    def _is_complete(self) -> bool:
        exact = self._pool is None or (self._pool.best is not None and self._pool.best.exact)
        curves = self._curves is None or self._curves.is_complete
        return super()._is_complete() and self.null is not None and exact and curves

    def facts(self) -> Iterator[tuple[str, object]]:
        spec = self.spec
        yield "Censoring Variable", spec.censoring
        yield "Censoring Value(s)", " ".join(spec.censored_values)
        yield "Event Value(s)", " ".join(self.cohort.outcome_codes()[0])
        yield "Ties Handling", spec.ties.upper()
        yield "Risk Sets", "Across sites: case (b)" if self._pool else "Within sites: case (a)"
        if spec.strata:
            yield "Strata Variables", " ".join(spec.strata)
        if spec.entry:
            yield "Entry Time Variable", spec.entry
        if spec.time_unit:
            yield (
                "Time Unit",
                f"Times are rounded up to multiples of {spec.time_unit:g} (time_unit)",
            )
        if spec.ph_test:
            yield "PH Test Time Scale", spec.ph_test
        if self._curves:
            yield (
                "Kaplan-Meier Limits",
                f"Log scale, {'robust' if self._curves.robust else 'Greenwood'} variance",
            )
        baselines = self.best.some(sent.Baseline) if self.best else {}
        if thinned := [site for site, curve in baselines.items() if curve.thinned]:
            yield (
                "Baseline Curves",
                f"Exact, but thinned by site {listing(thinned, 1000)} to steps of several events",
            )
        if self._strata.merged:
            yield (
                "Small Strata",
                (
                    f"{self._strata.merged:,} are merged in cens_sum and have no curve; the fit"
                    " keeps them apart"
                ),
            )

    def _warnings(self) -> Iterator[str]:
        cohort, spec = self.cohort, self.spec
        codes = cohort.outcome_codes()[0]
        if len(codes) > 1:
            yield (
                f"Several values of {spec.censoring} count as events: {listing(codes)}. "
                "If some mean censored, list them under censoring_lev."
            )
        emptied = [
            s for s, c in cohort.counts.items() if 0 < c.events == c.people and c.used < c.read
        ]
        if emptied or cohort.events == cohort.people:
            where = "" if cohort.events == cohort.people else f" at site {listing(emptied)}"
            yield (
                f"No censored row is left{where}. Check censoring_lev, and that censored rows have"
                " a time."
            )
        if self._pool and self._pool.times.cells.has_near_ties():
            yield sent.NEAR_TIES
        if self._curves:
            yield from self._curves.warnings()
        yield from self._strata.warnings()

    def _baseline(self, last: Replies, beta: Floats) -> tuple[Ints, Floats, Floats]:
        """Each step's stratum, its time, and the log cumulative hazard at the pooled means."""
        labels = self._strata.labels
        if self._pool and self._pool.best:
            times = self._pool.times
            hazard = times.cells.running.forward(self._pool.best.terms.at_risk_increment)
            return (
                positions(times.labels, labels)[times.cells.group],
                times.cells.time,
                np.log(hazard),
            )
        parts = [
            (
                positions(self._strata.labels_at(site, curve.labels), labels)[curve.group],
                curve.time,
                np.log(curve.hazard) - beta @ self.cohort.recoding(site)[1:, 0],
            )
            for site, curve in last.each(sent.Baseline).items()
        ]
        stratum, time, log_hazard = (np.concatenate(column) for column in zip(*parts, strict=True))
        return stratum, time, log_hazard

    def _trend(self, last: Replies) -> sent.TimeTrend:
        trend = sent.TimeTrend(
            *(last.total(sent.TimeTrend, name) for name in ("score", "cross", "square"))
        )
        if self._pool and (best := self._pool.best):
            times = transformed_time(self._pool.times.cells.time, self.spec.ph_test)
            return trend.less_means(best.terms, times - self._origin, best.predicted)
        return trend

    def _tables(
        self, estimates: Estimates, point: Point, last: Replies, stop: Stop, warnings: list[str]
    ) -> dict[str, pa.Table]:
        assert self.null is not None
        warnings += self._warnings()
        events = self.cohort.events
        fitted = tables.criteria(point.loglik, int(estimates.kept.sum()), events)
        ties = ("_TIES_", self.spec.ties.upper())
        found = {
            "p_est": frames.table(
                *tables.estimate_columns(estimates, "Parameter"),
                *tables.wald_columns(estimates, "ChiSq", ("HazardRatio", "HRLowerCL", "HRUpperCL")),
                tables.note_column(estimates),
            ),
            "modelfit": tables.model_fit(tables.criteria(self.null.loglik, 0, events), fitted),
            "model_coeff": tables.coefficients(
                estimates, ties, stop is Stop.CONVERGED, ("_LNLIKE_", point.loglik)
            ),
            "cens_sum": self._strata.censoring_summary(),
        }
        found |= self._strata.baselines(
            *self._baseline(last, estimates.beta), estimates.beta, warnings
        )
        totals = {"Events": events, "Log Likelihood": point.loglik, **fitted}
        found |= tables.residual_tables(
            last, ("MeanXBeta", "MeanMartingale", "MeanDeviance"), totals
        )
        if self.spec.ph_test:
            found["ph_test"] = ph_table(estimates, point, self._trend(last))
        if self._curves:
            found["km"] = self._curves.table()
        return found

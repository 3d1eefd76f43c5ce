"""The center's half of the logistic model."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dra_center.analyses.coefficients import Estimates, Layout
from dra_center.analyses.newton import NewtonFit
from dra_center.pool import Replies
from dra_center.tables import frames
from dra_center.tables import regression as tables
from dra_center.tables.calibration import calibration_tables
from dra_center.tables.site_estimates import SiteFit
from dra_core.arrays import Floats
from dra_core.errors import RunError
from dra_core.labels import is_numeric
from dra_core.maths.newton import Point, Problem, Stop
from dra_core.records import replies as sent
from dra_core.records.parcel import Parcel
from dra_core.records.tasks import Propensity
from dra_core.spec import RunSpec
from dra_core.text import listing


class LogisticFit(NewtonFit):
    title = "Binary logit"

    def __init__(self, spec: RunSpec, task: Parcel, replies: Replies) -> None:
        super().__init__(spec, task, replies)
        cohort, intercept = self.cohort, not spec.no_intercept
        cohort.require_events(f'No row has "{spec.event_value}" in {spec.outcome}: set event_lev.')
        if cohort.events == cohort.people:
            raise RunError(f"every row is an event. Check {spec.outcome} and event_lev.")
        others = cohort.outcome_codes()[1]
        if len(others) > 1 and all(map(is_numeric, others)):
            raise RunError(
                f"{spec.outcome} has more than two values across the sites: {listing(others)} and "
                f"{spec.event_value}. Have them all code it alike."
            )
        problem = Problem.logistic(
            cohort.terms.centre, cohort.covariance, cohort.event_weight, cohort.weight, intercept
        )
        self._prepare(Layout(cohort, intercept, centred=intercept), problem)
        self._anchor(self._null_model(problem))
        self._observe_initial()

    def _null_model(self, problem: Problem) -> Point:
        """Every row has the same probability there, so the moments give all its terms."""
        cohort, terms = self.cohort, self.layout.terms
        share = 1 / (1 + np.exp(-problem.origin[0])) if self.layout.intercept else 0.5
        totals = self.first.each(sent.EventTotals)
        events = np.sum(
            [terms.recoding(cohort.moments[s].terms) @ t.total for s, t in totals.items()], axis=0
        )
        everyone = cohort.weight * np.append(1, cohort.terms.centre - terms.centre)
        return Point(
            problem.origin,
            cohort.event_weight * np.log(share)
            + (cohort.weight - cohort.event_weight) * np.log1p(-share),
            (events - share * everyone)[-self.layout.size :],
            problem.mass * problem.spread,
        )

    @staticmethod
    def _mass(counts: sent.RowCounts) -> float:
        return counts.event_weight * (1 - counts.event_weight / counts.weight)

    def _site_fits(self) -> Iterator[tuple[str, SiteFit]]:
        # A site fits all its levels, and together they would make up an intercept.
        if not (self.spec.no_intercept and self.spec.class_vars):
            yield from super()._site_fits()

    def facts(self) -> Iterator[tuple[str, object]]:
        yield "Event Value", self.spec.event_value
        yield "Events", self.cohort.events
        yield (
            "ROC and Hosmer-Lemeshow",
            "Binned at the sites by predicted value, without case weights",
        )
        if self.spec.by_site:
            yield (
                "Propensity Scores",
                "From each site's own fit (site_est). The other tables show the pooled fit",
            )

    def _propensity(self, beta: Floats, stop: Stop) -> Propensity | None:
        if stop is Stop.ITERATIONS and not self.spec.by_site:
            return None
        terms, share = self.layout.terms, self.cohort.event_weight / self.cohort.weight
        intercept = float(beta[0]) if self.layout.intercept else 0.0
        return Propensity(
            terms.variable, terms.level, terms.centre, intercept, beta[-len(terms) :], share
        )

    def _tables(
        self, estimates: Estimates, point: Point, last: Replies, stop: Stop, warnings: list[str]
    ) -> dict[str, pa.Table]:
        assert self.null is not None
        cohort = self.cohort
        others = cohort.outcome_codes()[1]
        if len(others) > 1:
            warnings.append(
                f"The sites code {self.spec.outcome} differently: {listing(others)} all count as "
                f"non-events, and only {self.spec.event_value} as the event."
            )
        fitted = tables.criteria(point.loglik, int(estimates.kept.sum()), cohort.people)
        without = tables.criteria(self.null.loglik, self.layout.intercept, cohort.people)
        totals = {"Events": cohort.events, "Log Likelihood": point.loglik, **fitted}
        measures = ("MeanXBeta", "MeanPredicted", "MeanResidual", "MeanDeviance")
        margin = frames.normal_quantile(self.spec.alpha) * estimates.errors(estimates.covariance)
        return {
            "p_est": frames.table(
                *tables.estimate_columns(estimates, "Variable"),
                ("HCStdErr", estimates.errors(estimates.sandwich)),
                *tables.wald_columns(
                    estimates, "WaldChiSq", ("OddsRatio", "ORLowerCL", "ORUpperCL")
                ),
                ("LowerCL", estimates.beta - margin),
                ("UpperCL", estimates.beta + margin),
                tables.note_column(estimates),
            ),
            "modelfit": tables.model_fit(without, fitted),
            "model_coeff": tables.coefficients(
                estimates, ("_LINK_", "LOGIT"), stop is Stop.CONVERGED, ("_LNLIKE_", point.loglik)
            ),
            **tables.residual_tables(last, measures, totals),
            **calibration_tables(last, self.spec.groups),
        }

"""A site's half of the Cox model."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from dra_core.errors import BadMessage, DataError
from dra_core.limits import MAX_EVENT_TIMES
from dra_core.maths.arrays import Floats, positions
from dra_core.maths.cells import Cells
from dra_core.maths.cox import CoxTerms, Events, transformed_time
from dra_core.maths.newton import Point, Problem
from dra_core.plan import Plan
from dra_core.records import replies, tasks
from dra_core.records.parcel import Parcel
from dra_core.records.shapes import Grid
from dra_core.records.tasks import Increments, RiskMeans
from dra_core.values.labels import case_warning, differ_only_in_case
from dra_site.analyses.cox import kernel
from dra_site.analyses.cox.by_group import GroupSums
from dra_site.analyses.cox.passes import Passes, Placement, grid_name
from dra_site.analyses.cox.profile import profile_drafts
from dra_site.analyses.model import KeepRows, SiteModel, event_total
from dra_site.analyses.own_fit import Evaluation, fit_locally
from dra_site.cohort.roles import STRATUM, Response
from dra_site.cohort.sample import Encoding, Sample
from dra_site.release.counts import Concentration
from dra_site.release.drafts import AllStrata, AtCoefficients, Draft, FullBaseline
from dra_site.rows.engine import total

_MOST_GIVEN_CELLS = 200_000  # beyond that the saved round is not worth the size of the reply


@dataclass(frozen=True)
class _Whole:
    """All three steps, on this site's own risk sets."""

    evaluation: Evaluation
    passes: Passes
    terms: CoxTerms

    def meat(self) -> Floats:
        return self.passes.meat(Increments.of(self.terms), RiskMeans.of(self.terms))


def residual_rows(sample: Sample, task: Parcel) -> Iterator[pa.RecordBatch]:
    """The residual file of a fit within sites, at the coefficients given."""
    terms, events = task[tasks.Coding].terms, kernel.own_events(sample, STRATUM)
    task.expect(coef=len(terms))
    grid = Placement.own(sample, events.cells)
    encoding, beta = sample.encoding(terms), task[tasks.Coefficients].beta
    passes = Passes(grid, encoding, beta)
    found = CoxTerms(Events(events.count, events.weight), passes.sums()[0])
    return passes.rows(Increments.of(found))


class CoxSite(SiteModel):
    """A Cox run at this site, which sums its rows at the coefficients that it is given."""

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self._events = kernel.own_events(sample, STRATUM)
        self._pooled: Placement | None = None
        path, times = sample.table.path, self._events.cells.time
        if len(times) > MAX_EVENT_TIMES:
            problem = f"there are over {MAX_EVENT_TIMES:,} distinct event times, the limit"
            raise DataError(path, problem, "Set time_unit.")
        if self.plan.model.ph_test == "log" and (times == 0).any():
            problem = "ph_test: log needs event times above 0"
            raise DataError(path, problem, "Use ph_test: identity.")

    @staticmethod
    def response(plan: Plan) -> Response:
        no_event = plan.model.censored_values + plan.model.competing_values
        return Response(
            plan.model.outcome, is_time=True, status=plan.model.censoring, listed=no_event
        )

    @cached_property
    def _own_grid(self) -> Placement:
        return Placement.own(self.sample, self._events.cells)

    @cached_property
    def _event_total(self) -> Floats:
        """Of 1 and of the site's own terms."""
        return np.asarray(
            total(self.sample.map(event_total, self.sample.encoding(self.census.terms)))
        )

    def _whole(self, encoding: Encoding, totals: Floats, beta: Floats) -> _Whole:
        passes = Passes(self._own_grid, encoding, beta)
        sums, concentration = passes.sums()
        terms = CoxTerms(Events(self._events.count, self._events.weight), sums)
        products, expected = passes.products(Increments.of(terms))
        information = terms.information(products)
        point = Point(beta, terms.loglik(beta, totals), terms.gradient(totals), information)
        if self.plan.rows.are_split and self.plan.secure_sums:
            concentration = Concentration()  # no coefficient makes one case outweigh another site's
        return _Whole(Evaluation(point, concentration, expected), passes, terms)

    def _describe(self, task: Parcel) -> list[Draft]:
        plan, census, events = self.plan, self.census, self._events
        encoding = self.sample.encoding(census.terms)

        def whole(beta: Floats) -> _Whole:
            return self._whole(encoding, self._event_total[1:], beta)

        covariance = self.scatter / (census.weight or 1)
        problem = Problem.of(census.terms.centre, covariance, census.event_weight)
        problem = problem.with_ridge(plan.model.ridge, census.terms.variable, plan.exposure)
        fit = fit_locally(problem, lambda beta: whole(beta).evaluation, possible=census.events > 0)
        drafts = fit.drafts(census, lambda beta: whole(beta).meat())
        drafts += [] if plan.is_variant or plan.rows.are_split else [self._strata(encoding)]
        if plan.model.one_round:
            drafts += profile_drafts(
                GroupSums.of(self._own_grid), Events(events.count, events.weight)
            )
        if plan.model.ph_test and census.events:
            times = transformed_time(events.cells.time, plan.model.ph_test)
            drafts.append(replies.MeanEventTime(float(np.average(times, weights=events.count))))
        initial = task.get(tasks.InitialValues)
        beta = initial.for_terms(census.terms) if initial else None
        if plan.model.pools_risk_sets:
            return drafts + self._describe_times(encoding, task.get(tasks.GivenTimes), beta)
        null = fit.path[0].point
        drafts.append(replies.NullLikelihood(null.loglik, null.gradient, null.information))
        return drafts + ([] if beta is None else [whole(beta).evaluation.draft()])

    def notices(self) -> Iterator[str]:
        yield from super().notices()
        if self._own_grid.has_near_ties():
            yield replies.NEAR_TIES
        if not self.plan.model.pools_risk_sets and differ_only_in_case(self.sample.labels(STRATUM)):
            yield case_warning(*self.plan.model.local_strata)

    def _strata(self, encoding: Encoding) -> AllStrata:
        labels = self.sample.labels(STRATUM)
        sums = np.zeros((len(encoding.columns), len(labels)))
        for strata, more in self.sample.map(kernel.stratum_sums, encoding):
            sums[:, strata] += more
        spread = np.sqrt(np.diag(self.scatter) / (self.census.weight or 1))
        return AllStrata(labels, self.census.tallies[STRATUM], sums, spread)

    def _describe_times(
        self, encoding: Encoding, given: tasks.GivenTimes | None, beta: Floats | None
    ) -> list[Draft]:
        events, labels = self._events, self.sample.labels(STRATUM)
        # Only behind the site's opt-in, since this error would confirm a guess at the times.
        if given and not np.isin(events.cells.time, given.time).all():
            raise DataError(
                self.sample.table.path,
                f"it has an event time that {self.plan.model.event_times_table} lacks",
                "Complete that table, or remove tbl_events_time_set from the run.",
            )
        drafts: list[Draft] = [
            replies.EventTimes.of(labels, events.cells, count=events.count, weight=events.weight),
            replies.EventTotals(self._event_total),
        ]
        if self.plan.model.efron:
            tied = Passes(self._own_grid, encoding, np.zeros(len(encoding.columns))).sums()[0].tied
            drafts += [] if tied is None else [replies.NullTiedSums(tied)]
        if given is None or beta is None or len(labels) * len(given.time) > _MOST_GIVEN_CELLS:
            return drafts
        times = np.unique(given.time)
        cells = Cells(np.repeat(np.arange(len(labels)), len(times)), np.tile(times, len(labels)))
        grid = replies.GivenGrid.of(labels, cells)
        passes = Passes(self._placed(grid), encoding, beta)
        return [*drafts, grid, self._null_sums(passes), self._sums_draft(passes, [])]

    def _placed(self, grid: Grid) -> Placement:
        group_of = positions(self.sample.labels(STRATUM), grid.labels)
        if self._pooled is None or self._pooled.name != grid_name(grid.cells, group_of):
            own = self._events.cells
            if (grid.cells.find(group_of[own.group], own.time) < 0).any():
                raise BadMessage("the pooled event times lack one of this site's")
            self._pooled = Placement(self.sample, grid.cells, group_of)
        return self._pooled

    @staticmethod
    def _null_sums(passes: Passes) -> Draft:
        at_null = Passes(passes.grid, passes.encoding, np.zeros_like(passes.beta))
        return replies.NullRiskSums(at_null.sums()[0].at_risk)

    @staticmethod
    def _sums_draft(passes: Passes, more: list[Draft]) -> Draft:
        sums, concentration = passes.sums()
        tied = [] if sums.tied is None else [replies.TiedSums(sums.tied)]
        drafts = [replies.RiskSums(sums.at_risk), *tied, *more]
        return AtCoefficients(drafts, concentration, [replies.Declined(overflow=False)])

    def evaluate(self, task: Parcel, keep_rows: KeepRows) -> list[Draft]:
        count = len(task[tasks.Coding].terms)
        task.expect(coef=count)
        evaluate = self._on_pooled_times if self.plan.model.pools_risk_sets else self._on_own_times
        return evaluate(task, keep_rows)

    def _at_given(self, task: Parcel) -> _Whole:
        coding = self.census.own_centre(task[tasks.Coding].terms)
        totals = (coding.recoding(self.census.terms) @ self._event_total)[1:]
        return self._whole(self.sample.encoding(coding), totals, task[tasks.Coefficients].beta)

    def _on_own_times(self, task: Parcel, keep_rows: KeepRows) -> list[Draft]:
        """Case (a)."""
        whole = self._at_given(task)
        if not task[tasks.Ask].summary or not whole.evaluation.point.is_finite():
            return [whole.evaluation.draft()]
        increments, cells = Increments.of(whole.terms), self._events.cells
        hazard = cells.running.forward(increments.at_risk)
        more: list[Draft] = [*whole.passes.residuals(self, increments, keep_rows)]
        if self.plan.rows.are_split:  # the site has its file of rows, but a bin may be one case
            more = []
        elif not self.plan.is_variant:
            more.append(FullBaseline(self.sample.labels(STRATUM), cells, hazard, self._events.rows))
        if self.plan.sandwich:
            more.append(replies.Sandwich(whole.meat()))
        if self.plan.model.ph_test:
            origin = task[tasks.TimeOrigin].origin
            centred = transformed_time(cells.time, self.plan.model.ph_test) - origin
            more.append(whole.passes.trend(increments, origin).less_means(whole.terms, centred))
        if self.plan.model.ph_test and self.plan.sandwich:
            more.append(whole.passes.trend_meat(increments, RiskMeans.of(whole.terms), origin))
        return [whole.evaluation.draft(*more)]

    def _on_pooled_times(self, task: Parcel, keep_rows: KeepRows) -> list[Draft]:
        """Case (b)."""
        grid = task[tasks.PooledTimes]
        task.expect(cell=len(grid.time))
        encoding = self.sample.encoding(task[tasks.Coding].terms)
        passes = Passes(self._placed(grid), encoding, task[tasks.Coefficients].beta)
        drafts = [self._null_sums(passes)] if task[tasks.Ask].null_sums else []
        if task[tasks.Ask].null_sums and passes.grid.has_near_ties():
            drafts.append(replies.Notices((replies.NEAR_TIES,)))
        if at_null := task.get(tasks.NullIncrements):
            null = Passes(passes.grid, encoding, np.zeros_like(passes.beta))
            drafts.append(replies.NullCurvature(null.products(at_null)[0]))
        more: list[Draft] = []
        if increments := task.get(Increments):
            more.append(replies.Curvature(passes.products(increments)[0]))
        if increments and task[tasks.Ask].summary:
            more += passes.residuals(self, increments, keep_rows)
            if self.plan.sandwich:
                means = task[RiskMeans].expect(term=len(passes.beta))
                more.append(replies.Sandwich(passes.meat(increments, means)))
            if self.plan.model.ph_test:
                origin = task[tasks.TimeOrigin].origin
                more.append(passes.trend(increments, origin))
            if self.plan.model.ph_test and self.plan.sandwich:
                more.append(passes.trend_meat(increments, means, origin))
        return [*drafts, self._sums_draft(passes, more)]

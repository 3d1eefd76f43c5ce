"""Case (b): risk sets that span sites. The sites sum their rows, and this turns sums into terms."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from dra_center.analyses.cohort import Cohort
from dra_center.pool import Replies, blaming
from dra_core.arrays import Floats, Ints, Labels, positions, sum_by
from dra_core.errors import RunError
from dra_core.labels import in_order
from dra_core.limits import MAX_EVENT_TIMES, MAX_VALUES_PER_FILE
from dra_core.maths.cells import Cells
from dra_core.maths.cox import CellSums, CoxTerms, Events
from dra_core.maths.newton import CONVERGED_SIZE, Point, Problem
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.parcel import Parcel, Record


@dataclass(frozen=True)
class MergedTimes:
    labels: Labels
    cells: Cells
    events: Events
    cell_of: dict[str, Ints]  # for each site's own event times


def merge_times(by_site: Mapping[str, sent.EventTimes]) -> MergedTimes:
    parts = by_site.values()
    labels = tuple(in_order(label for part in parts for label in part.labels))
    group = np.concatenate([positions(part.labels, labels)[part.group] for part in parts])
    cells, cell = Cells.distinct(group, np.concatenate([part.time for part in parts]))
    if len(cells) > MAX_EVENT_TIMES:
        raise RunError(f"there are over {MAX_EVENT_TIMES:,} event times, the limit. Set time_unit.")
    count = sum_by(cell, np.concatenate([part.count for part in parts]) * 1.0, len(cells))
    weight = sum_by(cell, np.concatenate([part.weight for part in parts]), len(cells))
    cell_of = np.split(cell, np.cumsum([len(part.time) for part in parts])[:-1])
    return MergedTimes(
        labels,
        cells,
        Events(count.astype(np.int64), weight),
        dict(zip(by_site, cell_of, strict=True)),
    )


@dataclass(frozen=True)
class Evaluation:
    point: Point
    terms: CoxTerms
    predicted: CoxTerms | None
    exact: bool  # whether the sites summed with the true increments, to within the tolerance


class PooledRisk:
    def __init__(
        self, cohort: Cohort, first: Replies, problem: Problem, own_information: Floats
    ) -> None:
        self._cohort = cohort
        self._problem = problem
        self._own_information = own_information
        self.tolerance = float(np.clip(cohort.spec.xconv, 1e-12, CONVERGED_SIZE))
        self.times = merge_times(first.each(sent.EventTimes))
        self._shape = (1 + len(cohort.terms), len(self.times.cells))
        if 3 * self._shape[0] * self._shape[1] > MAX_VALUES_PER_FILE * 0.99:
            raise RunError(
                f"a reply would be over the limit of {MAX_VALUES_PER_FILE:,} numbers. "
                "Add dp_cd to strata_vars, or set time_unit."
            )
        totals = first.each(sent.EventTotals)
        self._event_total: Floats = np.sum(
            [cohort.recoding(s) @ t.total for s, t in totals.items()], axis=0
        )[1:]
        self._null_tied = self._tied_at_null(first) if cohort.spec.efron else None
        self._null_terms: CoxTerms | None = None
        self.null: Point | None = None
        self.best: Evaluation | None = None

    def _tied_at_null(self, first: Replies) -> Floats:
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

    def regrid(self, first: Replies, beta: Floats) -> Replies:
        """First-round sums, on the given times and in each site's own terms, as later ones are."""
        cells, moved = self.times.cells, {}
        for site, grid in first.each(sent.GivenGrid).items():
            group = positions(self.times.labels, grid.labels)[cells.group]
            at = grid.cells.find(group, cells.time)
            to, records = self._cohort.recoding(site), list[Record]()
            for record in first.by_site[site]:
                if isinstance(record, sent.RiskSums):
                    with blaming(site):
                        record.expect(cell=len(grid.time))
                    shift = 1 if isinstance(record, sent.NullRiskSums) else np.exp(beta @ to[1:, 0])
                    records.append(
                        type(record)(shift * to @ np.pad(record.sums, ((0, 0), (0, 1)))[:, at])
                    )
                elif isinstance(record, sent.Declined):
                    records.append(record)
            moved[site] = Parcel(records)
        return Replies(moved)

    def _predicted(self, beta: Floats) -> CoxTerms | None:
        """From the nearer of the best point and the null model."""
        known = [(np.zeros_like(beta), self._null_terms)] if self._null_terms else []
        known += [(self.best.point.beta, self.best.terms)] if self.best else []
        if not known:
            return None
        start, terms = min(known, key=lambda pair: self._problem.size(beta - pair[0]))
        return CoxTerms(self.times.events, terms.sums.predicted(beta - start))

    @property
    def needs_null_sums(self) -> bool:
        return self._null_terms is None

    def records(self, beta: Floats, with_means: bool) -> Iterator[Record]:
        yield tasks.PooledTimes(self.times.labels, self.times.cells.group, self.times.cells.time)
        if predicted := self._predicted(beta):
            yield tasks.Increments.of(predicted)
        if self._null_terms and self.null is None:
            yield tasks.NullIncrements.of(self._null_terms)
        if with_means and self.best:
            yield tasks.RiskMeans.of(self.best.terms)

    def evaluate(self, beta: Floats, task: Parcel, replies: Replies) -> Evaluation | None:
        """None if a site declined, or the sums overflow."""
        replies.expect(cell=self._shape[1])
        used = task.get(tasks.Increments)
        predicted = self._predicted(beta) if used else None
        self._absorb_null(task, replies)
        if replies.some(sent.Declined):
            return None
        tied = replies.total(sent.TiedSums, "sums") if self._cohort.spec.efron else None
        sums = CellSums(replies.total(sent.RiskSums, "sums"), tied)
        if not sums.is_in_range:
            return None
        terms = CoxTerms(self.times.events, sums)
        if used and predicted:
            information = terms.information(replies.total(sent.Curvature, "products"), predicted)
            true = tasks.Increments.of(terms)
            errors = np.abs([used.at_risk - true.at_risk, used.own_event - true.own_event])
            exact = bool((errors <= self.tolerance * true.at_risk).all())
        else:
            information, exact = self._own_information + self._between_sites(terms, replies), False
        loglik = terms.loglik(beta, self._event_total)
        point = Point(beta, loglik, terms.gradient(self._event_total), information)
        return Evaluation(point, terms, predicted, exact)

    def _absorb_null(self, task: Parcel, replies: Replies) -> None:
        if self._null_terms is None:
            at_risk = replies.total(sent.NullRiskSums, "sums")
            self._null_terms = CoxTerms(self.times.events, CellSums(at_risk, self._null_tied))
        elif tasks.NullIncrements in task:
            products = replies.total(sent.NullCurvature, "products")
            information = self._null_terms.information(products)
            gradient = self._null_terms.gradient(self._event_total)
            self.null = Point(np.zeros_like(gradient), self.null_loglik, gradient, information)

    def _between_sites(self, terms: CoxTerms, replies: Replies) -> Floats:
        """What the sites' own matrices lack: how their means differ within each risk set."""
        pooled = terms.sums.at_risk
        between = np.zeros_like(self._own_information)
        for record in replies.each(sent.RiskSums).values():
            share = record.sums[0] / pooled[0]
            there = share > 0
            gap = (
                record.sums[1:, there] / record.sums[0, there]
                - pooled[1:, there] / pooled[0, there]
            )
            between += (gap * (share * terms.events.weight)[there]) @ gap.T
        return between

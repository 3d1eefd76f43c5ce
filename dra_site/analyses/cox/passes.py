"""The Cox kernel's passes, run over a site's chunks for one grid of event times."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from dra_core.maths.arrays import Floats, Ints
from dra_core.maths.cells import Cells, are_broken_ties
from dra_core.maths.cox import CellSums, transformed_time
from dra_core.records.replies import TimeTrend, TrendSandwich
from dra_core.records.tasks import Increments, RiskMeans
from dra_site.analyses.cox import kernel
from dra_site.analyses.cox.fine_gray import subdistribution_sets
from dra_site.analyses.model import KeepRows, SiteModel
from dra_site.analyses.residuals import file_rows, summarise
from dra_site.analyses.risk_sets import RiskSets
from dra_site.analyses.sandwich import sandwich_meat
from dra_site.cohort.roles import STRATUM
from dra_site.cohort.sample import Encoding, Sample
from dra_site.release.counts import Concentration
from dra_site.release.drafts import ByPrediction
from dra_site.rows.engine import total


def grid_name(cells: Cells, group_of: Ints) -> str:
    content = cells.group.tobytes() + cells.time.tobytes() + group_of.tobytes()
    return hashlib.sha256(content).hexdigest()[:16]


class Placement:
    """The place of each row among the event times of one grid."""

    def __init__(self, sample: Sample, cells: Cells, group_of: Ints) -> None:
        self.sample = sample
        self.name = grid_name(cells, group_of)
        self.sets = RiskSets(cells, late_entry=sample.plan.rows.entry is not None)
        if sample.plan.model.fine_gray:
            self.sets = subdistribution_sets(sample, cells)
        self.slots = sample.keep(self.name, kernel.place, self.sets, group_of)
        self._group_of = group_of

    @classmethod
    def own(cls, sample: Sample, cells: Cells) -> Self:
        """Among the site's own event times."""
        return cls(sample, cells, np.arange(sample.label_count(STRATUM)))

    def has_near_ties(self) -> bool:
        misses = self.sample.map(kernel.near_misses, self.sets.cells, self._group_of)
        return are_broken_ties(total(misses))


@dataclass(frozen=True)
class Passes:
    """The Cox model's passes over a site's rows, at one set of coefficients."""

    grid: Placement
    encoding: Encoding
    beta: Floats

    @property
    def _arguments(self) -> tuple[object, ...]:
        return self.grid.slots, self.encoding, self.beta

    def _hazard(self, increments: Increments) -> Floats:
        return np.asarray(self.grid.sets.by_slot(increments.at_risk, increments.own_event)[0])

    def sums(self) -> tuple[CellSums, Concentration]:
        sample, sets = self.grid.sample, self.grid.sets
        by_slot, concentration = np.zeros((1 + len(self.beta), sets.slot_count)), Concentration()
        for parts, more in sample.map(kernel.slot_sums, *self._arguments, sets.slot_count):
            concentration += more
            for slots, sums in parts:
                for row, addition in zip(by_slot, sums, strict=True):
                    row[slots] += addition
        at_risk, tied = sets.totals(by_slot)
        return CellSums(at_risk, tied if sample.plan.model.efron else None), concentration

    def products(self, increments: Increments) -> tuple[Floats, Concentration]:
        """Also how the expected events are spread over the rows."""
        parts = self.grid.sample.map(kernel.products, *self._arguments, self._hazard(increments))
        products, expected = total(parts)
        return products, expected

    def _meat(self, increments: Increments, means: RiskMeans, factors: Floats) -> Floats:
        at_risk = np.vstack([increments.at_risk, means.at_risk])
        own_event = np.vstack([increments.own_event, means.own_event])
        tables = np.array([self.grid.sets.by_slot(at_risk * f, own_event * f) for f in factors])
        size, arguments = (
            len(factors) * len(self.beta),
            (*self._arguments, tables, means.mean, factors),
        )
        return sandwich_meat(self.grid.sample, size, kernel.score_residuals, *arguments)

    def meat(self, increments: Increments, means: RiskMeans) -> Floats:
        return self._meat(increments, means, np.ones((1, len(self.grid.sets.cells))))

    def trend_meat(self, increments: Increments, means: RiskMeans, origin: float) -> TrendSandwich:
        centred = self._centred_times(origin)
        return TrendSandwich(self._meat(increments, means, np.array([centred**0, centred])))

    def _centred_times(self, origin: float) -> Floats:
        transform = self.grid.sample.plan.model.ph_test
        return transformed_time(self.grid.sets.cells.time, transform) - origin

    def trend(self, increments: Increments, origin: float) -> TimeTrend:
        """Plain sums as yet: whoever has the risk sets' means takes those off."""
        sample, sets = self.grid.sample, self.grid.sets
        centred = self._centred_times(origin)
        powers = np.array([centred, centred**2])
        hazards = sets.by_slot(powers * increments.at_risk, powers * increments.own_event)
        arguments = (*self._arguments, hazards, sample.plan.model.ph_test, origin)
        return TimeTrend(*total(sample.map(kernel.trend_sums, *arguments)))

    def _for_residuals(self, increments: Increments) -> tuple[object, ...]:
        cumulative = self.grid.sets.cells.running.forward(increments.at_risk)
        return *self._arguments, self._hazard(increments), cumulative

    def residuals(
        self, model: SiteModel, increments: Increments, keep_rows: KeepRows
    ) -> list[ByPrediction]:
        arguments = self._for_residuals(increments)
        return summarise(model, keep_rows, False, kernel.residuals, *arguments)

    def rows(self, increments: Increments) -> Iterator[pa.RecordBatch]:
        return file_rows(self.grid.sample, kernel.residuals, *self._for_residuals(increments))

"""The table `periods`: the exposure's hazard ratio within each stretch of follow-up."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dra_center.analyses.variants import VariantFit, VariantFits
from dra_center.findings.part import CenterPart, Finding
from dra_center.parts import FirstRound
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_center.tables.cox import RATIO
from dra_core.parts.periods import PeriodsPart
from dra_core.plan import Plan
from dra_core.records.parcel import Parcel


class Periods(VariantFits):
    def __init__(self, plan: Plan, task: Parcel, first: Pool) -> None:
        super().__init__(PeriodsPart().variants(plan), task, first)
        self._plan = plan
        self._starts = np.array([0, *plan.study.periods])

    def failures(self) -> Iterator[tuple[VariantFit, str]]:
        for start, each in zip(self._starts, self.each, strict=True):
            if each.failure and each.events != 0:
                yield each, f"The period from {start:g} has no fit: {each.failure}"

    def finish(self) -> Finding:
        _, estimates, errors, notes = zip(*(period.result() for period in self.each), strict=True)
        beta, error = np.array(estimates), np.array(errors)
        margin = frames.normal_quantile(self._plan.model.alpha) * error
        events = [period.events for period in self.each]
        table = frames.table(
            ("From", self._starts * 1.0),
            ("To", np.append(self._starts[1:], np.nan)),
            ("Events", pa.array(events, pa.int64())),
            ("Estimate", beta),
            ("StdErr", error),
            *zip(RATIO, np.exp([beta, beta - margin, beta + margin]), strict=True),
            (
                "Note",
                ["no events" if n == 0 else note for n, note in zip(events, notes, strict=True)],
            ),
        )
        return Finding({"periods": table}, held=self.held("Periods"))


def begin(first: FirstRound) -> Iterator[CenterPart]:
    yield Periods(first.plan, first.task, first.pool)

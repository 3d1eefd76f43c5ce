"""Kaplan-Meier curves: a round each for event times, risk sets and robust errors."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dra_center.analyses.cox.across_sites import merge_times
from dra_center.pool import Replies
from dra_center.tables import frames
from dra_core.arrays import Floats
from dra_core.labels import case_warning, differ_only_in_case
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.parcel import Parcel, Record
from dra_core.spec import RunSpec
from dra_core.text import listing


class Curves:
    def __init__(self, spec: RunSpec, first: Replies) -> None:
        self._spec = spec
        found = first.each(sent.CurveEvents)
        self._times = merge_times(found)
        self.levels = {level for events in found.values() for level in events.levels}
        # Greenwood's formula would take the weights for counts of people.
        self.robust = spec.sandwich or any(events.fractional for events in found.values())
        self._at_risk: Floats | None = None
        self._variance: Floats | None = None

    @property
    def is_complete(self) -> bool:
        return self._variance is not None

    def warnings(self) -> Iterator[str]:
        name = self._spec.km_var or ""
        if without_events := sorted(self.levels - set(self._times.labels)):
            yield f"No events where {name} is {listing(without_events)}: that curve stays at 1."
        if differ_only_in_case(self.levels):
            yield case_warning(name)
        if self._times.cells.has_near_ties():
            yield sent.NEAR_TIES

    def _rates(self, at_risk: Floats) -> tasks.CurveRates:
        events = self._times.events.weight
        survivors = at_risk - events
        some = survivors > 1e-12 * at_risk
        return tasks.CurveRates(
            np.where(some, events / at_risk, 1), np.where(some, 1 / survivors, 0)
        )

    def records(self) -> Iterator[Record]:
        if not self.is_complete:
            yield tasks.CurveTimes(
                self._times.labels, self._times.cells.group, self._times.cells.time
            )
            if self._at_risk is not None:
                yield self._rates(self._at_risk)

    def absorb(self, task: Parcel, replies: Replies) -> None:
        replies.expect(step=len(self._times.cells))
        if tasks.CurveRates in task:
            self._variance = replies.total(sent.CurveVariance, "total")
        elif tasks.CurveTimes in task:
            self._at_risk = replies.total(sent.CurveAtRisk, "weight")
            rates = self._rates(self._at_risk)
            if not self.robust:
                self._variance = self._times.cells.running.forward(
                    rates.hazard * rates.per_survivor
                )

    def table(self) -> pa.Table:
        assert self._at_risk is not None and self._variance is not None
        cells = self._times.cells
        survival = np.exp(cells.running.forward(np.log1p(-self._rates(self._at_risk).hazard)))
        error = np.where(survival > 0, np.sqrt(self._variance), np.nan)  # of log S
        margin = np.exp(frames.normal_quantile(self._spec.alpha) * error)
        return frames.table(
            frames.Named(
                self._spec.km_var or "", frames.typed(self._times.labels).take(cells.group)
            ),
            frames.Named(self._spec.outcome, cells.time),
            ("AtRisk", self._at_risk),
            ("Event", self._times.events.weight),
            ("Survival", survival),
            ("StdErr", survival * error),
            ("LowerCL", survival / margin),
            ("UpperCL", np.minimum(survival * margin, 1)),
        )

"""Kaplan-Meier curves: a round each for event times, risk sets and robust errors."""

import numpy as np
import pyarrow as pa

from dra_center.findings.part import CenterPart, Finding
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_core.maths.arrays import Floats
from dra_core.plan import Plan
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.parcel import Parcel
from dra_core.text import listing
from dra_core.values.labels import case_warning, differ_only_in_case


class Curves(CenterPart):
    """The part that makes format 1's Kaplan-Meier curves, at the exact event times."""

    def __init__(self, plan: Plan, first: Pool) -> None:
        self._plan = plan
        found = first.each(sent.CurveEvents)
        self._times = first.times(sent.CurveEvents)
        self.levels = {level for events in found.values() for level in events.levels}
        # Greenwood's formula would take the weights for counts of people.
        self.robust = plan.sandwich or any(events.fractional for events in found.values())
        self._at_risk: Floats | None = None
        self._variance: Floats | None = None

    def warnings(self) -> list[str]:
        name, found = self._plan.study.km_var or "", []
        if without_events := sorted(self.levels - set(self._times.labels)):
            levels = listing(without_events)
            found.append(f"No events where {name} is {levels}: that curve stays at 1.")
        if differ_only_in_case(self.levels):
            found.append(case_warning(name))
        return found + [sent.NEAR_TIES] * self._times.cells.has_near_ties()

    def _rates(self, at_risk: Floats) -> tasks.CurveRates:
        events = self._times.events.weight
        survivors = at_risk - events
        some = survivors > 1e-12 * at_risk
        return tasks.CurveRates(
            np.where(some, events / at_risk, 1), np.where(some, 1 / survivors, 0)
        )

    def ask(self) -> Parcel:
        if self._variance is not None:
            return Parcel()
        times = tasks.CurveTimes(
            self._times.labels, self._times.cells.group, self._times.cells.time
        )
        return Parcel([times] if self._at_risk is None else [times, self._rates(self._at_risk)])

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        steps = len(self._times.cells)
        if tasks.CurveRates in asked:
            self._variance = pool.total(sent.CurveVariance, step=steps).total
        elif tasks.CurveTimes in asked:
            self._at_risk = pool.total(sent.CurveAtRisk, step=steps).weight
            rates = self._rates(self._at_risk)
            if not self.robust:
                self._variance = self._times.cells.running.forward(
                    rates.hazard * rates.per_survivor
                )

    def finish(self) -> Finding:
        limits = f"Log scale, {'robust' if self.robust else 'Greenwood'} variance"
        return Finding({"km": self._table()}, [("Kaplan-Meier Limits", limits)])

    def _table(self) -> pa.Table:
        assert self._at_risk is not None and self._variance is not None
        cells = self._times.cells
        survival = np.exp(cells.running.forward(np.log1p(-self._rates(self._at_risk).hazard)))
        error = np.where(survival > 0, np.sqrt(self._variance), np.nan)  # of log S
        margin = np.exp(frames.normal_quantile(self._plan.model.alpha) * error)
        return frames.table(
            frames.Named(
                self._plan.study.km_var or "", frames.typed(self._times.labels).take(cells.group)
            ),
            frames.Named(self._plan.model.outcome, cells.time),
            ("AtRisk", self._at_risk),
            ("Event", self._times.events.weight),
            ("Survival", survival),
            ("StdErr", survival * error),
            ("LowerCL", survival / margin),
            ("UpperCL", np.minimum(survival * margin, 1)),
        )

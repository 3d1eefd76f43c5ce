"""Curves of cumulative incidence, and the risks read from them. On a grid they take one round."""

import numpy as np
import pyarrow as pa

from dra_center.analyses.describe import held_note
from dra_center.analyses.part import Finding, Part
from dra_center.pool import Pool
from dra_center.tables.risk import Curve, km_table, risk_table
from dra_core.arrays import Floats, Labels
from dra_core.labels import case_warning, differ_only_in_case, in_order
from dra_core.maths.cells import Cells
from dra_core.maths.incidence import Incidence, curves_of, grid_cells
from dra_core.records import study, tasks
from dra_core.records.parcel import Parcel
from dra_core.records.replies import CurveEvents
from dra_core.records.study import COMPETING, CURVES, EVENT, STATUSES
from dra_core.spec import RunSpec


class Risks(Part):
    def __init__(self, spec: RunSpec, first: Pool) -> None:
        self._spec = spec
        self._steps: study.GridSteps | None = None
        self._errors: study.GridErrors | None = None
        self._held = first.holding_back(CURVES)
        self._levels: Labels = ()
        if self._held:
            return
        if spec.km_unit:
            self._steps = first.steps(spec.grid_steps)
            self._levels = self._steps.levels
            self._cells = grid_cells(len(self._levels), spec.grid_steps, spec.km_unit)
            return
        times = first.times(CurveEvents)
        found = (level for events in first.each(CurveEvents).values() for level in events.levels)
        self._levels = tuple(in_order([*found, *times.labels]))
        group = np.array([self._levels.index(label) for label in times.labels], dtype=np.int64)
        self._cells = Cells(group[times.cells.group], times.cells.time)

    @property
    def _is_robust(self) -> bool:
        """Greenwood's formula would take the weights for counts of people."""
        spec = self._spec
        return bool(
            spec.sandwich or spec.competing_values or (self._steps and self._steps.fractional)
        )

    def ask(self) -> Parcel:
        spec, steps = self._spec, self._steps
        if not self._levels or self._errors:
            return Parcel()
        grid = (self._levels, self._cells.group, self._cells.time)
        if steps is None:
            return Parcel([tasks.CurveTimes(*grid)])
        if self._is_robust and (spec.id_var or spec.entry):
            weight = steps.weight
            return Parcel(
                [tasks.PooledSteps(*grid, steps.at_risk, weight[EVENT], weight[COMPETING])]
            )
        return Parcel()

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        if tasks.CurveTimes not in asked and tasks.PooledSteps not in asked:
            return
        steps, self._held = len(self._cells), pool.holding_back(CURVES)
        if self._held:
            self._levels = ()
        elif tasks.CurveTimes in asked:
            self._steps = pool.total(study.EventSteps, step=steps, status=len(STATUSES))
        else:
            kind = study.GridErrors if self._spec.km_unit else study.EventErrors
            areas = len(self._levels) * len(self._spec.risk_times)
            self._errors = pool.total(kind, step=steps, area=areas)

    def warnings(self) -> list[str]:
        spec = self._spec
        if self._held:
            return [
                f"There are no curves or risks: they were {held_note(spec, self._held)}, since a "
                "step has too few events or people (min_count_per_grp). Raise km_unit, end "
                "risk_times earlier, or ask for allow_curves."
            ]
        return [case_warning(spec.km_var or "")] if differ_only_in_case(self._levels) else []

    def finish(self) -> Finding:
        spec, steps = self._spec, self._steps
        if not self._levels or steps is None:
            return Finding()
        sums = (steps.at_risk, steps.weight[EVENT], steps.weight[COMPETING])
        placed = curves_of(self._cells, len(self._levels), *sums)
        curves = [
            Curve(level, curve, *self._variances(number, within, curve, steps))
            for number, (level, (within, curve)) in enumerate(
                zip(self._levels, placed, strict=True)
            )
        ]
        tables: dict[str, pa.Table] = {"km": km_table(spec, curves)}
        if spec.risk_times:
            tables["risk"] = risk_table(spec, curves)
        variance = "robust" if self._is_robust else "Greenwood"
        facts: list[tuple[str, object]] = [
            ("Kaplan-Meier Limits", f"Log scale, {variance} variance")
        ]
        if spec.km_unit:
            facts.append(("Curves", f"Times are rounded up to multiples of {spec.km_unit:g}"))
        return Finding(tables, facts)

    def _variances(
        self, number: int, within: slice, curve: Incidence, steps: study.GridSteps
    ) -> tuple[Floats, Floats]:
        times = np.array(self._spec.risk_times)
        if self._errors:
            of_area = self._errors.of_area.reshape(len(self._levels), len(times))
            return self._errors.of_risk[within], of_area[number]
        if not self._is_robust:
            return curve.greenwood(times)
        return curve.variances(curve.squares_from_the_start(steps.weight_square[:, within]), times)

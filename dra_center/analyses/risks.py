"""Curves of cumulative incidence, and the risks read from them. On a grid they take one round."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dra_center.analyses.describe import held_note
from dra_center.findings.part import CenterPart, Finding
from dra_center.pool import Pool
from dra_center.tables.risk import Curve, km_table, risk_table
from dra_core.maths.arrays import Floats, Labels, positions
from dra_core.maths.cells import Cells
from dra_core.maths.incidence import Incidence, curves_of
from dra_core.plan import Plan
from dra_core.records import study, tasks
from dra_core.records.life_table import Estimate, has_matched_curves
from dra_core.records.parcel import Parcel
from dra_core.records.replies import NEAR_TIES, CurveEvents
from dra_core.records.study import COMPETING, CURVES, ENTERED, EVENT, STATUSES
from dra_core.text import listing
from dra_core.values.labels import case_warning, differ_only_in_case, in_order


@dataclass(frozen=True)
class _Steps:
    """The network's sums, and for each step the moment that stands for it."""

    ends: Cells
    weight: Floats  # by status
    weight_square: Floats
    fractional: int
    estimate: Estimate

    @classmethod
    def on_a_grid(cls, table: study.LifeTable, ends: Cells) -> "_Steps":
        sums = (table.weight[:ENTERED], table.weight_square)
        return cls(ends, *sums, table.fractional, Estimate.of(table, ends))

    @classmethod
    def at_event_times(cls, sums: study.EventSteps, times: Cells) -> "_Steps":
        nothing = np.zeros(len(times))
        exact = Estimate(times.time, sums.at_risk, sums.at_risk, nothing + 1, nothing, nothing)
        return cls(times, sums.weight, sums.weight_square, sums.fractional, exact)


class Risks(CenterPart):
    """The part that pools the curves of cumulative incidence into `km` and `risk`."""

    def __init__(self, plan: Plan, first: Pool) -> None:
        self._plan, self._times = plan, np.array(plan.study.risk_times)
        self._steps: _Steps | None = None
        self._errors: study.GridErrors | None = None
        self._products = self._products_in(first)
        self._held = first.holding_back(CURVES)
        self._levels: Labels = ()
        self._of_event_times: list[str] = []
        if self._held:
            return
        if plan.study.km_unit:
            if pooled := first.life_table(plan):
                self._levels, self._steps = pooled[0].levels, _Steps.on_a_grid(*pooled)
            return
        times = first.times(CurveEvents)
        found = (level for events in first.each(CurveEvents).values() for level in events.levels)
        self._levels = levels = tuple(in_order([*found, *times.labels]))
        if flat := listing(level for level in levels if level not in times.labels):
            self._of_event_times.append(
                f"No events where {plan.study.km_var} is {flat}: that curve stays at 1."
            )
        self._of_event_times += [NEAR_TIES] * times.cells.has_near_ties()
        # Each of risk_times is a step too, for those then at risk.
        group = positions(times.labels, levels)[times.cells.group]
        self._event_times, _ = Cells.distinct(
            np.append(group, np.repeat(np.arange(len(levels)), len(self._times))),
            np.append(times.cells.time, np.tile(self._times, len(levels))),
        )

    def _products_in(self, pool: Pool) -> study.SetProducts | None:
        if not pool.has(study.SetProducts):
            return None
        return pool.total(study.SetProducts, measure=2, risk_time=len(self._times), set_part=4)

    @property
    def _is_robust(self) -> bool:
        """Greenwood's formula would take the weights for counts of people."""
        plan = self._plan
        return bool(
            plan.sandwich or plan.model.competing_values or (self._steps and self._steps.fractional)
        )

    @property
    def _is_matched(self) -> bool:
        return bool(self._plan.design.match and self._plan.sandwich)

    def ask(self) -> Parcel:
        plan, steps = self._plan, self._steps
        if not self._levels or self._errors:
            return Parcel()
        if steps is None:
            times = self._event_times
            return Parcel([tasks.CurveTimes(self._levels, times.group, times.time)])
        asks_for_sets = self._is_matched and not plan.model.one_round
        if not (self._is_robust and (plan.rows.cluster or plan.rows.entry or asks_for_sets)):
            return Parcel()
        time = steps.estimate.time
        sums = (steps.estimate.exposed, steps.weight[EVENT], steps.weight[COMPETING])
        return Parcel([tasks.PooledSteps(self._levels, steps.ends.group, time, *sums)])

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        grid = asked.get(tasks.CurveTimes) or asked.get(tasks.PooledSteps)
        if grid is None:
            return
        steps, self._held = len(grid.time), pool.holding_back(CURVES)
        if self._held:
            self._levels = ()
        elif tasks.CurveTimes in asked:
            sums = pool.total(study.EventSteps, step=steps, status=len(STATUSES))
            self._steps = _Steps.at_event_times(sums, grid.cells)
        else:
            kind = study.GridErrors if self._plan.study.km_unit else study.EventErrors
            self._errors = pool.total(kind, step=steps, area=len(self._levels) * len(self._times))
            self._products = self._products_in(pool)

    def warnings(self) -> list[str]:
        plan = self._plan
        if self._held:
            return [
                f"There are no curves or risks: they were {held_note(plan, self._held)}, since a "
                "step has too few events or people (min_count_per_grp). Raise km_unit, end "
                "risk_times earlier, or ask for allow_curves."
            ]
        found = [case_warning(plan.study.km_var or "")] if differ_only_in_case(self._levels) else []
        return [*found, *self._of_event_times]

    def finish(self) -> Finding:
        plan, steps = self._plan, self._steps
        if not self._levels or steps is None:
            return Finding()
        curves, correlation = self._curves(steps)
        tables: dict[str, pa.Table] = {"km": km_table(plan, curves)}
        if plan.study.risk_times:
            tables["risk"] = risk_table(plan, curves, correlation)
        variance = "robust" if self._is_robust else "Greenwood"
        facts: list[tuple[str, object]] = [
            ("Kaplan-Meier Limits", f"Log scale, {variance} variance")
        ]
        if plan.study.km_unit:
            merged = ", merged where events are few" * bool(plan.study.ends)
            facts.append(("Curves", f"A life table, in steps of {plan.study.km_unit:g}{merged}"))
        warnings = [*self._of_missing_times(curves), *self._of_wide_steps(curves, steps)]
        if self._is_matched:
            how, is_short = self._how_sets_count()
            facts.append(("Errors of the Curves", how))
            warnings += [f"Errors of the curves: {how[0].lower()}{how[1:]}."] * is_short
        return Finding(tables, facts, warnings)

    def _how_sets_count(self) -> tuple[str, bool]:
        """In words, and whether that falls short of the fit's clustering."""
        plan = self._plan
        if self._products and len(self._levels) == 2:
            own = "" if self._errors else ", as estimated from each site's own curves"
            return f"Clustered by matched set{own}", False
        if self._errors and not has_matched_curves(plan):
            return "Clustered by matched set", False
        if not has_matched_curves(plan) and plan.model.one_round:
            return "Not clustered by matched set. For that, remove one_round", True
        return "Not fully clustered by matched set, since a site held those sums back", True

    def _curves(self, steps: _Steps) -> tuple[list[Curve], Floats]:
        """With the correlation of two curves' risks, and of their areas, at each of risk_times."""
        times, estimate = self._times, steps.estimate
        sums = (estimate.exposed, steps.weight[EVENT], steps.weight[COMPETING])
        placed = curves_of(Cells(steps.ends.group, estimate.time), len(self._levels), *sums)
        effects, correlation = np.ones((len(placed), 2, len(times))), np.zeros((2, len(times)))
        if self._products and len(placed) == 2:
            measures = np.array([curve.measures(times) for _, curve in placed])
            found, correlation = _effect_of_sets(self._products, measures)
            effects = effects if self._errors else found
        curves = []
        for number, (within, curve) in enumerate(placed):
            ends, effect = steps.ends.time[within], effects[number]
            of_risk, of_area = self._variances(number, within, curve, steps)
            of_risk = of_risk * (np.interp(ends, times, effect[0]) if len(times) else 1)
            of_area = of_area * effect[1]
            spread = (steps.weight_square[EVENT] * estimate.time_variance)[within]
            whole = of_area + curve.timing_variance(spread, times)
            correlation[1] *= np.sqrt(np.where(whole > 0, np.maximum(of_area, 0) / whole, 1))
            at_risk = estimate.at_end[within]
            curves.append(Curve(self._levels[number], curve, ends, at_risk, of_risk, whole))
        return curves, correlation

    def _variances(
        self, number: int, within: slice, curve: Incidence, steps: _Steps
    ) -> tuple[Floats, Floats]:
        if self._errors:
            of_area = self._errors.of_area.reshape(len(self._levels), len(self._times))
            return self._errors.of_risk[within], of_area[number]
        if not self._is_robust:
            return curve.greenwood(self._times)
        leaving = (steps.weight_square[:, within], steps.estimate.censored_share[within])
        return curve.variances(curve.squares_from_the_start(*leaving), self._times)

    def _of_missing_times(self, curves: list[Curve]) -> Iterator[str]:
        plan, times = self._plan, self._times

        def said(chosen: Floats) -> str:
            return f"There is no risk at {listing(f'{time:g}' for time in chosen)}"

        is_late = times > (plan.rows.max_time or np.inf)
        if is_late.any():
            yield f"{said(times[is_late])}: that is past max_time. Change one of the two."
        for curve in curves:
            if (is_past := ~(curve.reaches(plan, times) | is_late)).any():
                yield (
                    f"{said(times[is_past])} where {plan.study.km_var} is {curve.level}: that is "
                    "past the group's follow-up. End risk_times earlier."
                )

    def _of_wide_steps(self, curves: list[Curve], steps: _Steps) -> Iterator[str]:
        """The order of events and censoring within a step is not known, nor the curve's shape."""
        wide: set[float] = set()
        for number, curve in enumerate(curves):
            within, risk = steps.ends.group == number, curve.incidence.risk
            rise, estimate = np.diff(risk, prepend=0), steps.estimate
            is_doubtful = rise * estimate.turnover[within] / 12 > curve.error / 2
            is_steep = (rise > max(0.25, risk[-1:].sum() / 2)) & (
                estimate.time_variance[within] > 0
            )
            # The last events of such a step weigh most, so its error is taken for too small.
            is_emptied = (estimate.at_end < estimate.exposed / 4) & (estimate.turnover > 0.5)
            is_rough = is_emptied[within] & (rise > curve.error)
            wide.update(curve.ends[is_doubtful | is_steep | is_rough].tolist())
        if wide:
            remedy = (
                "Lower km_unit, unless the sites have merged the step: only more risk_times within"
                " it can then cut it."
                if self._plan.study.ends
                else "Lower km_unit."
            )
            yield (
                f"The curves need a finer grid before {listing(f'{end:g}' for end in sorted(wide))}"
                ". One step there holds so much of the events or the censoring that the risk and"
                f" its error are rough. {remedy}"
            )


def _effect_of_sets(products: study.SetProducts, measures: Floats) -> tuple[Floats, Floats]:
    """What the sets multiply each curve's variances by, and the two curves' correlation."""
    pooled = np.einsum("amt,ab->mtab", measures, np.eye(2))
    centring = np.concatenate([np.broadcast_to(np.eye(2), pooled.shape), -pooled], axis=-1)
    by_set, by_row = (
        centring @ sums @ centring.swapaxes(-1, -2) for sums in (products.by_set, products.by_row)
    )
    clustered, plain = (np.einsum("mtaa->amt", each) for each in (by_set, by_row))
    is_known = (clustered > 0) & (plain > 0)
    scale = np.sqrt(np.where(is_known, clustered, np.inf).prod(axis=0))
    effects = np.divide(clustered, plain, out=np.ones_like(plain), where=is_known)
    return effects, (by_set[..., 0, 1] / scale).clip(-1, 1)

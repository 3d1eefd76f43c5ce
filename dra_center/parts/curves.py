"""Curves of cumulative incidence, and the risks read from them. On a grid they take one round."""

from collections.abc import Iterator
from dataclasses import astuple, dataclass

import numpy as np

from dra_center.analyses.spans import SpreadCurve
from dra_center.findings.held import Held, How, held_note
from dra_center.findings.part import CenterPart, Finding
from dra_center.parts import FirstRound
from dra_center.pool import Pool
from dra_center.tables.risk import (
    Curve,
    at_risk_table,
    km_table,
    risk_table,
    whole_but_for_rounding,
)
from dra_core.maths.arrays import Floats, Ints, Labels, Mask
from dra_core.maths.incidence import Incidence, curves_of, with_times
from dra_core.parts.curves import (
    COMPETING,
    EVENT,
    MOVES,
    STATUSES,
    CurveSpans,
    EventErrors,
    EventSteps,
    RiskErrors,
    SetProducts,
    grid_of,
    has_matched_curves,
)
from dra_core.plan import Plan
from dra_core.records import tasks
from dra_core.records.parcel import Parcel
from dra_core.records.replies import NEAR_TIES, CurveEvents
from dra_core.records.study import CURVES
from dra_core.text import listing
from dra_core.values.labels import case_warning, differ_only_in_case, in_order

# A risk or a restricted mean is given only if it is surely within this share of its error of the
# value at the exact times.
_MOST_DOUBT = 0.25
_MOST_MARKS = 7


class Risks(CenterPart):
    """The part that pools the curves of cumulative incidence into `km`, `risk` and `at_risk`."""

    def __init__(self, plan: Plan, first: Pool) -> None:
        self._plan, self._times = plan, np.array(plan.study.risk_times)
        self._errors: EventErrors | RiskErrors | None = None
        self._products = self._products_in(first)
        self._held = first.holding_back(CURVES)
        self._levels: Labels = ()
        self._steps: list[Steps] = []
        self._is_fractional = False
        self._warnings: list[str] = []
        if self._held:
            return
        if plan.study.km_unit:
            self._from_spans(first)
        else:
            self._from_event_times(first)
        if differ_only_in_case(self._levels):
            self._warnings.append(case_warning(plan.study.km_var or ""))

    def _from_spans(self, first: Pool) -> None:
        shape = {"step": len(grid_of(self._plan)), "move": len(MOVES), "power": 2}
        replies = first.each(CurveSpans, None, **shape).values()
        self._levels = tuple(in_order(level for sums in replies for level in sums.levels))
        self._is_fractional = any(sums.fractional for sums in replies)
        for level in self._levels:
            parts = [(sums, sums.levels.index(level)) for sums in replies if level in sums.levels]
            self._steps.append(SpreadCurve(self._plan, parts))

    def _from_event_times(self, first: Pool) -> None:
        times = first.times(CurveEvents)
        found = (level for events in first.each(CurveEvents).values() for level in events.levels)
        self._levels = levels = tuple(in_order([*found, *times.labels]))
        if flat := listing(level for level in levels if level not in times.labels):
            name = self._plan.study.km_var
            self._warnings.append(f"No events where {name} is {flat}: that curve stays at 1.")
        self._warnings += [NEAR_TIES] * times.cells.has_near_ties()
        # These are steps too, for those then at risk.
        self._marks = np.union1d(self._times, _round_times(times.cells.time.max(initial=0)))
        self._cells = with_times(levels, times.labels, times.cells, self._marks.tolist())

    def _products_in(self, pool: Pool) -> SetProducts | None:
        if not pool.has(SetProducts):
            return None
        return pool.total(SetProducts, measure=2, risk_time=len(self._times), set_part=4)

    @property
    def _is_robust(self) -> bool:
        """Greenwood's formula would take the weights for counts of people."""
        return bool(self._plan.sandwich or self._plan.model.competing_values or self._is_fractional)

    @property
    def _is_matched(self) -> bool:
        return bool(self._plan.design.match and self._plan.sandwich)

    def ask(self) -> Parcel:
        plan = self._plan
        if not self._levels or self._errors:
            return Parcel()
        if not self._steps:
            return Parcel([tasks.CurveTimes(self._levels, self._cells.group, self._cells.time)])
        asks_for_sets = self._is_matched and not plan.model.one_round
        if not (self._is_robust and (plan.rows.cluster or plan.rows.entry or asks_for_sets)):
            return Parcel()
        curves = [steps.incidence for steps in self._steps]
        group = np.repeat(np.arange(len(curves)), [len(curve.time) for curve in curves])
        return Parcel(
            [tasks.PooledSteps(self._levels, group, *np.hstack(list(map(astuple, curves))))]
        )

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        grid = asked.get(tasks.CurveTimes) or asked.get(tasks.PooledSteps)
        if grid is None:
            return
        steps, levels, times = len(grid.time), len(self._levels), len(self._times)
        self._held = pool.holding_back(CURVES)
        if self._held:
            self._levels = ()
        elif tasks.CurveTimes in asked:
            sums = pool.total(EventSteps, step=steps, counted=steps, status=len(STATUSES))
            placed = curves_of(grid.cells, levels, sums.at_risk, *sums.weight[[EVENT, COMPETING]])
            self._is_fractional = bool(sums.fractional)
            self._steps = [_at_event_times(curve, sums, at, self._marks) for at, curve in placed]
        else:
            self._products = self._products_in(pool)
            self._errors = (
                pool.total(RiskErrors, measure=2, level=levels, risk_time=times)
                if self._plan.study.km_unit
                else pool.total(EventErrors, step=steps, area=levels * times)
            )

    def warnings(self) -> list[str]:
        return self._warnings

    def finish(self) -> Finding:
        plan = self._plan
        if self._held:
            note = (
                f"There are no curves or risks: they were {held_note(plan, self._held)}, since a "
                "group has too few events or people in all (min_count_per_grp). "
                f"{'Ask' if plan.secure_sums else 'Use secure_sums, or ask'} for allow_curves."
            )
            return Finding(held=[Held("Curves and risks", How.HELD, note, self._held)])
        if not (self._levels and self._steps):
            return Finding()
        curves, correlation = self._curves()
        tables = {"km": km_table(plan, curves), "at_risk": at_risk_table(plan, curves)}
        if plan.study.risk_times:
            tables["risk"] = risk_table(plan, curves, correlation)
        variance = "robust" if self._is_robust else "Greenwood"
        facts: list[tuple[str, object]] = [
            ("Kaplan-Meier Limits", f"Log scale, {variance} variance")
        ]
        if plan.study.km_unit:
            steps = f"in steps of {plan.study.km_unit:g}, merged where people are few"
            facts.append(("Curves", f"A life table, {steps}"))
        warnings = list(dict.fromkeys(self._of_missing(curves)))
        if self._is_matched:
            how, is_short = self._how_sets_count()
            facts.append(("Errors of the Curves", how))
            warnings += [f"Errors of the curves: {how[0].lower()}{how[1:]}."] * is_short
        return Finding(tables, facts, warnings, held=list(dict.fromkeys(self._cut_off(curves))))

    def _is_cut_off(self, curve: Curve) -> Mask:
        """Which of risk_times lie past the end that the sites gave a curve."""
        is_past = self._times * (1 - 1e-9) > curve.incidence.time[-1]
        return np.asarray(is_past & (self._times <= (self._plan.rows.max_time or np.inf)))

    def _cut_off(self, curves: list[Curve]) -> Iterator[Held]:
        for curve in curves:
            if times := listing(f"{time:g}" for time in self._times[self._is_cut_off(curve)]):
                note = (
                    f"There is no risk at {times}: the people or the events after it are too few "
                    "for min_cell_size. Set max_time to it, or ask for an earlier time."
                )
                yield Held("Risks", How.HELD, note)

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

    def _curves(self) -> tuple[list[Curve], Floats]:
        """With the correlation of two curves' risks, and of their areas, at each of risk_times."""
        times, count = self._times, len(self._steps)
        effects, correlation = np.ones((count, 2, len(times))), np.zeros((2, len(times)))
        if self._products and count == 2:
            measures = np.array([steps.incidence.measures(times) for steps in self._steps])
            found, correlation = _effect_of_sets(self._products, measures)
            effects = effects if self._errors else found
        return [self._curve(number, effects[number]) for number in range(count)], correlation

    def _curve(self, number: int, effect: Floats) -> Curve:
        """`effect` multiplies its variances at risk_times."""
        steps, times, errors = self._steps[number], self._times, self._errors
        curve, is_lacking = steps.incidence, np.zeros(len(times), dtype=bool)
        of_risk, of_area = self._variances(number)
        at_times = np.array([np.append(of_risk, 0)[curve.step_at(times)], of_area])
        if isinstance(errors, RiskErrors):
            is_lacking = errors.lacking[number] > 0
            is_known = (at_times > 0) & ~is_lacking
            effect = np.where(is_known, errors.variance[:, number] / at_times, 1)
        of_risk = of_risk * (np.interp(curve.time, times, effect[0]) if len(times) else 1)
        at_times = np.maximum(at_times * effect, 0)
        is_close = _is_close(steps.doubts(times), at_times) & ~is_lacking
        ends = steps.ends
        if isinstance(steps, SpreadCurve):
            ends = steps.drawn(lambda doubt, at: _is_close(doubt, of_risk[at]))
        followed = whole_but_for_rounding(steps.followed)
        return Curve(
            self._levels[number],
            curve,
            ends,
            of_risk,
            at_times[1],
            is_close,
            followed,
            steps.people,
        )

    def _variances(self, number: int) -> tuple[Floats, Floats]:
        steps, errors = self._steps[number], self._errors
        curve, times = steps.incidence, self._times
        if isinstance(errors, EventErrors):
            of_area = errors.of_area.reshape(len(self._levels), len(times))
            return errors.of_risk[self._cells.group == number], of_area[number]
        if not self._is_robust:
            return curve.greenwood(times)
        if self._plan.rows.entry:
            return curve.variances(curve.squares_of_events(steps.weight_square), times)
        return curve.variances(curve.squares_from_the_start(steps.weight_square), times)

    def _of_missing(self, curves: list[Curve]) -> Iterator[str]:
        plan, times = self._plan, self._times

        def said(chosen: Mask, what: str = "risk") -> str:
            return f"There is no {what} at {listing(f'{time:g}' for time in times[chosen])}"

        is_late = times > (plan.rows.max_time or np.inf)
        if is_late.any():
            yield f"{said(is_late)}: that is past max_time. Change one of the two."
        for curve, steps in zip(curves, self._steps, strict=True):
            where = f"where {plan.study.km_var} is {curve.level}"
            is_cut_off = self._is_cut_off(curve)
            is_reached = curve.reaches(plan, times)
            if (is_past := ~(is_reached | is_late | is_cut_off)).any():
                yield (
                    f"{said(is_past)} {where}: that is past the group's follow-up. End risk_times "
                    "earlier."
                )
            for what, is_close in zip(("risk", "restricted mean"), curve.is_close, strict=True):
                if (is_rough := is_reached & ~is_close).any():
                    yield f"{said(is_rough, what)} {where}: {self._why_rough()}"
                is_reached = is_reached & is_close
            if isinstance(steps, SpreadCurve) and steps.folded[COMPETING]:
                yield (
                    f"Competing events were too few to be told apart {where}, at some site or in "
                    "all. The curve counts them as censoring."
                )

    def _why_rough(self) -> str:
        remedy = (
            "list times with more events between them"
            if self._plan.secure_sums
            else "use secure_sums"
        )
        return (
            "the grid's steps leave it in doubt by over a quarter of its error. Lower km_unit; or "
            f"where steps were merged for few events, {remedy}."
        )


def _is_close(doubt: Floats, variance: Floats) -> Mask:
    return np.asarray(doubt <= _MOST_DOUBT * np.sqrt(np.maximum(variance, 0)) + 1e-7)


def _round_times(last: float) -> Floats:
    """A few from 0, evenly spaced, for the numbers at risk."""
    power = 10 ** np.floor(np.log10((last or 1) / _MOST_MARKS))
    unit = next(power * each for each in (1, 2, 5, 10) if last / (power * each) <= _MOST_MARKS)
    return np.asarray(unit * np.arange(last // unit + 1))


@dataclass(frozen=True)
class _EventTimes:
    """One curve at the exact times, in the same terms as a `SpreadCurve`."""

    incidence: Incidence
    weight_square: Floats
    ends: Ints
    people: dict[float, int]

    def doubts(self, times: Floats) -> Floats:
        return np.zeros((2, len(times)))

    @property
    def followed(self) -> Floats:
        return self.incidence.at_risk


Steps = SpreadCurve | _EventTimes


def _at_event_times(curve: Incidence, sums: EventSteps, at: slice, marks: Floats) -> Steps:
    ends = np.flatnonzero(curve.events + curve.competing)
    people = sums.people[at][np.searchsorted(curve.time, marks)]
    counted = dict(zip(marks.tolist(), people.tolist(), strict=True))
    return _EventTimes(curve, sums.weight_square[:, at], ends, counted)


def _effect_of_sets(products: SetProducts, measures: Floats) -> tuple[Floats, Floats]:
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


def begin(first: FirstRound) -> Iterator[CenterPart]:
    yield Risks(first.plan.standardised(), first.pool)

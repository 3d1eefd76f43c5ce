"""The tables `km`, `risk` and `at_risk`, from curves of cumulative incidence."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dra_center.tables import frames
from dra_core.maths.arrays import Floats, Ints, Mask
from dra_core.maths.incidence import Incidence
from dra_core.plan import Plan
from dra_core.plan.names import is_among

_RISK_COLUMNS = ("AtRisk", "Risk", "StdErr", "LowerCL", "UpperCL", "RMST", "RMSTStdErr")


@dataclass(frozen=True)
class Curve:
    """One group's incidence, with its variances and what may be shown of it."""

    level: str
    incidence: Incidence
    shown: Ints  # its steps that are rows of `km`
    variance: Floats  # of the risk, at each step
    area_variance: Floats  # at each of risk_times
    is_close: Mask  # there, whether the risk and its area are near those at the exact times
    at_risk: Floats  # weighted, at each step
    people: dict[float, int]  # at risk, at some times

    @property
    def error(self) -> Floats:
        return np.where(
            self.incidence.risk < 1 - 1e-12, np.sqrt(np.maximum(self.variance, 0)), np.nan
        )

    def weight_at(self, time: float) -> float:
        """Of the people at risk, at one of the times at which they are counted."""
        at = np.searchsorted(self.incidence.time, time * (1 - 1e-9))
        return float(self.at_risk[at]) if at < len(self.at_risk) else 0.0

    def reaches(self, plan: Plan, times: Floats) -> Mask:
        """Whether someone is followed to each time."""
        own = self.incidence
        is_followed = times * (1 - 1e-9) <= own.time[own.at_risk > 0].max(initial=-1)
        return np.asarray(is_followed & (times <= (plan.rows.max_time or np.inf)))


def _risk_limits(plan: Plan, risk: Floats, error: Floats) -> tuple[Floats, Floats]:
    """As `survfit` has them: on the log of survival, or with competing events on that of risk."""
    z = frames.normal_quantile(plan.model.alpha)
    if plan.model.competing_values:
        margin = np.exp(z * np.where(risk > 0, error / risk, 0))
        return risk / margin, np.minimum(risk * margin, 1)
    margin = np.exp(z * error / (1 - risk))
    return np.maximum(1 - (1 - risk) * margin, 0), 1 - (1 - risk) / margin


def whole_but_for_rounding(counts: Floats) -> Floats:
    return np.where(np.isclose(counts, np.rint(counts), 1e-12, 1e-9), np.rint(counts), counts)


def km_table(plan: Plan, curves: Sequence[Curve]) -> pa.Table:
    last = (plan.rows.max_time or np.inf) * (1 + 1e-9)

    def of_one(number: int, curve: Curve) -> Floats:
        own = curve.incidence
        at = curve.shown[own.time[curve.shown] <= last]
        since = (np.diff(each.cumsum()[at], prepend=0) for each in (own.events, own.competing))
        counts = whole_but_for_rounding(np.array([curve.at_risk[at], *since]))
        columns = [np.full(len(at), number), own.time[at], *counts, own.risk[at], curve.error[at]]
        return np.array(columns)[:, counts.any(axis=0)]  # a grid may outlast the rows

    parts = np.hstack([of_one(number, curve) for number, curve in enumerate(curves)])
    group, time, at_risk, events, competing, risk, error = parts
    low, high = _risk_limits(plan, risk, error)
    levels = frames.typed([curve.level for curve in curves]).take(group.astype(np.int64))
    return frames.table(
        frames.Named(plan.study.km_var or "", levels),
        frames.Named(plan.model.outcome, time),
        ("AtRisk", at_risk),
        ("Event", events),
        *([("Competing", competing)] if plan.model.competing_values else []),
        ("Survival", 1 - risk),
        ("StdErr", error),
        ("LowerCL", 1 - high),
        ("UpperCL", 1 - low),
    )


def at_risk_table(plan: Plan, curves: Sequence[Curve]) -> pa.Table:
    last = (plan.rows.max_time or np.inf) * (1 + 1e-9)
    rows = [
        (number, time, people, curve.weight_at(time))
        for number, curve in enumerate(curves)
        for time, people in curve.people.items()
        if time <= last
    ]
    group, time, people, weight = np.reshape(rows, (-1, 4)).T
    levels = frames.typed([curve.level for curve in curves]).take(group.astype(np.int64))
    return frames.table(
        frames.Named(plan.study.km_var or "", levels),
        ("Time", time * 1.0),
        ("N", people.astype(np.int64)),
        ("Weight", weight * 1.0),
    )


def _at_times(plan: Plan, curve: Curve) -> Floats:
    """A row for each of the columns of `risk`."""
    own, times = curve.incidence, np.array(plan.study.risk_times)
    step = own.step_at(times)
    risk, error = np.append(own.risk, 0)[step], np.append(curve.error, 0)[step]
    at_risk = np.append(curve.at_risk, 0)[step]
    area_error = np.sqrt(np.maximum(curve.area_variance, 0))
    limits = _risk_limits(plan, risk, error)
    columns = np.array([at_risk, risk, error, *limits, times - own.area(times), area_error])
    is_given = (
        curve.is_close[[0, 0, 0, 0, 0, 1, 1]] & curve.is_close[0] & curve.reaches(plan, times)
    )
    return np.where(is_given, columns, np.nan)


def _contrasts(
    plan: Plan, treated: Floats, untreated: Floats, correlation: Floats
) -> dict[str, Floats]:
    z, nothing = frames.normal_quantile(plan.model.alpha), np.full(treated.shape[1], np.nan)
    estimates, errors = (np.array([treated[at], untreated[at]]) for at in ([1, 5], [2, 6]))

    def of_gap(each: Floats) -> Floats:
        variance = (each**2).sum(axis=0) - 2 * correlation * each.prod(axis=0)
        return np.asarray(np.sqrt(np.maximum(variance, 0)))

    gap, gap_error = estimates[0] - estimates[1], of_gap(errors)
    ratio = np.where(estimates[1] > 0, estimates[0] / estimates[1], np.nan)
    of_log = of_gap(errors / estimates)
    gap_limits = gap[0] + z * gap_error[0] * np.array([[-1], [1]])
    ratio_limits = ratio[0] * np.exp(z * of_log[0] * np.array([[-1], [1]]))
    ratio_error = ratio * of_log
    return {
        "difference": np.array([nothing, gap[0], gap_error[0], *gap_limits, gap[1], gap_error[1]]),
        "ratio": np.array(
            [nothing, ratio[0], ratio_error[0], *ratio_limits, ratio[1], ratio_error[1]]
        ),
    }


def risk_table(plan: Plan, curves: Sequence[Curve], correlation: Floats) -> pa.Table:
    """The groups are named treated and untreated where km_var is the exposure, or may be."""
    groups = {curve.level: _at_times(plan, curve) for curve in curves}
    is_exposure = not plan.exposure or is_among(plan.exposure, [plan.study.km_var or ""])
    exposed = plan.treated_level
    if is_exposure and len(groups) == 2 and exposed in groups and (plan.exposure or "0" in groups):
        treated = groups.pop(exposed)
        (untreated,) = groups.values()
        contrasts = _contrasts(plan, treated, untreated, correlation)
        groups = {"treated": treated, "untreated": untreated} | contrasts
    columns = np.stack(list(groups.values()), axis=-1).reshape(len(_RISK_COLUMNS), -1)
    return frames.table(
        ("Time", np.repeat(plan.study.risk_times, len(groups))),
        ("Group", list(groups) * len(plan.study.risk_times)),
        *zip(_RISK_COLUMNS, columns, strict=True),
    )

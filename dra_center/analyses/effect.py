"""The exposure's effect: treated against untreated, however the model codes it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dra_center.findings.coefficients import Estimates
from dra_center.findings.part import CenterPart, Finding, Status
from dra_center.tables import frames
from dra_core.plan import Plan
from dra_core.plan.effects import TIMES
from dra_core.plan.names import is_among
from dra_core.records.shapes import NUMERIC
from dra_core.values.labels import is_numeric


def is_in_model(plan: Plan) -> bool:
    return is_among(plan.exposure or "", plan.model.covariates)


def doubt_of_exposure(plan: Plan) -> str | None:
    """Why a run must not start: it treats one term apart, and does not say which."""
    apart = {
        "subgroups": plan.study.subgroups,
        "periods": plan.study.periods,
        "ridge": plan.model.ridge,
    }
    keys = [key for key, value in apart.items() if value]
    if not (keys and plan.exposure) or is_in_model(plan) or len(plan.model.covariates) == 1:
        return None
    return (
        f'{keys[0]} needs to know which term is the exposure, and "{plan.exposure}" is not among'
        " independent_vars. Name that term as exposure_var."
    )


@dataclass(frozen=True)
class Effect:
    """One coefficient, times `factor`: the treated's value of its term less the untreated's."""

    estimates: Estimates
    place: int
    factor: float = 1.0
    compares_groups: bool = False  # otherwise it is only the term that `name` names

    @classmethod
    def of(cls, estimates: Estimates) -> "Effect":
        """The exposure's; failing that, the first term's."""
        layout, plan = estimates.layout, estimates.layout.cohort.plan
        exposure = plan.treatment.casefold()
        places = [at for at, name in enumerate(layout.variables) if name.casefold() == exposure]
        if not places:
            return cls(estimates, int(layout.intercept))
        factor = _contrast(estimates, places[0]) if len(places) == 1 else None
        return cls(estimates, places[0], factor or 1.0, bool(factor))

    @property
    def name(self) -> str:
        layout = self.estimates.layout
        return (layout.variables if self.compares_groups else layout.names)[self.place]

    @property
    def is_modified(self) -> bool:
        """Whether an interaction makes it the effect only where another term is 0."""
        layout = self.estimates.layout
        parts = (
            name for each in layout.cohort.plan.model.interactions for name in each.split(TIMES)
        )
        return is_among(layout.variables[self.place], parts)

    @property
    def fault(self) -> str:
        if self.estimates.usable[self.place]:
            return ""
        return "infinite" if self.estimates.infinite[self.place] else "aliased"

    @property
    def value(self) -> float:
        return np.nan if self.fault else self.factor * float(self.estimates.beta[self.place])

    @property
    def error(self) -> float:
        errors = self.estimates.errors(self.estimates.covariance)
        return abs(self.factor) * float(errors[self.place])

    def table(self) -> pa.Table:
        plan = self.estimates.layout.cohort.plan
        margin = frames.normal_quantile(plan.model.alpha) * self.error
        numbers = {
            "Estimate": self.value,
            "StdErr": self.error,
            "LowerCL": self.value - margin,
            "UpperCL": self.value + margin,
            "Sign": self.factor,
        }
        return frames.table(
            ("Exposure", [self.name]),
            ("Treated", [plan.treated_level]),
            *((name, np.array([value])) for name, value in numbers.items()),
        )


class EffectPart(CenterPart):
    """The table `effect`, or a warning that no coefficient compares the two groups."""

    def __init__(self, plan: Plan, estimates: Callable[[], tuple[Estimates, Status]]) -> None:
        self._plan, self._estimates = plan, estimates

    def finish(self) -> Finding:
        effect, exposure = Effect.of(self._estimates()[0]), self._plan.exposure
        if effect.compares_groups:
            return Finding({"effect": effect.table()})
        why, remedy = "is not a term of the model", "If a term holds it, name that as exposure_var"
        if is_in_model(self._plan):
            why, remedy = "does not have two levels", "Have every site code it alike"
        warning = f"The exposure {exposure} {why}, so no estimate compares its groups. {remedy}."
        return Finding(warnings=[warning])


def _contrast(estimates: Estimates, place: int) -> float | None:
    layout, cohort = estimates.layout, estimates.layout.cohort
    treated, level = cohort.plan.treated_level, layout.levels[place]
    if level != NUMERIC:
        reference = cohort.references[layout.variables[place]]
        return {level: 1.0, reference: -1.0}.get(treated)
    if not is_numeric(treated):
        return None
    # A column of two values t and u has the variance (t - mean)(mean - u).
    term = place - layout.intercept
    gap, variance = float(treated) - cohort.terms.centre[term], cohort.covariance[term, term]
    return float(f"{gap + variance / gap:.9g}") if gap and variance > 0 else 1.0

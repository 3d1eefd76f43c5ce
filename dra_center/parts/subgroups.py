"""The table `subgroups`: the exposure's effect within each listed level."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dra_center.analyses.variants import VariantFit, VariantFits
from dra_center.findings.part import CenterPart, Finding, Measured
from dra_center.parts import FirstRound
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_center.tables.cox import RATIO
from dra_center.tables.diagnostics import lack_of, meets
from dra_center.tables.glm import RATIOS
from dra_center.tables.site_estimates import heterogeneity
from dra_core.parts.groups import GroupTotals
from dra_core.parts.overlap import MOST_IMBALANCE
from dra_core.parts.subgroups import SubgroupsPart
from dra_core.plan import Family, Plan
from dra_core.records.parcel import Parcel
from dra_core.records.study import GROUPS
from dra_core.text import listing

_BY_GROUP = ("NTreated", "NUntreated", "EventsTreated", "EventsUntreated")


def _by_group(subgroup: VariantFit, first: Pool) -> list[int | None]:
    """Given only if they lack no site."""
    if subgroup.people and not first.holding_back(GROUPS):
        total = first.total_of_those_sent(GroupTotals, stage=2, arm=2, rate_part=4)
        if total and total.people[1].sum() >= subgroup.people:
            return [*total.people[1, ::-1].tolist(), *total.events[1, ::-1].tolist()]
    return [None] * len(_BY_GROUP)


class Subgroups(VariantFits):
    """The part that repeats the fit in each subgroup, and tests whether their effects differ."""

    def __init__(self, plan: Plan, task: Parcel, first: Pool) -> None:
        super().__init__(SubgroupsPart().variants(plan), task, first)
        self._plan = plan
        self._groups = [_by_group(each, first.section(tag)) for tag, each in self._by_tag.items()]
        self._levels = [
            (name, at) for name, levels in plan.study.subgroups.items() for at in levels
        ]

    def failures(self) -> Iterator[tuple[VariantFit, str]]:
        for (variable, level), each in zip(self._levels, self.each, strict=True):
            if each.failure:
                yield each, f"The subgroup {variable} = {level} has no fit: {each.failure}"

    def finish(self) -> Finding:
        plan, each = self._plan, self.each
        terms, estimates, errors, notes = zip(
            *(subgroup.result() for subgroup in each), strict=True
        )
        beta, error = np.array(estimates), np.array(errors)
        variables = np.array([variable for variable, _ in self._levels])
        # A column for each subgroup, which holds the estimates of all its variable's levels.
        together = (variables[:, None] == variables) & (error > 0)[:, None]
        cochran, df = heterogeneity(
            np.where(together, beta[:, None], 0), np.where(together, error[:, None] ** 2, np.inf)
        )
        lacks_a_level = np.isin(variables, variables[~(error > 0)]) & (df > 0)
        partial = np.where(lacks_a_level, "ProbInteraction lacks a level with no estimate", "")
        margin = frames.normal_quantile(plan.model.alpha) * error
        limits = np.array([beta, beta - margin, beta + margin])
        if plan.model.family is Family.LINEAR:
            effect = zip(("LowerCL", "UpperCL"), limits[1:], strict=True)
        else:
            effect = zip(RATIOS.get(plan.model.family, RATIO), np.exp(limits), strict=True)
        table = frames.table(
            ("Variable", variables.tolist()),
            ("Level", [level for _, level in self._levels]),
            ("N", pa.array([subgroup.people for subgroup in each], pa.int64())),
            ("Events", pa.array([subgroup.events for subgroup in each], pa.int64())),
            ("Estimate", beta),
            ("StdErr", error),
            *effect,
            ("ProbInteraction", frames.chi_square_tail(cochran, df)),
            ("Note", [note or str(more) for note, more in zip(notes, partial, strict=True)]),
            ("Parameter", terms),
            ("MaxSMD", pa.array([subgroup.largest_smd.value for subgroup in each], pa.float64())),
            *(
                (name, pa.array([own[at] for own in self._groups], pa.int64()))
                for at, name in enumerate(_BY_GROUP)
            ),
        )
        measured = {"balance": self._balance()}
        return Finding({"subgroups": table}, measured=measured, held=self.held("Subgroups"))

    def _balance(self) -> Measured:
        fitted = {
            f"{variable} = {level}": each.largest_smd
            for (variable, level), each in zip(self._levels, self.each, strict=True)
            if not each.failure
        }
        uneven = listing(
            (n for n, smd in fitted.items() if not meets("balance", smd.value or 0)), 5
        )
        doubts = [f"Some terms are over {MOST_IMBALANCE} within {uneven}."] * bool(uneven)
        partial = (name for name, smd in fitted.items() if smd.doubts)
        return Measured(None, [*doubts, *lack_of(partial, "some variables within ")])


def begin(first: FirstRound) -> Iterator[CenterPart]:
    yield Subgroups(first.plan, first.task, first.pool)

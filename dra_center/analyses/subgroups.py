"""The fit again in each listed level, in the same rounds. If one fails, the rest stand."""

import contextlib
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dra_center.analyses.effect import Effect
from dra_center.analyses.families import fit_of
from dra_center.analyses.site_balance import largest_smd
from dra_center.findings.cohort import Cohort
from dra_center.findings.part import CenterPart, Finding
from dra_center.findings.people import all_heads
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_center.tables.cox import RATIO
from dra_center.tables.glm import RATIOS
from dra_center.tables.site_estimates import heterogeneity
from dra_core.errors import BadMessage, RunError
from dra_core.plan import Family, Plan
from dra_core.records.masked import FIT
from dra_core.records.parcel import Parcel
from dra_core.records.replies import Withheld
from dra_core.text import counted


class _Subgroup:
    def __init__(self, plan: Plan, task: Parcel, first: Pool) -> None:
        assert plan.rows.subgroup
        self.variable, self.level = plan.rows.subgroup
        self.failure = ""
        self.people: int | None = None
        self.events: int | None = None
        self.largest_smd = np.nan
        with self._noting_failure():
            _require_answers(first)
            cohort = Cohort(plan, first)
            self.people, self.events = all_heads(cohort).people, cohort.events
            self.largest_smd = largest_smd(first)
            self._fit = fit_of(cohort, task)

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except BadMessage:
            raise
        except RunError as error:
            self.failure = str(error)

    def ask(self) -> Parcel:
        with self._noting_failure():
            return Parcel() if self.failure else self._fit.ask()
        return Parcel()

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        with self._noting_failure():
            _require_answers(pool)
            if not self.failure:
                self._fit.absorb(asked, pool)

    def result(self) -> tuple[str, float, float, str]:
        """The exposure's term, its estimate, the error of that, and a note."""
        if self.failure:
            return "", np.nan, np.nan, self.failure
        estimates, status = self._fit.estimates()
        effect = Effect.of(estimates)
        note = effect.fault or (status.reason if status.code == 2 else "")
        if effect.is_modified and not note:
            note = "the main term alone, beside an interaction"
        return effect.name, effect.value, effect.error, note


def _require_answers(pool: Pool) -> None:
    if held := pool.holding_back(FIT):
        raise RunError(f"the guards of {counted(held, 'site')} refuse it, on the network's counts.")
    if refusals := pool.by_site(Withheld):
        raise RunError(" ".join(f"site {s}: {' '.join(r.reason)}" for s, r in refusals.items()))


class Subgroups(CenterPart):
    def __init__(self, plan: Plan, task: Parcel, first: Pool) -> None:
        self._plan = plan
        self._each = {
            tag: _Subgroup(repeat, task.sections[tag], first.section(tag))
            for tag, repeat in plan.repeats()
        }

    def ask(self) -> Parcel:
        asked = {tag: subgroup.ask() for tag, subgroup in self._each.items()}
        return Parcel(sections={tag: task for tag, task in asked.items() if task})

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        for tag, task in asked.sections.items():
            self._each[tag].absorb(task, pool.section(tag))

    def warnings(self) -> list[str]:
        return [
            f"The subgroup {each.variable} = {each.level} has no fit: {each.failure}"
            for each in self._each.values()
            if each.failure
        ]

    def finish(self) -> Finding:
        plan, each = self._plan, list(self._each.values())
        terms, estimates, errors, notes = zip(
            *(subgroup.result() for subgroup in each), strict=True
        )
        beta, error = np.array(estimates), np.array(errors)
        variables = np.array([subgroup.variable for subgroup in each])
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
            ("Level", [subgroup.level for subgroup in each]),
            ("N", pa.array([subgroup.people for subgroup in each], pa.int64())),
            ("Events", pa.array([subgroup.events for subgroup in each], pa.int64())),
            ("Estimate", beta),
            ("StdErr", error),
            *effect,
            ("ProbInteraction", frames.chi_square_tail(cochran, df)),
            ("Note", [note or str(more) for note, more in zip(notes, partial, strict=True)]),
            ("Parameter", terms),
            ("MaxSMD", np.array([subgroup.largest_smd for subgroup in each])),
        )
        return Finding({"subgroups": table})

"""A run's cohort, as a list of steps over the rows of its data set.

A step may leave rows out, change their times or weigh them. A row counts in `attrition` under the
first reason that it meets. The site has a function for each action, in `cohort/steps.py`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from dra_core.expressions.tree import Kind
from dra_core.plan.codes import CodeSets, Records
from dra_core.plan.formulas import Formula
from dra_core.plan.model import Family, Model
from dra_core.plan.names import ByName
from dra_core.plan.raw import CaseSeries, RawCohort
from dra_core.plan.values import Design, Study

OUTSIDE_SUBGROUP = "outside the subgroup"
PRIOR_OUTCOME = "outcome on or before day 0"
ENTRY_IN_LAST_UNIT = "entry and time in one time_unit"
NO_WEIGHT = "weight not positive"
# Why a design on the score leaves a row out. A row's code is its reason's place here, from 1.
DESIGN_REASONS = "trimmed", "unmatched", "stratum of the score lacks a group"
TRIMMED, UNMATCHED, ONE_GROUP = DESIGN_REASONS


class Subgroup(NamedTuple):
    variable: str
    level: str


@dataclass(frozen=True)
class Rows:
    """Which of a site's rows a run takes, what it adds to them, and how much each counts."""

    dataset: str
    derive: tuple[Formula, ...]
    conditions: tuple[Formula, ...]  # the propensity run's `where`, then the rest of this run's
    column_kinds: ByName[Kind]
    weight: str | None
    freq: str | None
    id_var: str | None
    entry: str | None
    max_time: float | None
    time_unit: float | None
    records: Records | None
    subgroup: Subgroup | None = None  # in the repeat of a run in one of its subgroups
    period: tuple[float, float] | None = None  # in one of its periods: other events do not count
    # Without id_var: person_var, by which errors are clustered if anyone has several rows.
    person: str | None = None
    code_sets: CodeSets = ()  # those that the run names, and its propensity run
    cohort: RawCohort | None = None  # if the site makes the rows from its own tables

    @property
    def cluster(self) -> str | None:
        return self.id_var or self.person

    @property
    def are_split(self) -> bool:
        """Whether each person is a stratum, whose rows share out their days."""
        return isinstance(self.cohort, CaseSeries)

    @property
    def may_repeat_people(self) -> bool:
        """Whether person_var alone can tell that two rows are one person's."""
        return bool(self.records and not (self.id_var or self.cohort))


class Planned(Protocol):
    """What the steps need of a `Plan`, which itself holds `Rows`."""

    @property
    def rows(self) -> Rows: ...
    @property
    def model(self) -> Model: ...
    @property
    def design(self) -> Design: ...
    @property
    def study(self) -> Study: ...
    @property
    def score(self) -> object: ...
    @property
    def column_strata(self) -> tuple[str, ...]: ...
    @property
    def reads_records(self) -> bool: ...


class Step(NamedTuple):
    """One thing that is done to a run's rows."""

    action: str
    reason: str = ""  # its line of attrition, if it can leave a row out
    subject: str = ""  # the column or the condition that it concerns
    is_intended: bool = False  # the analyst asked for it, so those left out need no warning


def failing(label: str) -> str:
    return f"where {label}"


def lacking(column: str) -> str:
    return f"missing {column}"


def _needed(plan: Planned) -> list[str]:
    """The columns in which a missing value leaves a row out."""
    rows, model = plan.rows, plan.model
    named = (
        *(rows.entry, model.outcome, model.censoring, *model.covariates, *plan.column_strata),
        *(rows.weight, rows.freq, model.offset, plan.study.exposure_var, rows.id_var),
        *plan.design.exact,
    )
    return list(filter(None, named))


def steps_of(plan: Planned) -> list[Step]:
    rows, model, design = plan.rows, plan.model, plan.design
    entry, is_coded = rows.entry, model.outcome_codes and plan.reads_records
    of_raw_tables = rows.cohort.reasons if rows.cohort else ()
    every: list[tuple[object, Step]] = [
        *((True, Step("qualify", reason, is_intended=True)) for reason in of_raw_tables),
        (rows.subgroup, Step("subgroup", OUTSIDE_SUBGROUP)),
        *((True, Step("where", failing(label), label, True)) for label, _ in rows.conditions),
        (is_coded, Step("prior_outcome", PRIOR_OUTCOME, is_intended=True)),
        *((True, Step("complete", lacking(name), name)) for name in _needed(plan)),
        (model.code_covariates is not None, Step("placed", "no id or index date to find codes by")),
        (model.family is Family.COX, Step("not_negative", "negative time")),
        (model.family is Family.POISSON, Step("not_negative", "negative count")),
        (rows.weight, Step("weighty", NO_WEIGHT)),
        (rows.freq, Step("repeat", "frequency below 1")),
        (entry and is_coded, Step("unended", "entry not before the outcome", is_intended=True)),
        (entry, Step("entered", "entry not before time")),
        (entry and rows.max_time, Step("in_time", "entry not before max_time", is_intended=True)),
        (rows.max_time, Step("censor")),
        (rows.time_unit, Step("round_times")),
        (entry and rows.time_unit, Step("entered", ENTRY_IN_LAST_UNIT)),
        (model.keeps_scores_at_sites and not plan.score, Step("score")),
        (plan.score, Step("score", "no propensity score")),
        (design.trim, Step("design", TRIMMED, is_intended=True)),
        (design.match, Step("design", UNMATCHED, is_intended=True)),
        (design.strata, Step("design", ONE_GROUP, is_intended=True)),
        (plan.score, Step("weigh", NO_WEIGHT)),
        (rows.period, Step("period")),
    ]
    return [step for applies, step in every if applies]


def exclusion_reasons(plan: Planned) -> tuple[str, ...]:
    """Every one that the request allows for, in order."""
    return tuple(dict.fromkeys(step.reason for step in steps_of(plan) if step.reason))


def intended_reasons(plan: Planned) -> set[str]:
    return {step.reason for step in steps_of(plan) if step.is_intended}

"""The parts of a plan beside its model. docs/reference.md explains each field, under its key."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from dra_core.expressions.tree import Kind
from dra_core.plan.codes import CodeSets, Patterns, Records
from dra_core.plan.formulas import Formula
from dra_core.plan.names import ByName
from dra_core.plan.raw import CaseSeries, RawCohort

Weighting = Literal["ate", "att", "overlap", "stabilized", "none"]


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


@dataclass(frozen=True)
class Design:
    """What is done with the propensity scores: trim, and then match, stratify or weight."""

    weighting: Weighting = "none"
    truncate: float = 0.0
    trim: Literal["overlap"] | float | None = None
    match: int | None = None
    caliper: float = 0.0
    strata: int | None = None
    is_conditional: bool = False  # each set or stratum has a baseline of its own
    exact: tuple[str, ...] = ()  # the columns that a matched set must agree in
    is_stabilised: bool = True  # the weights of strata keep the site's own share treated

    @property
    def has_sets(self) -> bool:
        return bool(self.match or self.strata)

    @property
    def drops_rows(self) -> bool:
        return bool(self.trim or self.has_sets)

    @property
    def weighs_rows(self) -> bool:
        return not self.is_conditional if self.match else self.weighting != "none"


@dataclass(frozen=True)
class Study:
    """What a run describes beside its fit."""

    exposure_var: str | None
    describe_vars: tuple[str, ...]
    time_per_year: float | None
    subgroups: ByName[tuple[str, ...]]
    periods: tuple[float, ...]
    km_var: str | None
    km_unit: float | None
    risk_times: tuple[float, ...]
    negative_controls: Patterns

    @property
    def grid_steps(self) -> int:
        """How many multiples of km_unit lie from 0 to the curves' end."""
        return 1 + math.floor(self.risk_times[-1] / self.km_unit + 1e-9) if self.km_unit else 0

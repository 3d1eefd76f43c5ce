"""The center's half of each part of a run: from the pooled records to tables and checks.

Each module has a function `begin`, which makes its `CenterPart`s from the first round.
"""

from dataclasses import dataclass
from functools import cached_property

from dra_center.analyses.families import fit_of
from dra_center.analyses.fit import Fit
from dra_center.analyses.linear import LinearFit
from dra_center.findings.cohort import Enrolment, PooledTerms
from dra_center.findings.part import CenterPart
from dra_center.pool import Pool
from dra_core.parts import parts_of
from dra_core.plan import Plan
from dra_core.records.parcel import Parcel


@dataclass(frozen=True)
class FirstRound:
    """What every part begins with."""

    plan: Plan
    task: Parcel
    pool: Pool

    @cached_property
    def terms(self) -> PooledTerms:
        return PooledTerms(self.plan, self.pool)

    @cached_property
    def rows(self) -> Enrolment:
        return self.terms if self.plan.is_fitted else Enrolment(self.plan, self.pool)

    @cached_property
    def fit(self) -> Fit | LinearFit:
        return fit_of(self.terms, self.task)

    def parts(self) -> list[CenterPart]:
        return [each for part in parts_of(self.plan) for each in part.half(__name__).begin(self)]

"""The maximum of a likelihood, however it was found."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from dra_center.findings.coefficients import Estimates
from dra_center.findings.part import Status
from dra_center.pool import Pool
from dra_core.maths.arrays import Floats
from dra_core.maths.newton import Point
from dra_core.records.parcel import Parcel
from dra_core.text import listing

REMEDY = "Drop the term or merge its levels"


@dataclass(frozen=True)
class Solution:
    estimates: Estimates
    status: Status
    beta: Floats  # of the fit's own, centred terms
    point: Point  # there, or a negligible step away; without ridge's penalty
    null: Point
    null_covariance: Floats
    last: Pool | None = None  # the round that summarised the rows at that point
    history: Sequence[tuple[Floats, float]] = field(default_factory=list)


class Solver(Protocol):
    def ask(self) -> Parcel: ...

    def absorb(self, asked: Parcel, pool: Pool) -> None: ...

    def solution(self) -> Solution: ...


def why_infinite(names: Sequence[str], remedy: str = REMEDY) -> str:
    return (
        f"The estimate of {listing(names)} is infinite: the likelihood is monotone, as under"
        f" separation or for a flag with no events. Any other terms are final. {remedy}."
    )

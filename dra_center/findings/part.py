"""A run is a list of parts, such as a fit, the curves or the balance, which share its rounds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import pyarrow as pa

from dra_center.findings.held import Held
from dra_center.pool import Pool
from dra_core.plan import Plan
from dra_core.records.parcel import Parcel
from dra_core.records.record import Record
from dra_core.records.study import STAGES


@dataclass(frozen=True)
class Status:
    code: int  # 0 converged; 1 some terms are infinite; 2 out of iterations
    reason: str
    iterations: int = 0


class Measured(NamedTuple):
    """The value of one check of `diagnostics`."""

    value: float | None = None
    doubts: Sequence[str] = ()  # sentences, any of which stands in the way of a pass

    def joined(self, other: "Measured") -> "Measured":
        """One part gives the value, and others may have doubts of it."""
        value = other.value if self.value is None else self.value
        return Measured(value, [*self.doubts, *other.doubts])


@dataclass
class Finding:
    """What a part has found once it is done: its tables, facts and warnings."""

    tables: dict[str, pa.Table] = field(default_factory=dict)
    facts: list[tuple[str, object]] = field(default_factory=list)  # rows of `modelinfo`
    warnings: list[str] = field(default_factory=list)
    status: Status | None = None  # of the part that fits the model
    handover: list[Record] = field(default_factory=list)  # what a later message needs
    measured: dict[str, Measured] = field(default_factory=dict)  # by check
    held: list[Held] = field(default_factory=list)  # rows of `held_back`


class CenterPart(Protocol):
    """The center's half of one part of a run.

    It is made from the first round, and is told each later task as it was really sent.

    So a process that starts again rebuilds it from the message files. A part that needs only the
    first round inherits all but `finish`.
    """

    def ask(self) -> Parcel:
        """Empty when it is done."""
        return Parcel()

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        """Also called in rounds that only other parts needed."""
        return

    def warnings(self) -> list[str]:
        """Those that need not wait for the end."""
        return []

    def finish(self) -> Finding: ...


def stages_of(plan: Plan) -> Sequence[str]:
    return STAGES if plan.score else STAGES[:1]

"""What the families have in common at the center."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import pyarrow as pa

from dra_center.analyses.cohort import Cohort
from dra_center.pool import Replies
from dra_core.records.parcel import Parcel
from dra_core.records.tasks import Propensity
from dra_core.spec import RunSpec


@dataclass(frozen=True)
class Result:
    tables: Mapping[str, pa.Table]
    converged: bool
    reason: str
    warnings: list[str] = field(default_factory=list)
    propensity: Propensity | None = None  # if the run can weight others


class Fit(ABC):
    """One attempt of one run, from its first round on.

    It is told each task as it was really sent, with the replies. So a process that starts again
    rebuilds it from the message files, and nothing else need be stored.
    """

    title: ClassVar[str]

    def __init__(self, spec: RunSpec, task: Parcel, replies: Replies) -> None:
        self.spec = spec
        self.first_task = task
        self.first = replies
        self.cohort = Cohort(spec, replies)
        self.rounds = 1
        self.later_notices: list[str] = []

    def absorb(self, task: Parcel, replies: Replies) -> None:
        self.rounds += 1
        self.later_notices += replies.notices()
        self._absorb(task, replies)

    @abstractmethod
    def _absorb(self, task: Parcel, replies: Replies) -> None: ...

    @abstractmethod
    def advance(self) -> Parcel | Result:
        """The next task, or the end."""

    def facts(self) -> Iterator[tuple[str, object]]:
        """The family's rows of `modelinfo`."""
        yield from ()

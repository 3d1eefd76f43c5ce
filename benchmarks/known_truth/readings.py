"""A case, and the three kinds of reading that one replicate of it can yield.

A reading's `kind` is its row in the summary, and its `name` tells it from the case's others.
A number that dra did not give is NaN, and is counted as declined.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Estimate:
    """A number beside its truth, with any 95% limits. Ratios are on the log scale."""

    kind: str
    name: str
    truth: float
    value: float
    lower: float = math.nan
    upper: float = math.nan

    @property
    def is_given(self) -> bool:
        return math.isfinite(self.value)


@dataclass(frozen=True)
class NullTest:
    """The p of a test whose null hypothesis is true."""

    kind: str
    name: str
    p: float
    # Errors that take fitted weights as known are wide, so a test on them may reject too seldom.
    may_be_timid: bool = True

    @property
    def is_given(self) -> bool:
        return math.isfinite(self.p)


@dataclass(frozen=True)
class Rule:
    """Something that must hold in every replicate. `holds` is None if dra declined."""

    kind: str
    name: str
    holds: bool | None
    seen: str

    @property
    def is_given(self) -> bool:
        return self.holds is not None


Reading = Estimate | NullTest | Rule


@dataclass(frozen=True)
class Case:
    """A way to draw a network, run one request on it, and read the results."""

    name: str
    replicates: int
    replicate: Callable[[np.random.Generator], Iterable[Reading]]

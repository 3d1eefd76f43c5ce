"""A plan's design and study. docs/reference.md explains each field, under its key."""

import math
from dataclasses import dataclass
from typing import Literal

from dra_core.plan.codes import Patterns
from dra_core.plan.names import ByName

Weighting = Literal["ate", "att", "overlap", "stabilized", "none"]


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
    def weighs_by_score(self) -> bool:
        """Whether a row's weight follows from its score alone, and so from its covariates."""
        return self.weighs_rows and not self.has_sets

    @property
    def is_nested(self) -> bool:
        """Whether a subgroup keeps the same people as the run's own design does."""
        return not self.has_sets and self.trim != "overlap"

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

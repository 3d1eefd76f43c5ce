"""What a run fits: its family, its outcome and its terms, and how they are solved."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Literal

from dra_core.plan.codes import Patterns
from dra_core.plan.effects import TIMES, Regressor, basis_names, cell_label
from dra_core.plan.names import SITE_VARIABLE, ByName, folded, is_among
from dra_core.values.labels import MISSING, OTHER, in_order


def gap_flag(variable: str) -> str:
    return f"{variable}_missing"


class Family(StrEnum):
    LINEAR = "linear"
    LOGISTIC = "logistic"
    POISSON = "poisson"
    COX = "cox"
    SCCS = "sccs"  # only as it is asked for: its plan is a Cox model's


@dataclass(frozen=True)
class Model:
    """A regression. docs/reference.md explains each field, under its key."""

    family: Family
    outcome: str
    event_value: str
    censoring: str | None
    censored_values: tuple[str, ...]
    competing_values: tuple[str, ...]
    outcome_codes: Patterns
    competing_codes: Patterns
    covariates: tuple[str, ...]
    class_vars: tuple[str, ...]
    class_ref: ByName[str]
    class_levels: ByName[tuple[str, ...]]
    # Under missing_covariates: indicator, what fills each numeric covariate's gaps.
    fills: ByName[float] | None
    splines: ByName[tuple[float, ...]]
    interactions: tuple[str, ...]
    no_intercept: bool
    offset: str | None
    strata: tuple[str, ...]
    ties: str
    robust: bool | None
    ridge: float
    lasso: float | Literal["cv"] | None
    force_vars: tuple[str, ...]
    code_covariates: float | None
    exclude_codes: Patterns
    firth: bool
    fine_gray: bool
    by_site: bool
    one_round: bool
    ph_test: str | None
    xconv: float
    max_iterations: int
    alpha: float
    groups: int
    max_groups: int
    initial_table: str | None
    event_times_table: str | None

    @property
    def efron(self) -> bool:
        return self.ties == "efron"

    @property
    def keeps_scores_at_sites(self) -> bool:
        """A propensity model with no pooled fit, for which no other run need wait."""
        return self.by_site and self.one_round

    @property
    def local_strata(self) -> tuple[str, ...]:
        """The strata variables that can differ within a site."""
        return tuple(name for name in self.strata if name.casefold() != SITE_VARIABLE)

    @property
    def pools_risk_sets(self) -> bool:
        """Case (b): risk sets span sites, so sums per event time must travel."""
        return self.censoring is not None and self.local_strata == self.strata

    @cached_property
    def _classes(self) -> frozenset[str]:
        return folded(self.class_vars)

    def is_class(self, variable: str) -> bool:
        return variable.casefold() in self._classes

    @cached_property
    def class_terms(self) -> tuple[str, ...]:
        """The class variables that are in the model, and not only described."""
        covariates = folded(self.covariates)
        return tuple(name for name in self.class_vars if name.casefold() in covariates)

    def knots(self, variable: str) -> tuple[float, ...]:
        return self.splines.get(variable, ())

    def declared_levels(self, variable: str) -> tuple[str, ...]:
        levels = self.class_levels.get(variable, ())
        has_gaps = levels and self.fills is not None and is_among(variable, self.covariates)
        return (
            tuple(dict.fromkeys((*levels, MISSING))) if has_gaps and OTHER not in levels else levels
        )

    @cached_property
    def regressors(self) -> tuple[Regressor, ...]:
        """The covariates, with each spline's basis and each product written out."""
        main: dict[str, list[Regressor]] = {}
        for name in self.covariates:
            basis = basis_names(name, self.knots(name))
            curved = [Regressor(column, name, (column,), is_curved=True) for column in basis]
            numbers, classes = ((), (name,)) if self.is_class(name) else ((name,), ())
            main[name.casefold()] = [Regressor(name, name, numbers, classes), *curved]
        products = [
            first.times(second)
            for pair in self.interactions
            for first, second in itertools.product(*(main[n] for n in pair.casefold().split(TIMES)))
        ]
        flags = [Regressor(name, name, (name,)) for name in self.gap_flags]
        return (*itertools.chain(*main.values()), *products, *flags)

    @property
    def made_columns(self) -> list[str]:
        """The names that splines, products and the flags of missing values take."""
        shaped = (each.name for each in self.regressors if each.is_curved or each.is_product)
        return [*shaped, *self.gap_flags]

    @property
    def gap_flags(self) -> list[str]:
        return [gap_flag(name) for name in self.fills or ()]

    def reference(self, variable: str, levels: Sequence[str]) -> str:
        """Among these, which are in order."""
        observed = [level for level in levels if level != MISSING or self.fills is None]
        return self.class_ref.get(variable) or (observed or levels)[-1]

    def terms(self, levels: Mapping[str, Sequence[str]]) -> list[tuple[str, str]]:
        """Each term's variable and level. `levels` are those of each class covariate, in order."""
        compared = {
            name: [level for level in found if level != self.reference(name, found)]
            for name, found in levels.items()
        }
        return [
            (regressor.name, cell_label(cell))
            for regressor in self.regressors
            for cell in itertools.product(*(compared[name] for name in regressor.classes))
        ]

    def declared_terms(self) -> list[tuple[str, str]]:
        """The pooled terms, where class_levels gives the levels of every class variable."""
        classes = filter(self.is_class, self.covariates)
        return self.terms({name: in_order(self.declared_levels(name)) for name in classes})

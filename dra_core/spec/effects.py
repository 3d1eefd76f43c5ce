"""A model's columns and terms, with each spline's basis and each product written out."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dra_core.values.labels import in_order

if TYPE_CHECKING:
    from dra_core.spec.terms import TermKeys

TIMES = "*"


@dataclass(frozen=True)
class Regressor:
    """A product of numbers, with one term for each cell of its class variables."""

    name: str
    effect: str  # the covariate or the interaction that it is part of
    numbers: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    is_curved: bool = False  # a spline's non-linear part

    @property
    def is_product(self) -> bool:
        return len(self.numbers) + len(self.classes) > 1

    def times(self, other: "Regressor") -> "Regressor":
        return Regressor(
            self.name + TIMES + other.name,
            self.effect + TIMES + other.effect,
            self.numbers + other.numbers,
            self.classes + other.classes,
            self.is_curved or other.is_curved,
        )


def basis_names(variable: str, knots: Sequence[float]) -> list[str]:
    """Of the columns that a spline adds after the variable itself."""
    return [f"{variable}_spline{number}" for number in range(1, len(knots) - 1)]


def cell_label(levels: Sequence[str]) -> str:
    """The level of a term. It is empty for a number."""
    if len(levels) == 1:
        return levels[0]
    return TIMES.join(level.replace("\\", "\\\\").replace(TIMES, "\\*") for level in levels)


def regressors_of(spec: "TermKeys") -> tuple[Regressor, ...]:
    main: dict[str, list[Regressor]] = {}
    classes = {name.casefold() for name in spec.class_vars}
    for name in spec.covariates:
        if name.casefold() in classes:
            main[name.casefold()] = [Regressor(name, name, classes=(name,))]
            continue
        basis = basis_names(name, spec.knots(name))
        curved = [Regressor(column, name, (column,), is_curved=True) for column in basis]
        main[name.casefold()] = [Regressor(name, name, (name,)), *curved]
    products = [
        first.times(second)
        for pair in spec.interactions
        for first, second in itertools.product(*(main[n] for n in pair.casefold().split(TIMES)))
    ]
    return (*itertools.chain(*main.values()), *products)


def terms_of(spec: "TermKeys", levels: Mapping[str, Sequence[str]]) -> list[tuple[str, str]]:
    """Each term's variable and level. `levels` are those of each class covariate, in order."""
    compared = {
        name: [level for level in found if level != (spec.reference_level(name) or found[-1])]
        for name, found in levels.items()
    }
    return [
        (regressor.name, cell_label(cell))
        for regressor in spec.regressors
        for cell in itertools.product(*(compared[name] for name in regressor.classes))
    ]


def declared_terms(spec: "TermKeys") -> list[tuple[str, str]] | None:
    """The pooled terms, from the request alone. None if a class variable has no class_levels."""
    levels = {n: in_order(spec.declared_levels(n)) for n in spec.covariates if spec.is_class(n)}
    return terms_of(spec, levels) if all(levels.values()) else None

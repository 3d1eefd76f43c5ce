"""A model's columns and terms, with each spline's basis and each product written out."""

from collections.abc import Sequence
from dataclasses import dataclass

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

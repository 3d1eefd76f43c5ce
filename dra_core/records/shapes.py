"""Records that both tasks and replies build on."""

import itertools
from dataclasses import dataclass
from itertools import compress
from typing import Annotated, Self

import numpy as np

from dra_core.limits import MAX_EVENT_TIMES, MAX_TERMS
from dra_core.maths.arrays import Floats, Ints, Labels, Mask, positions
from dra_core.maths.cells import Cells
from dra_core.plan import Plan
from dra_core.plan.effects import cell_label
from dra_core.records.record import Record
from dra_core.values.labels import in_order

INTERCEPT = "Intercept"
NUMERIC = ""


@dataclass(frozen=True)
class Terms:
    """The columns of a design: a numeric variable, or one level of a class variable, each."""

    variable: Labels
    level: Labels  # NUMERIC where the variable is not a class
    centre: Floats  # subtracted from each column

    def __len__(self) -> int:
        return len(self.variable)

    @property
    def keys(self) -> Labels:
        pairs = zip(self.variable, self.level, strict=True)
        return tuple(f"{variable.casefold()}\n{level}" for variable, level in pairs)

    @property
    def names(self) -> Labels:
        """As SAS names a coefficient: the variable, then the level."""
        names: dict[str, str] = {}
        numeric = {v.casefold() for v, at in zip(self.variable, self.level, strict=True) if not at}
        for variable, level in zip(self.variable, self.level, strict=True):
            name = variable + level
            while level and (name.casefold() in names or name.casefold() in numeric):
                name += "_"
            names[name.casefold()] = name
        return tuple(names.values())

    def only(self, chosen: Mask) -> "Terms":
        variable, level = (tuple(compress(part, chosen)) for part in (self.variable, self.level))
        return Terms(variable, level, self.centre[chosen])

    def centred_on(self, centre: Floats) -> "Terms":
        return Terms(self.variable, self.level, centre)

    @property
    def uncentred(self) -> "Terms":
        return self.centred_on(np.zeros(len(self)))

    def recoding(self, source: "Terms") -> Floats:
        """The matrix that turns the source's [1, z - centre] into these terms' own.

        A level that the source lacks is a column of zeros there.
        """
        found = positions(self.keys, source.keys)
        present = np.flatnonzero(found >= 0)
        matrix = np.zeros((1 + len(self), 1 + len(source)))
        matrix[0, 0] = 1
        matrix[1 + present, 1 + found[present]] = 1
        matrix[1:, 0] = -self.centre
        matrix[1 + present, 0] += source.centre[found[present]]
        return matrix


class TermsRecord(Record):
    variable: Annotated[Labels, "term"]
    level: Annotated[Labels, "term"]
    centre: Annotated[Floats, "term"]

    @property
    def terms(self) -> Terms:
        return Terms(self.variable, self.level, self.centre)

    def check(self) -> None:
        if len(set(self.terms.keys)) < len(self.variable) or len(self.variable) > MAX_TERMS:
            raise ValueError(f"it must list at most {MAX_TERMS:,} terms, once each")


class Grid(Record):
    """Times within named groups, in order."""

    labels: Annotated[Labels, "group"]
    group: Annotated[Ints, "time"]
    time: Annotated[Floats, "time"]

    @classmethod
    def of(cls, labels: Labels, cells: Cells, **more: object) -> Self:
        """Only the groups that have a time are named."""
        used, group = np.unique(cells.group, return_inverse=True)
        return cls(tuple(labels[at] for at in used), group, cells.time, **more)

    @property
    def cells(self) -> Cells:
        return Cells(self.group, self.time)

    def check(self) -> None:
        if len(self.time) > MAX_EVENT_TIMES:
            raise ValueError(f"it is over the limit of {MAX_EVENT_TIMES:,} event times")
        named = len(set(self.labels)) == len(self.labels) and (self.group < len(self.labels)).all()
        if not named or not self.cells.is_ordered():
            raise ValueError("its times must be distinct, in order, and in named groups")


def every_term(plan: Plan) -> Terms:
    """With every declared level, the references too."""
    pairs = [
        (regressor.name, cell_label(cell))
        for regressor in plan.model.regressors
        for cell in itertools.product(
            *(in_order(plan.model.declared_levels(n)) for n in regressor.classes)
        )
    ]
    variables, levels = zip(*pairs, strict=True)
    return Terms(variables, levels, np.zeros(len(pairs)))

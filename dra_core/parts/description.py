"""Table 1, and the balance.

An `item` is a numeric variable, or one level of a class variable.
"""

from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from operator import itemgetter
from typing import Annotated, Self

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Labels, taken_or_zero
from dra_core.parts import Part, Sent
from dra_core.plan import Plan
from dra_core.records.record import Reply
from dra_core.records.shapes import NUMERIC
from dra_core.records.study import HeldBack


def described(variable: str) -> str:
    return f"variable {variable.casefold()}"


class Description(Reply, combine="sum", grain="group"):
    """For the untreated and the treated: each variable's size, mean and spread. No medians."""

    variable: Annotated[Labels, "item"]
    level: Annotated[Labels, "item"]
    people: Annotated[Ints, "stage", "arm", "item"]  # those with a value
    missing: Annotated[Ints, "stage", "arm", "item"]
    weight: Annotated[Floats, "stage", "arm", "item"]
    mean: Annotated[Floats, "stage", "arm", "item"]
    scatter: Annotated[Floats, "stage", "arm", "item"]

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        variable = tuple(name for part in parts for name in part.variable)
        level = tuple(name for part in parts for name in part.level)
        numbers = ([getattr(part, field.name) for part in parts] for field in fields(cls)[2:])
        return cls(variable, level, *(np.concatenate(each, axis=-1) for each in numbers))

    @cached_property
    def items(self) -> list[tuple[str, str]]:
        return list(zip(self.variable, self.level, strict=True))

    def for_items(self, items: Sequence[tuple[str, str]]) -> Self:
        """No one here has a level that is not listed. Of an unlisted variable nothing is known."""
        if items == self.items:
            return self
        place = {item: at for at, item in enumerate(self.items)}
        # Where no one has a value, numbers cannot be told from levels.
        blank = {name: at for (name, _), at in place.items() if not self.people[..., at].any()}
        a_level = blank | {name: at for (name, level), at in place.items() if level != NUMERIC}
        own = [place.get(item, -1) for item in items]
        sibling = [
            at if at >= 0 else (blank if level == NUMERIC else a_level).get(name, -1)
            for at, (name, level) in zip(own, items, strict=True)
        ]
        own_at, sibling_at = (np.array(at, dtype=np.int64) for at in (own, sibling))
        people, missing, weight = (
            taken_or_zero(x, sibling_at) for x in (self.people, self.missing, self.weight)
        )
        mean, scatter = (taken_or_zero(x, own_at) for x in (self.mean, self.scatter))
        variable, level = (tuple(map(itemgetter(at), items)) for at in (0, 1))
        return type(self)(variable, level, people, missing, weight, mean, scatter)

    def differences(self) -> Floats:
        """Standardised, by stage and item. Both stages have the yardstick of the first."""
        with np.errstate(all="ignore"):
            variance = (self.scatter / self.weight * self.people / (self.people - 1))[0]
            gap = np.diff(np.where(self.people > 0, self.mean, np.nan), axis=1)[:, 0]
            return np.asarray(
                np.where(np.abs(gap) > 1e-12, gap, 0 * gap) / np.sqrt(variance.mean(0))
            )

    def plus(self, other: Self) -> Self:
        items = list(dict.fromkeys([*self.items, *other.items]))
        a, b = self.for_items(items), other.for_items(items)
        weight, gap = a.weight + b.weight, b.mean - a.mean
        share = np.divide(b.weight, weight, out=np.zeros_like(weight), where=weight > 0)
        return type(self)(
            *(a.variable, a.level, a.people + b.people, a.missing + b.missing, weight),
            mean=a.mean + share * gap,
            scatter=a.scatter + b.scatter + a.weight * share * gap**2,
        )


BANDS = 101  # the last is for an SMD of 1 or more


class Imbalance(Reply, combine="sum", grain="site"):
    """Whether any of the score's terms is out of balance here, and how far its common codes are."""

    uneven: int
    without_codes: int  # 1 if the score could have used codes, and uses none
    codes: Annotated[Ints, "band"]  # 1 at the worst one's SMD, in hundredths


class DescriptionPart(Part):
    place = 40
    words = "Table 1: each variable's mean and spread by group, and each level's name and share."

    def is_in(self, plan: Plan) -> object:
        return plan.compares_groups and plan.compared

    def sends(self, plan: Plan) -> Sent:
        yield True, (Description, HeldBack)
        yield plan.score, (Imbalance,)

"""What a site sends for a study's own tables.

Axes: a `stage` is before or after the design on the score; an `arm` is the untreated or the
treated; an `item` is a numeric variable, or one level of a class variable.
"""

from collections.abc import Sequence
from dataclasses import field, fields
from functools import cached_property
from operator import itemgetter
from typing import Annotated, Self

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Labels, Mask, taken_or_zero
from dra_core.records.record import Reply
from dra_core.records.shapes import NUMERIC

STAGES, ARMS = ("before", "after"), ("untreated", "treated")
SCORE_BINS = 50
# The names of what can be held back, beside those of `described`.
GROUPS, CURVES, SETS = "group totals", "curves", "matched sets"
CENSORED, EVENT, COMPETING = STATUSES = range(3)
ENTERED, MOVES = 3, range(4)  # a move is a way to leave a curve, or a late entry


def described(variable: str) -> str:
    return f"variable {variable.casefold()}"


class HeldBack(Reply, combine="union", grain="site"):
    """The names of what was held back, because a count in it is too small."""

    what: Annotated[Labels, "piece"]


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


class GroupTotals(Reply, combine="sum", grain="group"):
    """Each group's number, weights, events and time at risk, and how far their scores overlap."""

    people: Annotated[Ints, "stage", "arm"]
    events: Annotated[Ints, "stage", "arm"]
    weight: Annotated[Floats, "stage", "arm"]
    weight_square: Annotated[Floats, "stage", "arm"]
    event_weight: Annotated[Floats, "stage", "arm"]
    time: Annotated[Floats, "stage", "arm"]
    # Of the events in each arm and then the time in each, for a rate's robust error.
    meat: Annotated[Floats, "stage", "rate_part", "rate_part"]
    # Of both groups before the design: those whose preference score is middling, and the others.
    in_equipoise: int = 0
    out_of_equipoise: int = 0
    overlapping: float = 0.0  # their number times the area that the groups' scores share
    # The product of the two groups' weights over their sum, after the design. Added over the sites
    # it falls short of the network's as far as they differ in their share treated.
    mixing: float = 0.0
    # The weights of the fit and their squares, where it has others than those that describe it.
    fit_weight: Annotated[Floats, "power", "arm"] = field(default_factory=lambda: np.zeros((2, 2)))


class ScoreBins(Reply, combine="per_site", grain="group"):
    """One row per bar of the propensity scores' histogram: its range, and how many are in it."""

    stage: Annotated[Ints, "bar"]
    arm: Annotated[Ints, "bar"]
    low: Annotated[Floats, "bar"]
    high: Annotated[Floats, "bar"]
    people: Annotated[Ints, "bar"]
    weight: Annotated[Floats, "bar"]

    def check(self) -> None:
        if (self.stage > 1).any() or (self.arm > 1).any():
            raise ValueError("it has a bar of no stage or group")


class CurveSpans(Reply, combine="sum", grain="group"):
    """For each curve, by spans of time: the weights of who came and left, and their mean times.

    A span is one or more steps, and its sums stand in its last. Each move has spans of its own.
    """

    levels: Annotated[Labels, "level"]
    is_end: Annotated[Ints, "move", "level", "step"]  # above 0 where a span ends
    weight: Annotated[Floats, "move", "level", "step"]
    weight_square: Annotated[Floats, "move", "level", "step"]
    # Two parts of `weight`, each 0 where it would rest on few people: those who moved at the
    # span's very end, and the others. `elapsed` is the others' weight times their mean share of it.
    at_end: Annotated[Floats, "move", "level", "step"]
    timed: Annotated[Floats, "move", "level", "step"]
    elapsed: Annotated[Floats, "move", "level", "step"]
    staying: Annotated[Floats, "power", "level"]  # weights and their squares, past the last span
    at_risk: Annotated[Ints, "level", "step"]  # people at time 0, and where every move's span ends
    folded: Annotated[Ints, "move", "level"]  # at most so many, too few for a span, were moved
    fractional: int  # above 0 if any weight is not a whole number
    continuous: int  # above 0 if any time is not


def counted_steps(is_end: Mask, is_folded: Mask) -> Mask:
    """By curve, the steps at whose ends `CurveSpans` has the people at risk."""
    is_counted = np.asarray(is_end.all(axis=0) & ~is_folded[CENSORED, :, None])
    is_counted[:, :1] = is_end[ENTERED, :, :1]
    return is_counted & ~is_folded[ENTERED, :, None]


class SetProducts(Reply, combine="sum", grain="group"):
    """At each of risk_times: totals over all matched sets, for the errors of the two curves."""

    # A measure is the risk or its area. The parts are each curve's outcome, then each one's weight.
    by_set: Annotated[Floats, "measure", "risk_time", "set_part", "set_part"]
    by_row: Annotated[Floats, "measure", "risk_time", "set_part", "set_part"]


class EventSteps(Reply, combine="sum", grain="event_time"):
    """One row per event time in each curve: the weights of those at risk, and who left."""

    levels: Annotated[Labels, "level"]  # the steps are those of each in turn
    at_risk: Annotated[Floats, "step"]
    weight: Annotated[Floats, "status", "step"]
    weight_square: Annotated[Floats, "status", "step"]
    fractional: int  # above 0 if any weight is not a whole number
    people: Annotated[Ints, "counted"] = field(default_factory=lambda: np.zeros(0, np.int64))


class RiskErrors(Reply, combine="sum", grain="group"):
    """At each of risk_times: totals for the robust errors of each curve's risk and its area."""

    variance: Annotated[Floats, "measure", "level", "risk_time"]
    lacking: Annotated[Ints, "level", "risk_time"]  # above 0 where too few events set it apart


class EventErrors(Reply, combine="sum", grain="event_time"):
    """One row per event time in each curve: a total for the curve's robust error."""

    of_risk: Annotated[Floats, "step"]
    of_area: Annotated[Floats, "area"]  # for each curve, at each of risk_times

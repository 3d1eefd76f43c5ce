"""Totals for the treated and the untreated."""

from dataclasses import field
from typing import Annotated

import numpy as np

from dra_core.maths.arrays import Floats, Ints
from dra_core.parts import Part, Sent
from dra_core.plan import Family, Plan
from dra_core.records.record import Reply
from dra_core.records.study import HeldBack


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
    # `time` without weights. The gate rounds it, unless it only repeats a `time`.
    plain_time: Annotated[Floats, "stage", "arm"] = field(default_factory=lambda: np.zeros((2, 2)))


class GroupsPart(Part):
    place = 30
    words = "For the treated and the untreated: their number, events and time at risk."

    def is_in(self, plan: Plan) -> object:
        has_counts = plan.model.family is not Family.LINEAR
        is_whole = not plan.is_variant and (plan.score or has_counts or plan.blind)
        return plan.compares_groups and (is_whole or (plan.rows.subgroup and has_counts))

    def sends(self, plan: Plan) -> Sent:
        yield True, (GroupTotals, HeldBack)

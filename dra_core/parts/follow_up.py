"""How the follow-up of new users ended, and how much of it their fills left uncovered."""

from typing import Annotated

from dra_core.maths.arrays import Floats, Ints
from dra_core.parts import Part, Sent
from dra_core.plan import Family, Plan
from dra_core.plan.names import is_among
from dra_core.plan.raw import DAYS_OBSERVED, DAYS_TREATED, DEATH, NewUsers
from dra_core.records.record import Reply
from dra_core.records.study import HeldBack

FOLLOW_UP = "reasons for the end of follow-up"  # the name of its piece


class FollowUpEnds(Reply, combine="sum", grain="group"):
    """For each group: how many left for each reason, and the share of its days without supply."""

    people: Annotated[Ints, "reason", "arm"]  # for each of the run's `ends_of`
    merged: Annotated[Ints, "reason"]  # 1 for a reason whose people are in `others` instead
    others: Annotated[Ints, "arm"]
    uncovered: Annotated[Floats, "arm"]  # its people, times that share in whole percents


def is_on_treatment(plan: Plan) -> bool:
    return is_among(plan.model.outcome, [DAYS_TREATED])


def ends_of(plan: Plan) -> list[str]:
    """The reasons that can end a run's follow-up. Of several on one day, the first counts."""
    model = plan.model
    rivals = set(plan.members(model.competing_codes)) if model.competing_codes else {""}
    can_end = {
        "event": True,
        "died": DEATH not in plan.members(model.outcome_codes),
        "competing": model.competing_values and rivals != {DEATH},
        "switched": is_on_treatment(plan),
        "stopped": is_on_treatment(plan),
        "left": True,
        "max_time": plan.rows.max_time,
    }
    return [reason for reason, holds in can_end.items() if holds]


class FollowUpPart(Part):
    place = 35
    words = "For the treated and the untreated: how many stopped, switched, died or left."

    def is_in(self, plan: Plan) -> object:
        is_timed = plan.model.family is Family.COX and is_among(
            plan.model.outcome, (DAYS_OBSERVED, DAYS_TREATED)
        )
        is_shown = plan.compares_groups and not (plan.blind or plan.is_variant)
        return isinstance(plan.rows.cohort, NewUsers) and is_timed and is_shown

    def sends(self, plan: Plan) -> Sent:
        yield True, (FollowUpEnds, HeldBack)

"""What stands in for a blind run's fit."""

from dra_core.parts import Part, Sent
from dra_core.plan import Plan
from dra_core.records.record import Reply


class EventCount(Reply, combine="sum", grain="site"):
    """All that a blind run tells of its outcome: the number of events, in both groups together."""

    events: int  # before the design, each as often as Freq says


class EventCountPart(Part):
    place = 10
    words = "The number of events, in both groups together."

    def is_in(self, plan: Plan) -> object:
        return plan.blind and not plan.model.keeps_scores_at_sites

    def sends(self, plan: Plan) -> Sent:
        yield True, (EventCount,)

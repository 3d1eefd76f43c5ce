"""The fit again, for the events in each period of follow-up."""

import itertools
import math

from dra_core.parts import Part, Sent, Variants
from dra_core.plan import Plan
from dra_core.records import replies as sent


class PeriodsPart(Part):
    place = 80
    words = "The model's sums again, for the events in each period of follow-up."

    def is_in(self, plan: Plan) -> object:
        return plan.is_fitted and plan.study.periods

    def sends(self, plan: Plan) -> Sent:
        yield True, (sent.Withheld,)

    def variants(self, plan: Plan) -> Variants:
        bounds = (0, *plan.study.periods, math.inf)
        for number, period in enumerate(itertools.pairwise(bounds), 1):
            yield f"period{number}", plan.fit_alone().on_rows(period=period)

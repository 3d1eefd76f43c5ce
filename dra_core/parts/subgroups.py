"""The fit again, within each listed level of some variables."""

from dra_core.parts import Part, Sent, Variants
from dra_core.plan import Plan
from dra_core.plan.cohort import Subgroup
from dra_core.records import replies as sent


class SubgroupsPart(Part):
    place = 60
    words = "The model's sums, Table 1 and each group's events, within each subgroup."

    def is_in(self, plan: Plan) -> object:
        return plan.is_fitted and plan.study.subgroups

    def sends(self, plan: Plan) -> Sent:
        yield True, (sent.Withheld,)

    def variants(self, plan: Plan) -> Variants:
        listed = (Subgroup(n, at) for n, levels in plan.study.subgroups.items() for at in levels)
        for number, subgroup in enumerate(listed, 1):
            yield f"subgroup{number}", plan.fit_alone().on_rows(subgroup=subgroup)

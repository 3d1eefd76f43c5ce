"""Who is in a run, and why the others are not."""

from typing import Annotated

from dra_core.maths.arrays import Ints
from dra_core.parts import Part, Sent
from dra_core.plan import Family, Plan
from dra_core.records import replies as sent
from dra_core.records.kinds import ColumnKinds
from dra_core.records.patterns import PatternsFound, RecordDoubts
from dra_core.records.record import Reply
from dra_core.records.study import Inexact


class HeadCounts(Reply, combine="sum", grain="site"):
    """How many people the rows belong to, and how many each reason leaves without a row."""

    read: int  # these count each as often as Freq says
    excluded: Annotated[Ints, "criterion"]  # for each of the run's `exclusion_reasons`
    people: int  # those who are left
    treated: int  # of those, in a site's own propensity model; otherwise 0
    with_event: int = 0  # of those, however many events each has


class SeveralRows(Reply, combine="sum", grain="site"):
    """Whether any person of person_var has several of the run's rows."""

    sites: int


class HiddenTotals(Reply, combine="sum", grain="site"):
    """Which totals of attrition are not given, because a step beside them is of too few people."""

    sites: Annotated[Ints, "total"]  # those read, and those left after each of `exclusion_reasons`


def tells_of_several_rows(plan: Plan) -> bool:
    return plan.rows.may_repeat_people and not (plan.model.by_site or plan.is_variant)


def as_clustered(plan: Plan, told: SeveralRows | None) -> Plan:
    """The sites send what clustered errors need, but those are used only if they must be."""
    return plan if told and told.sites else plan.on_rows(person=None)


def has_head_counts(plan: Plan) -> bool:
    return bool(plan.rows.freq) or plan.tells_people_apart


class EnrolmentPart(Part):
    place = 0
    words = "Counts of the people who were used, were left out, and had the outcome."

    def is_in(self, plan: Plan) -> object:
        return True

    def sends(self, plan: Plan) -> Sent:
        has_status = plan.model.family in (Family.COX, Family.LOGISTIC) and not plan.blind
        yield True, (sent.RowCounts, sent.Notices, HiddenTotals, Inexact)
        yield has_head_counts(plan), (HeadCounts,)
        yield tells_of_several_rows(plan), (SeveralRows,)
        yield plan.columns_judged, (ColumnKinds,)
        yield plan.rests_on_records, (RecordDoubts,)
        yield plan.pattern_lists, (PatternsFound,)
        yield has_status, (sent.OutcomeValues,)

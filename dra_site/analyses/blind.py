"""A blind run at a site. Its rows have no outcome, and its events are counted only in total."""

from dataclasses import replace

import numpy as np

from dra_core.parts.event_count import EventCount
from dra_core.plan import Plan
from dra_core.records.parcel import Parcel
from dra_site.analyses.model import KeepRows, SiteModel, require_sound_codes
from dra_site.cohort.roles import Response
from dra_site.cohort.sample import Block, Sample
from dra_site.release.counts import Counts, Split
from dra_site.release.drafts import Draft
from dra_site.rows.engine import total


class NoModel(SiteModel):
    """What stands in for a blind run's fit. It counts the rows, and fits nothing."""

    @staticmethod
    def response(plan: Plan) -> Response:
        return Response()

    def _describe(self, task: Parcel) -> list[Draft]:
        return []

    def evaluate(self, task: Parcel, keep_rows: KeepRows) -> list[Draft]:
        return []


def _sums(block: Block) -> tuple[int, ...]:
    return tuple(round(each.sum()) for each in block.counts())


class AllEvents:
    """The events of a blind run, before its design and in both groups together."""

    def __init__(self, before: Sample) -> None:
        roles = replace(before.roles, plan=before.plan.unblinded().on_rows(time_unit=None))
        sample = Sample(before.table.whole or before.table, roles, before.scores)
        require_sound_codes(sample)
        people, with_event, _, events = total(sample.map(_sums))
        self.record = EventCount(events)
        model, without = before.plan.model, [people - with_event] * bool(roles.outcome.status)
        sides = np.array([[with_event, *without], [with_event, *[0] * len(without)]])
        self._split = Split(model.censoring or model.outcome, *sides)

    def among(self, counts: Counts) -> Counts:
        """The guards judge the total as they do a term's values."""
        return replace(counts, splits=[*counts.splits, self._split])

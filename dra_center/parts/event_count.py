"""What stands in for a blind run's fit: one total of its events."""

from collections.abc import Iterator

from dra_center.findings.cohort import Enrolment
from dra_center.findings.part import CenterPart, Finding, Status
from dra_center.parts import FirstRound
from dra_core.parts.event_count import EventCount
from dra_core.plan import Family

EVENTS = "Events Before the Design"  # in `modelinfo`


class EventTotal(CenterPart):
    def __init__(self, rows: Enrolment) -> None:
        self._has_events = rows.plan.model.family is not Family.LINEAR
        self._events = rows.first.total(EventCount).events

    def finish(self) -> Finding:
        finding = Finding(status=Status(0, "The request is blind, so no model was fitted."))
        if self._has_events:
            finding.facts.append((EVENTS, self._events))
        if self._has_events and not self._events:
            finding.warnings.append("There are no events at any site, so the fit will fail.")
        return finding


def begin(first: FirstRound) -> Iterator[CenterPart]:
    yield EventTotal(first.rows)

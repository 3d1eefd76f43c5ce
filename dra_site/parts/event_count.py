"""A blind run's one total of events."""

from collections.abc import Iterable

from dra_site.analyses.run import SiteRun
from dra_site.parts import Asked, SitePart
from dra_site.release.drafts import Draft


class SiteEventCount(SitePart):
    def first(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        return [run.all_events.record]


PART = SiteEventCount()

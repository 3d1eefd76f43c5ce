"""The model's sums. Each family's are in `analyses/`."""

from collections.abc import Iterable

from dra_core.records.tasks import Coefficients
from dra_site.analyses.run import SiteRun
from dra_site.parts import Asked, SitePart
from dra_site.release.drafts import Draft


class SiteFitPart(SitePart):
    def first(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        return run.fit.describe(asked.task)

    def later(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        return run.fit.evaluate(asked.task, asked.keep_rows) if Coefficients in asked.task else ()


PART = SiteFitPart()

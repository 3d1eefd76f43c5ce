"""How this site's own propensity model fared. The model stays here."""

from collections.abc import Iterable

from dra_site.analyses.run import SiteRun
from dra_site.parts import Asked, SitePart
from dra_site.release.drafts import Draft


class SiteOwnScore(SitePart):
    def first(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        return run.scorer.summary()


PART = SiteOwnScore()

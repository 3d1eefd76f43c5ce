"""The histogram of this site's scores. The gate sums up its balance, from the description."""

from collections.abc import Iterable

import numpy as np

from dra_site.analyses.run import SiteRun
from dra_site.cohort.histogram import histogram
from dra_site.cohort.sample import Sample
from dra_site.parts import Asked, SitePart
from dra_site.release.drafts import AllScoreBins, Draft


def score_bins(before: Sample, after: Sample) -> AllScoreBins:
    rows, people, weight = np.stack([histogram(before), histogram(after)], axis=1)
    return AllScoreBins(np.rint(rows).astype(np.int64), np.rint(people).astype(np.int64), weight)


class SiteOverlap(SitePart):
    def first(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        return [score_bins(run.before.first_rows, run.described.first_rows)]


PART = SiteOverlap()

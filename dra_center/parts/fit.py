"""The model's fit, the exposure's effect, and each site's own under `site_results`."""

from collections.abc import Iterator

import numpy as np

from dra_center.analyses.effect import EffectPart
from dra_center.findings.part import CenterPart, Finding
from dra_center.parts import FirstRound
from dra_center.pool import Pool
from dra_center.tables.site_estimates import compared_sites
from dra_core.parts.fit import OwnEffect
from dra_core.plan import Plan
from dra_core.plan.names import is_among


class SiteEffects(CenterPart):
    """The exposure's rows of the tables that compare the sites."""

    def __init__(self, plan: Plan, first: Pool) -> None:
        self._plan, self._found = plan, first.by_site(OwnEffect)

    def finish(self) -> Finding:
        plan, terms = self._plan, self._plan.model.declared_terms()
        terms = [term for term in terms if is_among(term[0], [plan.exposure or ""])]
        solved = {}
        for site, own in self._found.items():
            by_level = dict(zip(own.level, zip(own.estimate, own.error, strict=True), strict=True))
            solved[site] = np.array([by_level.get(at, (np.nan, np.nan)) for _, at in terms]).T
        return Finding(compared_sites(plan, terms, solved, plan.sites) if solved and terms else {})


def begin(first: FirstRound) -> Iterator[CenterPart]:
    yield first.fit
    if first.plan.exposure:
        yield EffectPart(first.plan, first.fit.estimates)
    if first.plan.site_results:
        yield SiteEffects(first.plan, first.pool)

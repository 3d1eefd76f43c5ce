"""Under `site_results`: the exposure's rows of the tables that compare the sites."""

import numpy as np

from dra_center.findings.part import CenterPart, Finding
from dra_center.pool import Pool
from dra_center.tables.site_estimates import compared_sites
from dra_core.plan import Plan
from dra_core.plan.names import is_among
from dra_core.records.site_results import OwnEffect


class SiteEffects(CenterPart):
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

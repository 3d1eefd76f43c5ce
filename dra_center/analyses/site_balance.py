"""Balance within each site, and within a subgroup. The network's can hide either."""

import numpy as np

from dra_center.findings.part import CenterPart, Finding
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_core.plan import Plan
from dra_core.records.balance import SiteBalance
from dra_core.records.study import Description


class SiteBalances(CenterPart):
    """The table `site_balance`."""

    def __init__(self, plan: Plan, first: Pool) -> None:
        self._has_codes = bool(plan.score and plan.score.model.code_covariates is not None)
        self._found = first.by_site(SiteBalance)

    def finish(self) -> Finding:
        each = self._found.values()
        table = frames.table(
            ("dp_cd", frames.typed(list(self._found))),
            ("Terms", [own.terms for own in each]),
            ("MaxSMD", np.array([own.largest if own.terms else np.nan for own in each])),
            ("NOver", [own.over for own in each]),
            ("Worst", [", ".join(own.worst) for own in each]),
            *[("CodesChosen", [own.codes_chosen for own in each])] * self._has_codes,
        )
        return Finding({"site_balance": table} if each else {})


def largest_smd(first: Pool) -> float:
    """After the design, over the variables that every site has described."""
    if not first.has(Description):
        return np.nan
    total = first.total(Description, stage=2, arm=2)
    own = (set(each.variable) for each in first.each(Description).values())
    is_whole = np.isin(total.variable, list(set.intersection(*own)))
    found = np.abs(total.differences()[1][is_whole])
    return float(np.nanmax(found)) if not np.isnan(found).all() else np.nan

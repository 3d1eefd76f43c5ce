"""Balance within each site, and within a subgroup. The network's can hide either."""

from collections.abc import Iterator

import numpy as np

from dra_center.findings.part import CenterPart, Finding, Measured
from dra_center.parts import FirstRound
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_core.parts.description import Imbalance
from dra_core.parts.overlap import MOST_IMBALANCE, SiteBalance
from dra_core.plan import Plan
from dra_core.records.site_results import BALANCE
from dra_core.text import counted, listing


class SiteBalances(CenterPart):
    """The table `site_balance`."""

    def __init__(self, plan: Plan, first: Pool) -> None:
        self._has_codes = bool(plan.score and plan.score.model.code_covariates is not None)
        self._plan, self._first, self._found = plan, first, first.by_site(SiteBalance)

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
        measured = {"balance": Measured(None, list(self._doubts()))}
        return Finding({"site_balance": table} if each else {}, measured=measured)

    def _doubts(self) -> Iterator[str]:
        """Differences of opposite signs cancel in the network's."""
        found = self._first.each(Imbalance)

        def sites(counts: dict[str, int]) -> str:
            if self._plan.secure_sums:
                return counted(sum(counts.values()), "site")
            return f"site {listing(site for site, count in counts.items() if count)}"

        if any((uneven := {site: own.uneven for site, own in found.items()}).values()):
            yield f"Some terms are over {MOST_IMBALANCE} within {sites(uneven)}."
        if any((plain := {site: own.without_codes for site, own in found.items()}).values()):
            yield f"The score at {sites(plain)} uses no code."
        if self._first.holding_back(BALANCE):
            yield "It lacks site_balance, which was held back."


def begin(first: FirstRound) -> Iterator[CenterPart]:
    yield SiteBalances(first.plan, first.pool)

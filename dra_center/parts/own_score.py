"""Propensity models that stay at their sites. Only how each fared is told."""

from collections.abc import Iterator

import numpy as np

from dra_center.analyses.glm import require_two_outcomes
from dra_center.findings.cohort import Enrolment
from dra_center.findings.part import CenterPart, Finding, Status
from dra_center.findings.people import head_counts
from dra_center.parts import FirstRound
from dra_center.tables import frames
from dra_core.parts.own_score import OwnGroups, ScoreFit, TellingCode
from dra_core.text import counted, listing

_SIMPLIFY = "Set ridge, or use fewer covariates."
_FORCE_FEWER = "Force fewer terms, or remove any covariate that stands for the drug."


class SiteScores(CenterPart):
    """The part that reports on the sites' own propensity models, in `ps_fit`."""

    def __init__(self, rows: Enrolment) -> None:
        require_two_outcomes(rows)
        self._model = rows.plan.model
        self._telling = rows.first.total_of_those_sent(TellingCode)
        self._fits = rows.first.by_site(ScoreFit)
        self._sizes = rows.first.by_site(OwnGroups)
        if not rows.plan.secure_sums:
            self._sizes = {s: OwnGroups(n.people, n.treated) for s, n in head_counts(rows).items()}

    def _has_both_groups(self, site: str) -> bool:
        return 0 < self._sizes[site].treated < self._sizes[site].people

    def finish(self) -> Finding:
        fits, finding = self._fits, Finding(status=Status(0, "Each site has fitted its own model."))
        model = self._model
        is_sparse = model.lasso is not None or model.code_covariates is not None
        if self._telling and self._telling.sites:
            finding.warnings.append(
                f"At {counted(self._telling.sites, 'site')}, a code correlates with treatment at "
                "0.5 or more. It is most often the drug itself. If so, list it in exclude_codes."
            )
        if one_group := [s for s in fits if self._sizes[s].people and not self._has_both_groups(s)]:
            finding.warnings.append(f"Site {listing(one_group)} has one group only, and no scores.")
        separated = [site for site, fit in fits.items() if fit.separated]
        if separated and model.code_covariates is None:  # or the site's RecordDoubts have said it
            remedy = _FORCE_FEWER if is_sparse or model.ridge else _SIMPLIFY
            finding.warnings.append(
                f"The model separates the groups at site {listing(separated)}, so some scores are "
                f"at or near 0 or 1. {remedy}"
            )
        if unsettled := [
            s for s, fit in fits.items() if self._has_both_groups(s) and not fit.settled
        ]:
            remedy = "Raise the penalty." if is_sparse else _SIMPLIFY
            finding.status = Status(2, f"No fit at site {listing(unsettled)}. {remedy}")
        if fits:
            counts = [self._sizes[site] for site in fits]
            of_lasso = [
                ("Codes", [fit.codes for fit in fits.values()]),
                ("NonZero", [fit.non_zero for fit in fits.values()]),
                ("Lambda", np.array([fit.penalty or np.nan for fit in fits.values()])),
            ]
            finding.tables["ps_fit"] = frames.table(
                ("dp_cd", frames.typed(list(fits))),
                ("N", [site.people for site in counts]),
                ("NTreated", [site.treated for site in counts]),
                ("NUntreated", [site.people - site.treated for site in counts]),
                ("Terms", [fit.terms for fit in fits.values()]),
                ("C", np.array([f.concordance if f.settled else np.nan for f in fits.values()])),
                ("Settled", [int(fit.settled) for fit in fits.values()]),
                ("Separated", [int(fit.separated) for fit in fits.values()]),
                *(of_lasso if is_sparse else ()),
            )
        finding.facts.append(("Propensity Scores", "From each site's own fit, which stays there"))
        return finding


def begin(first: FirstRound) -> Iterator[CenterPart]:
    yield SiteScores(first.rows)

"""What the analyst is told of a run under secure sums: its estimate early, and what was merged."""

from collections.abc import Iterator

import numpy as np

from dra_center.analyses.effect import Effect
from dra_center.analyses.families import fit_of
from dra_center.findings.cohort import PooledTerms
from dra_center.findings.held import Held, How
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_core.plan import Plan
from dra_core.records.masked import FIT
from dra_core.records.parcel import Parcel
from dra_core.records.replies import Moments
from dra_core.records.site_results import BALANCE, DESIGN, ESTIMATES, SITE_PIECES
from dra_core.text import counted, listing
from dra_core.values.labels import OTHER

_LACKING = {
    ESTIMATES: "the check of heterogeneity",
    DESIGN: "what each site tells of its scores, such as their overlap",
    BALANCE: "the check of balance within sites",
}


def early_estimate(plan: Plan, task: Parcel, first: Pool) -> str:
    """That of a one-round fit which has opened, while other pieces await the network's counts."""
    if not plan.is_fitted or not plan.model.one_round or first.holding_back(FIT):
        return ""
    fit = fit_of(PooledTerms(plan, first), task)
    if fit.ask() or (effect := Effect.of(fit.estimates()[0])).fault:
        return ""
    margin = frames.normal_quantile(plan.model.alpha) * effect.error
    ratio, low, high = np.exp(effect.value + np.array([0, -margin, margin]))
    limits = f"{1 - plan.model.alpha:.0%} limits {low:.3g} to {high:.3g}"
    name = "subdistribution " * plan.model.fine_gray + "hazard ratio"
    name = "rate ratio" if plan.rows.are_split else name
    return f"the {name} for {effect.name} is {ratio:.3g} ({limits}). Its tables will follow."


def about_merging(settled: Plan, first: Pool) -> Iterator[Held]:
    for piece in SITE_PIECES:
        if held := first.holding_back(piece):
            note = (
                f"{piece.capitalize()} were held back by the policy of {counted(held, 'site')}, so "
                f"no site's are shown. The fit stands, but the run lacks {_LACKING[piece]}."
            )
            yield Held(piece.capitalize(), How.HELD, note, held)
    for moments in first.each(Moments).values() if first.has(Moments) else ():
        terms = zip(moments.variable, moments.level, strict=True)
        if merged := [
            name for name, level in terms if level == OTHER and name in settled.found_levels
        ]:
            note = (
                f"The levels of {listing(merged)} that are rare at every site are fitted as one, "
                f"{OTHER}. To keep them apart, list them under class_levels."
            )
            yield Held(f"Levels of {listing(merged)}", How.COARSE, note)

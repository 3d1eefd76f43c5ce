"""Under `site_results`: what concerns this site alone, and whether its own counts let that go.

The network's counts never release it. The total less the other sites' would be the one that held
back, so `masking.py` lets it open for all the sites or for none.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from dra_core.catalogue import kinds_of_site
from dra_core.parts.enrolment import HeadCounts, SeveralRows, as_clustered
from dra_core.parts.fit import OwnEffect
from dra_core.parts.overlap import ScoreBins
from dra_core.parts.own_score import OwnGroups, ScoreFit
from dra_core.records import replies
from dra_core.records.parcel import Parcel
from dra_core.records.record import Reply
from dra_core.records.site_results import BALANCE, DESIGN, ESTIMATES
from dra_core.records.study import GROUPS
from dra_site.config import Policy
from dra_site.masks.own_effect import own_effect
from dra_site.release import coarsen
from dra_site.release.drafts import AllScoreBins, Found
from dra_site.release.gate import Gate
from dra_site.release.guards import Guards, refusal_of
from dra_site.release.judge import Decision
from dra_site.release.own_balance import own_balance
from dra_site.release.thresholds import NetworkCounts, Thresholds, few


def site_results(
    policy: Policy, found: Found, network: NetworkCounts | None
) -> Iterator[tuple[str, Sequence[Reply], bool]]:
    """Each piece's name, its records, and whether they pass as they would in the clear."""
    plan, own = found.plan, Thresholds.of(policy, found.plan.min_count)
    guards = Guards(policy, plan, own.raised_to(network.thresholds.cell) if network else own)
    # The other sites apply this one's min_cell_size only once its note has reached them.
    is_willing = not policy.require_secure_sums and bool(network or not own.cell)
    may_fit = is_willing and not refusal_of(guards.judge_rows(found.counts))
    fit = Parcel(Gate(policy, Decision(found, found.counts, guards, None)).of_the_fit())
    kinds = kinds_of_site(plan)
    if ScoreFit in kinds:
        rows, heads = fit[replies.RowCounts], fit.get(HeadCounts)
        sizes = OwnGroups(*((heads.people, heads.treated) if heads else (rows.people, rows.events)))
        yield DESIGN, [fit[ScoreFit], sizes], may_fit
    if OwnEffect in kinds:
        yield ESTIMATES, [own_effect(as_clustered(plan, fit.get(SeveralRows)), fit)], may_fit
    if plan.score and ScoreBins in kinds:
        (bins,) = (draft for draft in found.drafts if isinstance(draft, AllScoreBins))
        (groups,) = (piece for piece in found.pieces if piece.name == GROUPS)
        bars = coarsen.score_bins(bins, guards.floor.rows, plan, guards.least.cell)
        has_enough = guards.has_enough(replace(groups, events=groups.events[:0]))
        yield DESIGN, [bars], is_willing and has_enough
        scored = plan.score.model.covariates
        balance = own_balance(found.pieces, scored, found.code_balance, guards.floor.rows)
        yield BALANCE, [balance], is_willing and not few(groups.rows, guards.floor.rows)

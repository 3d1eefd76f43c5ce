"""The exposure's estimate at this site alone, solved from the totals of the site's own fit."""

import numpy as np

from dra_core.maths.own_fit import SiteFit
from dra_core.parts.fit import OwnEffect
from dra_core.plan import Family, Plan
from dra_core.plan.names import is_among
from dra_core.records import replies
from dra_core.records.parcel import Parcel


def own_effect(plan: Plan, records: Parcel) -> OwnEffect:
    """It has no rows if the site's own rows do not determine it."""
    moments, counts = records[replies.Moments], records[replies.RowCounts]
    model, pooled = plan.model, set(plan.model.declared_terms())
    lead = int(model.family is not Family.COX)  # the intercept
    terms = list(zip(moments.variable, moments.level, strict=True))
    kept = [at for at, term in enumerate(terms) if term in pooled]
    places = np.array([*range(lead), *(at + lead for at in kept)], dtype=np.int64)
    fit = _fit(plan, records, places) if counts.weight else None
    is_exposure = np.array([is_among(terms[at][0], [plan.exposure or ""]) for at in kept], bool)
    if fit is None or not is_exposure.any():
        return OwnEffect((), np.zeros(0), np.zeros(0))
    fit = fit.with_ridge(np.pad(model.ridge * ~is_exposure, (lead, 0)))
    variance = np.diag(moments.scatter)[kept] / counts.weight
    variance = np.pad(np.where(variance > 0, variance, 1), (lead, 0), constant_values=1)
    contrasts = np.eye(len(places))[lead:][is_exposure]
    estimate, error = fit.solved(contrasts, variance)
    is_known = np.isfinite(estimate) & (error > 0)
    levels = np.array([terms[at][1] for at in kept])[is_exposure][is_known]
    return OwnEffect(tuple(levels.tolist()), estimate[is_known], error[is_known])


def _fit(plan: Plan, records: Parcel, places: np.ndarray) -> SiteFit | None:
    counts, robust = records[replies.RowCounts], records.get(replies.OwnSandwich)
    if plan.sandwich and not robust:
        return None
    block = np.ix_(places, places)
    meat = robust.meat[block] if robust and plan.sandwich else None
    if triangle := records.get(replies.Triangle):
        factor = triangle.factor[:, [*places, -1]]
        return SiteFit.of_least_squares(factor, counts.people, counts.weight, meat)
    if own := records.get(replies.OwnFit):
        mass = min(counts.event_weight, counts.weight) or counts.weight
        return SiteFit(own.information[block], own.target[places], mass, meat)
    return None

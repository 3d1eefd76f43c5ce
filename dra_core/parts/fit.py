"""The model's fit. Its records are in `records/replies.py`."""

from typing import Annotated

from dra_core.maths.arrays import Floats, Labels
from dra_core.parts import Part, Sent
from dra_core.plan import Family, Plan
from dra_core.plan.names import is_among
from dra_core.records import replies as sent
from dra_core.records.record import Reply


class OwnEffect(Reply, combine="per_site", grain="site"):
    """The exposure's estimate and its error, from this site's rows alone."""

    level: Annotated[Labels, "effect"]
    estimate: Annotated[Floats, "effect"]
    error: Annotated[Floats, "effect"]


def has_own_effect(plan: Plan) -> bool:
    model = plan.model
    is_centred = model.family is Family.COX or not model.no_intercept
    return is_centred and is_among(plan.exposure or "", model.covariates)


class FitPart(Part):
    place = 10
    words = "Sums over people from which a model is fitted, and averages in groups to check it."

    def is_in(self, plan: Plan) -> object:
        return plan.is_fitted

    def sends(self, plan: Plan) -> Sent:
        model, family = plan.model, plan.model.family
        is_cox, across = family is Family.COX, model.pools_risk_sets
        has_likelihood, is_profiled = family is not Family.LINEAR, is_cox and model.one_round
        has_groups = not plan.rows.are_split  # whose strata and bins would be single people
        yield True, (sent.Moments,)
        yield has_groups, (sent.ResidualBins,)
        yield not has_likelihood, (sent.Triangle,)
        yield has_likelihood, (sent.StartingPoint, sent.OwnFit, sent.Declined)
        yield has_likelihood and not across, (sent.Likelihood,)
        yield has_likelihood and (across or not is_cox), (sent.EventTotals,)
        yield family is Family.LOGISTIC, (sent.OutcomeBins,)
        yield family is Family.POISSON, (sent.OffsetSums,)
        yield plan.sandwich or not is_cox, (sent.Sandwich,)
        yield plan.sandwich, (sent.OwnSandwich,)
        yield is_cox and has_groups, (sent.Strata,)
        yield is_cox and not across, (sent.NullLikelihood,)
        yield is_cox and has_groups and not across, (sent.Baseline,)
        yield model.ph_test, (sent.MeanEventTime, sent.TimeTrend)
        yield model.ph_test and plan.sandwich, (sent.TrendSandwich,)
        yield is_profiled, (sent.Profile,)
        yield is_profiled and plan.sandwich, (sent.ProfileSandwich,)
        yield is_profiled and model.ph_test, (sent.ProfileTrend,)
        yield is_profiled and model.ph_test and plan.sandwich, (sent.ProfileTrendSandwich,)
        yield across, (sent.EventTimes, sent.RiskSums, sent.NullRiskSums)
        yield across, (sent.Curvature, sent.NullCurvature)
        yield across and model.efron, (sent.TiedSums, sent.NullTiedSums)
        yield across and model.event_times_table, (sent.GivenGrid,)

    def sends_by_site(self, plan: Plan) -> Sent:
        yield has_own_effect(plan), (OwnEffect,)

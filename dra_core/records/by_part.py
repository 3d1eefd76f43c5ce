"""The records that each part of a plan can send. A site's gate lets out no others."""

from collections.abc import Iterator

from dra_core.plan import Family, Part, Plan
from dra_core.records import replies as sent
from dra_core.records import study
from dra_core.records.balance import Imbalance, SiteBalance, TellingCode
from dra_core.records.controls import ControlProfiles
from dra_core.records.kinds import ColumnKinds
from dra_core.records.masked import AgreedLevels, MaskedSums, SealedCounts
from dra_core.records.patterns import PatternsFound, RecordDoubts
from dra_core.records.people import (
    EventCount,
    HeadCounts,
    HiddenTotals,
    SeveralRows,
    has_head_counts,
    tells_of_several_rows,
)
from dra_core.records.record import Reply
from dra_core.records.site_results import LockedResults, OwnEffect, OwnGroups, has_own_effect

Kinds = tuple[type[Reply], ...]
Rule = tuple[object, Kinds]  # a condition, and what is sent if it holds

_ALWAYS: dict[Part, Kinds] = {
    Part.ENROLMENT: (sent.RowCounts, sent.Notices, HiddenTotals),
    Part.OWN_SCORE: (sent.ScoreFit,),
    Part.EVENT_COUNT: (EventCount,),
    Part.FIT: (sent.Moments, sent.ResidualBins),
    Part.GROUPS: (study.GroupTotals, study.HeldBack),
    Part.DESCRIPTION: (study.Description, study.HeldBack),
    Part.OVERLAP: (study.ScoreBins, SiteBalance),
    Part.CONTROLS: (ControlProfiles, study.HeldBack),
    Part.SUBGROUPS: (sent.Withheld,),
    Part.PERIODS: (sent.Withheld,),
}


def _of_enrolment(plan: Plan) -> Iterator[Rule]:
    yield has_head_counts(plan), (HeadCounts,)
    yield tells_of_several_rows(plan), (SeveralRows,)
    yield plan.score and plan.compared, (Imbalance,)
    yield plan.columns_judged, (ColumnKinds,)
    yield plan.rests_on_records, (RecordDoubts,)
    yield plan.pattern_lists, (PatternsFound,)
    yield plan.secure_sums and plan.model.code_covariates is not None, (TellingCode,)
    yield (
        plan.model.family in (Family.COX, Family.LOGISTIC) and not plan.blind,
        (sent.OutcomeValues,),
    )


def _of_fit(plan: Plan) -> Iterator[Rule]:
    model, family = plan.model, plan.model.family
    is_cox, across = family is Family.COX, model.pools_risk_sets
    has_likelihood, is_profiled = family is not Family.LINEAR, is_cox and model.one_round
    yield not has_likelihood, (sent.Triangle,)
    yield has_likelihood, (sent.StartingPoint, sent.OwnFit, sent.Declined)
    yield has_likelihood and not across, (sent.Likelihood,)
    yield has_likelihood and (across or not is_cox), (sent.EventTotals,)
    yield family is Family.LOGISTIC, (sent.OutcomeBins,)
    yield family is Family.POISSON, (sent.OffsetSums,)
    yield plan.sandwich or not is_cox, (sent.Sandwich,)
    yield plan.sandwich, (sent.OwnSandwich,)
    yield is_cox, (sent.Strata,)
    yield is_cox and not across, (sent.NullLikelihood, sent.Baseline)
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


def _of_risks(plan: Plan) -> Iterator[Rule]:
    on_grid, is_matched = plan.study.km_unit, plan.design.match
    yield not on_grid, (sent.CurveEvents, study.EventSteps, study.EventErrors)
    yield on_grid, (study.CurveSpans,)
    yield on_grid and (plan.rows.cluster or plan.rows.entry or is_matched), (study.RiskErrors,)
    yield is_matched, (study.SetProducts,)
    yield on_grid, (study.HeldBack,)


_AT_TIMES = {Part.ENROLMENT: _of_enrolment, Part.FIT: _of_fit, Part.RISKS: _of_risks}


def kinds_of(part: Part, plan: Plan) -> Kinds:
    rules = _AT_TIMES[part](plan) if part in _AT_TIMES else ()
    return (*_ALWAYS.get(part, ()), *(kind for holds, kinds in rules if holds for kind in kinds))


def kinds_made(plan: Plan) -> Kinds:
    """Before any mask."""
    made = (kind for part in plan.parts for kind in kinds_of(part, plan))
    return tuple(dict.fromkeys((*made, *kinds_of_site(plan))))


def kinds_of_site(plan: Plan) -> Kinds:
    """Those that `site_results` lets the center see for each site."""
    rules: list[Rule] = [
        (Part.OWN_SCORE in plan.parts, (sent.ScoreFit, OwnGroups)),
        (has_own_effect(plan), (OwnEffect,)),
        (Part.OVERLAP in plan.parts, (study.ScoreBins, SiteBalance)),
    ]
    return tuple(kind for holds, kinds in rules if holds and plan.site_results for kind in kinds)


def kinds_sent(plan: Plan) -> Kinds:
    made = kinds_made(plan)
    if not plan.secure_sums:
        return made
    rules: list[Rule] = [
        (True, (MaskedSums, SealedCounts)),
        (plan.levels_to_fit or plan.found_levels or plan.compared, (AgreedLevels,)),
        (kinds_of_site(plan), (LockedResults,)),
        (sent.Declined in made, (sent.Declined,)),
    ]
    return tuple(kind for holds, kinds in rules if holds for kind in kinds)

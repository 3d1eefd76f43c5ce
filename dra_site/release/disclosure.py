"""What a run can send, in the records' own words. A test holds real replies to this list."""

from collections.abc import Iterable, Iterator, Sequence

from dra_core.records import replies as sent
from dra_core.records import study
from dra_core.records.balance import SiteBalance
from dra_core.records.kinds import ColumnKinds
from dra_core.records.masked import MaskedSums, SealedCounts
from dra_core.records.people import HeadCounts, has_head_counts
from dra_core.records.record import Reply
from dra_core.spec import Family, RunSpec
from dra_core.text import listing
from dra_site.config import Policy
from dra_site.release.coarsen import has_known_weights


def _kinds_made(spec: RunSpec) -> list[type[Reply]]:
    is_cox, is_logistic = spec.family is Family.COX, spec.family is Family.LOGISTIC
    has_fit = not spec.keeps_scores_at_sites
    has_likelihood = has_fit and spec.family is not Family.LINEAR
    across, profiled = spec.pools_risk_sets, is_cox and spec.one_round
    rules: list[tuple[object, tuple[type[Reply], ...]]] = [
        (True, (sent.RowCounts, sent.Notices)),
        (has_head_counts(spec), (HeadCounts,)),
        (spec.columns_judged, (ColumnKinds,)),
        (is_cox or is_logistic, (sent.OutcomeValues,)),
        (not has_fit, (sent.ScoreFit,)),
        (has_fit, (sent.Moments, sent.ResidualBins)),
        (spec.family is Family.LINEAR, (sent.Triangle,)),
        (has_likelihood, (sent.StartingPoint, sent.OwnFit, sent.Declined)),
        (has_likelihood and not across, (sent.Likelihood,)),
        (has_likelihood and (across or not is_cox), (sent.EventTotals,)),
        (has_fit and is_logistic, (sent.OutcomeBins,)),
        (spec.family is Family.POISSON, (sent.OffsetSums,)),
        (has_fit and (spec.sandwich or not is_cox), (sent.Sandwich,)),
        (has_fit and spec.sandwich, (sent.OwnSandwich,)),
        (is_cox, (sent.Strata,)),
        (is_cox and not across, (sent.NullLikelihood, sent.Baseline)),
        (spec.ph_test, (sent.MeanEventTime, sent.TimeTrend)),
        (profiled, (sent.Profile,)),
        (profiled and spec.sandwich, (sent.ProfileSandwich,)),
        (profiled and spec.ph_test, (sent.ProfileTrend,)),
        (across, (sent.EventTimes, sent.RiskSums, sent.NullRiskSums)),
        (across, (sent.Curvature, sent.NullCurvature)),
        (across and spec.efron, (sent.TiedSums, sent.NullTiedSums)),
        (across and spec.event_times_table, (sent.GivenGrid,)),
        (spec.km_var and not spec.km_unit, (sent.CurveEvents,)),
        (spec.km_var and not spec.has_risks, (sent.CurveAtRisk, sent.CurveVariance)),
        (spec.has_risks and not spec.km_unit, (study.EventSteps, study.EventErrors)),
        (spec.km_unit, (study.LifeTable if spec.reply_format > 2 else study.GridSteps,)),
        (spec.km_unit and (spec.id_var or spec.entry or spec.ps_match), (study.GridErrors,)),
        (spec.has_risks and spec.ps_match, (study.SetProducts,)),
        (spec.compared, (study.Description,)),
        (spec.exposure and (has_likelihood or spec.propensity), (study.GroupTotals,)),
        (spec.exposure and spec.propensity, (study.ScoreBins, SiteBalance)),
        (spec.exposure or spec.km_unit, (study.HeldBack,)),
        (spec.propensity and spec.format_version == 1, (sent.Balance,)),
        (spec.subgroups, (sent.Withheld,)),
    ]
    return [kind for applies, kinds in rules if applies for kind in kinds]


def kinds_sent(spec: RunSpec) -> list[type[Reply]]:
    made = _kinds_made(spec)
    if not spec.secure_sums:
        return made
    return [MaskedSums, SealedCounts, *(kind for kind in made if kind is sent.Declined)]


def masked_with(sites: Iterable[str]) -> str:
    return (
        f"Every number is masked, and opens only in the sum over sites {listing(sites, 1000)}. The "
        "center and all the other sites together could open this site's part."
    )


def what_leaves(specs: Sequence[RunSpec], policy: Policy) -> Iterator[str]:
    """What holds for several runs is said once."""
    if formulas := dict.fromkeys(formula for spec in specs for formula in spec.formulas):
        yield "The center has chosen these formulas, which need allow_expressions:"
        yield from (f"  {formula}" for formula in formulas)
    yield "What would leave, at most. No row leaves."
    yield from _in_words(kind for spec in specs for kind in kinds_sent(spec))
    if masked := [spec for spec in specs if spec.secure_sums]:
        yield f"{masked_with(masked[0].network)} Under the masks lie:"
        yield from _in_words(k for spec in masked for k in _kinds_made(spec) if k.can_be_masked())
        yield (
            "The other sites, but not the center, see the network's counts for each level and each "
            "step of km_unit, however small, and this site's thresholds."
        )
        yield "An error, a refusal or a declined step is not masked, and names this site."
    clear = (spec for spec in specs if not spec.secure_sums)
    yield from dict.fromkeys(line for spec in clear for line in _cautions(spec, policy))


def _in_words(kinds: Iterable[type[Reply]]) -> Iterator[str]:
    return (f"  {kind.wire}: {kind.words()}" for kind in dict.fromkeys(kinds))


def _cautions(spec: RunSpec, policy: Policy) -> Iterator[str]:
    if spec.conditions:
        yield "The number of rows that each where leaves out is exact, however small."
    if spec.interactions:
        yield f"Totals are also taken within the cells of {listing(spec.interactions, 100)}."
    if spec.subgroups:
        yield f"Also the fit's totals again, in each listed level of {listing(spec.subgroups)}."
    classes = () if spec.keeps_scores_at_sites else spec.class_vars
    if spec.compared:
        yield f"Also a description of {listing(spec.compared, 2000)}, with the names of any levels."
    if named := (*classes, *spec.local_strata, *([spec.km_var] if spec.km_var else [])):
        yield f"Also the values of {listing(named)}, as names of groups."
    if spec.pools_risk_sets:
        yield (
            "Also every event time, with covariate totals of those then at risk. Where one "
            "person leaves between two event times, these reveal that person's covariates."
        )
    elif spec.censoring and policy.allow_event_times:
        yield "The baseline hazard curve would show every event time."
    is_weighted, is_timed = spec.weight or spec.propensity, spec.km_var and not spec.km_unit
    if is_timed:
        yield "Also every event time in each Kaplan-Meier group, with the number then at risk."
    if (is_timed or spec.pools_risk_sets) and is_weighted:
        yield "A time with one event shows that person's weight and day."
    if spec.km_unit and is_weighted:
        who = "has the event or is censored" if policy.allows_curves else "is censored"
        yield (
            f"A step of a curve in which one person {who} shows that person's weight, rounded to "
            "about the mean weight."
        )
    if spec.exposure and (spec.ps_trim or spec.has_sets) and policy.min_count_dropped == 0:
        yield (
            "Totals before and after the design can differ by the few rows that it leaves out. "
            "Where it leaves out one, the difference can be that row's values: min_count_dropped "
            "is 0."
        )
    if spec.one_round and spec.censoring:
        yield (
            "With few events, a profile shows how many of each group were at risk at each event. "
            "Where a group has one event, it shows that person's weight."
        )
    if spec.ph_test:
        dated = " An event whose risk set is unlike the others' can be dated from them."
        yield f"Sums of event times leave, unless events are few.{dated * spec.one_round}"
    if has_known_weights(spec):
        yield "The total weight of a few events can be solved for their covariates."
    if spec.propensity and not spec.propensity.by_site:
        yield "The weights themselves can be judged only once the pooled scores exist."

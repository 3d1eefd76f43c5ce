"""What a run can send, in the records' own words or in a few plain ones."""

from collections.abc import Iterable, Iterator, Sequence

from dra_core.catalogue import kinds_made, kinds_sent
from dra_core.parts import parts_of
from dra_core.parts.overlap import MOST_NAMED
from dra_core.plan import Plan
from dra_core.records.record import Reply
from dra_core.text import listing
from dra_site.config import Policy
from dra_site.release.thresholds import Thresholds

_SEEN_BY_THE_SITES = (
    "The other sites, but not the center, see the network's counts for each level and each step of "
    "km_unit, however small. They also see this site's thresholds, and the names of its common "
    "levels. The center learns those names, but not whose they are."
)


def masked_with(sites: Iterable[str]) -> str:
    return (
        f"Every total is masked, and opens only in the sum over sites {listing(sites, 1000)}. The "
        "center and all the other sites together could open this site's part."
    )


def what_leaves(plans: Sequence[Plan], policy: Policy) -> Iterator[str]:
    """What holds for several runs is said once."""
    if formulas := dict.fromkeys(formula for plan in plans for formula in plan.formulas):
        yield "The center has chosen these formulas, which need approval or allow_expressions:"
        yield from (f"  {formula}" for formula in formulas)
    yield "What would leave, at most. No row leaves."
    yield from _in_words(kind for plan in plans for kind in kinds_sent(plan))
    if masked := [plan for plan in plans if plan.secure_sums]:
        yield f"{masked_with(masked[0].network)} Under the masks lie:"
        yield from _in_words(k for plan in masked for k in kinds_made(plan) if k.can_be_masked())
        yield from _beside_the_masks(masked)
    clear = [plan for plan in plans if not plan.secure_sums]
    for compared in dict.fromkeys(tuple(plan.compared) for plan in clear if plan.compared):
        yield f"Also a description of {listing(compared, 2000)}, with the names of any levels."
    yield from dict.fromkeys(line for plan in clear for line in _cautions(plan, policy))
    yield from _beyond_min_cell_size(policy)


def in_plain_words(plans: Sequence[Plan], policy: Policy) -> Iterator[str]:
    """The same for one page: by part, and not table by table."""
    yield from dict.fromkeys(part.words for plan in plans for part in parts_of(plan))
    if masked := [plan for plan in plans if plan.secure_sums]:
        yield masked_with(masked[0].network)
        yield from _beside_the_masks(masked)
    clear = [plan for plan in plans if not plan.secure_sums]
    if clear:
        yield "Nothing is masked: the center sees this site's own numbers."
    yield from dict.fromkeys(line for plan in clear for line in _cautions(plan, policy))
    yield from _beyond_min_cell_size(policy)


def _beyond_min_cell_size(policy: Policy) -> Iterator[str]:
    if policy.min_cell_size:
        yield (
            f"min_cell_size does not judge pairs of terms in a model's covariances. Those can show "
            f"that fewer than {policy.min_cell_size} people have two traits together."
        )


def _beside_the_masks(plans: Sequence[Plan]) -> Iterator[str]:
    yield _SEEN_BY_THE_SITES
    if any(plan.site_results for plan in plans):
        yield (
            "With site_results, the center also sees this site's own estimate, and its scores' "
            "fit, overlap and balance. These open for all the sites or for none."
        )
        yield from dict.fromkeys(line for plan in plans for line in _codes_out_of_balance(plan))
    yield "An error, a refusal or a declined step is not masked, and names this site."


def _codes_out_of_balance(plan: Plan) -> Iterator[str]:
    if plan.score and plan.score.model.code_covariates is not None:
        yield (
            f"The site's balance can name the {MOST_NAMED} codes that are most out of balance, if "
            "no group has too few people with each or without it."
        )


def _in_words(kinds: Iterable[type[Reply]]) -> Iterator[str]:
    return (f"  {kind.wire}: {kind.words()}" for kind in dict.fromkeys(kinds))


def _cautions(plan: Plan, policy: Policy) -> Iterator[str]:
    has_small_counts, controls = policy.min_cell_size <= 1, plan.study.negative_controls
    if plan.rows.conditions and has_small_counts:
        yield "The number of rows that each where leaves out is exact, however small."
    if plan.model.outcome_codes and has_small_counts:
        yield "The number of people who had the outcome before is exact, however small."
    if plan.pattern_lists:
        yield "The center learns whether each pattern fits at least min_count_per_grp people here."
    if plan.model.code_covariates is not None:
        yield (
            f"A warning can name up to {MOST_NAMED} codes that correlate with treatment at 0.5 or "
            "more, if enough people have each and lack it."
        )
    yield from _codes_out_of_balance(plan)
    if Thresholds.of(policy, plan.min_count).apart <= 1:
        yield "min_count_dropped turns the one rule off, so two totals can differ by one person."
    if plan.model.one_round and plan.model.censoring and (plan.is_fitted or controls):
        of_one = " Where a group has one event, it shows that person's weight." * has_small_counts
        yield (
            "With few events, a profile shows how many of each group were at risk at each event. "
            f"Beside a curve, that gives each event's time roughly.{of_one}"
        )
    if plan.blind:
        yield "More leaves once blind is lifted. `dra-site approve` shows what."
    else:
        yield from _cautions_on_results(plan, policy, has_small_counts)
    if plan.score and not plan.score.model.by_site:
        yield "The weights themselves can be judged only once the pooled scores exist."


def _cautions_on_results(plan: Plan, policy: Policy, has_small_counts: bool) -> Iterator[str]:
    if plan.study.periods:
        yield "Each period's events are counted, or said to be few, so a short period dates them."
    if plan.model.interactions:
        yield f"Totals are also taken within the cells of {listing(plan.model.interactions, 100)}."
    if plan.study.subgroups:
        grouping = listing(plan.study.subgroups)
        yield f"Also the fit's totals again, in each listed level of {grouping}."
    classes = () if plan.model.keeps_scores_at_sites else plan.model.class_vars
    if named := (
        *classes,
        *(() if plan.rows.are_split else plan.model.local_strata),
        *([plan.study.km_var] if plan.study.km_var else []),
    ):
        yield f"Also the values of {listing(named)}, as names of groups."
    if plan.model.pools_risk_sets:
        yield (
            "Also every event time, with covariate totals of those then at risk. Where one "
            "person leaves between two event times, these reveal that person's covariates."
        )
    elif plan.model.censoring and policy.allow_event_times and has_small_counts:
        yield "The baseline hazard curve would show every event time."
    is_weighted, is_timed = (
        plan.rows.weight or plan.score,
        plan.study.km_var and not plan.study.km_unit,
    )
    if is_timed:
        yield "Also every event time in each Kaplan-Meier group, with the number then at risk."
    if (is_timed or plan.model.pools_risk_sets) and is_weighted:
        yield "A time with one event shows that person's weight and day."
    if plan.study.km_unit and is_weighted and has_small_counts:
        who = "has the event or is censored" if policy.allows_curves else "is censored"
        yield (
            f"A step of a curve in which one person {who} shows that person's weight, rounded to "
            "about the mean weight."
        )
    if plan.model.ph_test:
        dated = " An event whose risk set is unlike the others' can be dated from them."
        yield f"Sums of event times leave, unless events are few.{dated * plan.model.one_round}"

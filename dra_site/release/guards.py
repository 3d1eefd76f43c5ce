"""Whether a run may be answered at all: by what it asks for, and by the counts in its rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from dra_core.errors import RunError
from dra_core.maths.arrays import Ints
from dra_core.plan import SITE_VARIABLE, Family, Plan
from dra_core.plan.names import is_among
from dra_core.records.study import CURVES, SETS
from dra_core.text import listing
from dra_site.config import Policy
from dra_site.release.coarsen import Floor, has_known_weights
from dra_site.release.counts import Concentration, Counts
from dra_site.release.drafts import Piece
from dra_site.release.nearness import FEWEST, MOST_LEVERAGE, RIDGE
from dra_site.release.thresholds import Thresholds, few

_KEEP_THE_SITE = "Dropping a site for its few events would bias the study"
_MOST_OF_OUTLIERS = 9  # beyond that, products give their other columns to a third of an SD


@dataclass(frozen=True)
class Verdict:
    """One guard's word on a run.

    A refusal names variables and the site's thresholds, but never a value or a count.
    """

    guard: str
    refusal: str | None = None


class Refused(RunError):
    pass


def refuse_if_any(verdicts: Iterable[Verdict]) -> None:
    if refusal := refusal_of(verdicts):
        raise Refused(refusal)


def refusal_of(verdicts: Iterable[Verdict]) -> str | None:
    """All at once, so that one edit or one exception mends them."""
    return "\n".join(f"refused by {v.guard}: {v.refusal}" for v in verdicts if v.refusal) or None


def _verdict(guard: str, refused: object, why: str, instead: str) -> Verdict:
    return Verdict(
        guard, f"{why}. {instead}, or ask the site for an exception." if refused else None
    )


def _quoted(names: Iterable[str]) -> str:
    return listing((f'"{name}"' for name in dict.fromkeys(names)), most=2000)


def judge_names(policy: Policy, read: Iterable[str], asked: Iterable[str]) -> list[Verdict]:
    """Of data sets, and of columns."""
    datasets = _outside(read, policy.allowed_datasets)
    variables = _outside(asked, policy.allowed_vars)
    no_dataset, no_variable = (f"{_quoted(n)} may not be used" for n in (datasets, variables))
    return [
        _verdict("allowed_datasets", datasets, no_dataset, "Name another data set"),
        _verdict("allowed_vars", variables, no_variable, "Take it out of the run"),
    ]


class Guards:
    """A policy, applied to one run. `network` are the strictest thresholds among all the sites."""

    def __init__(
        self,
        policy: Policy,
        plan: Plan,
        network: Thresholds | None = None,
        known_weights: bool = False,
    ) -> None:
        self._policy = policy
        self._plan = plan
        self.least = network or Thresholds.of(policy, plan.min_count)
        self.floor = Floor(self.least.group, self.least.events, self.least.cell)
        self.allows_event_times = policy.allow_event_times and not self.least.cell
        self.weights_are_known = self.least.apart > 1 and (known_weights or has_known_weights(plan))
        # A site that lets one or two people have a value cannot ask more of two values together.
        self.judges_pairs = self.least.apart > 1 and self.least.term >= FEWEST

    def judge_access(self) -> list[Verdict]:
        """Before the data are even opened."""
        policy = self._policy
        plans = [plan for plan in (self._plan, self._plan.score) if plan]
        asked = (name for name in self._plan.columns_read if name.casefold() != SITE_VARIABLE)
        read = [plan.rows.dataset for plan in plans] + [r.dataset for r in self._plan.records_read]
        # Raw tables are judged by their own names, as each is opened.
        named = () if self._plan.rows.cohort else judge_names(policy, read, asked)
        return [*named, *self._judge_masking()]

    def _judge_masking(self) -> Iterator[Verdict]:
        plan, least = self._plan, self._policy.min_sites
        if self._policy.require_secure_sums:
            why = "the site answers only under secure sums"
            yield _verdict("require_secure_sums", not plan.secure_sums, why, "Set secure_sums")
        if plan.secure_sums:
            why = f"a sum over fewer than {least} sites hides too little"
            yield _verdict("min_sites", len(plan.sites) < least, why, "Invite more sites")

    def judge_formulas(self, is_approved: bool) -> Iterator[Verdict]:
        if keys := dict.fromkeys(formula.split()[0] for formula in self._plan.formulas):
            why = f"with {listing(keys)} the center chooses a formula or a threshold"
            refused = not (is_approved or self._policy.allow_expressions is True)
            instead = "Have the site run `dra-site approve` and retry, use the file's own columns"
            yield _verdict("allow_expressions", refused, why, instead)

    def judge_event_times(self) -> Verdict:
        plan = self._plan
        needs = [
            *(["add dp_cd to strata_vars"] if plan.model.pools_risk_sets else []),
            *(
                ["remove km_var (or give it km_unit)"]
                if plan.study.km_var and not plan.study.km_unit
                else []
            ),
        ]
        refused = needs and not self.allows_event_times
        guard = "min_cell_size" if refused and self.least.cell else "allow_event_times"
        instead = " and ".join(needs).capitalize()
        return _verdict(guard, refused, "this run needs data for each event time", instead)

    def judge_rows(self, counts: Counts) -> list[Verdict]:
        return [
            self._judge_groups(counts),
            *self._judge_terms(counts),
            *self.judge_weights(counts),
            self._judge_events(counts),
            self._judge_size(counts),
            *self._judge_non_events(counts),
            *self._judge_solvable(counts),
        ]

    def _judge_solvable(self, counts: Counts) -> Iterator[Verdict]:
        """The one rule, within a model: none of its sums may rest on one or two people."""
        plan, guard, least = self._plan, "min_count_dropped", self.least.group
        if self.weights_are_known and self.has_few_events(counts):
            why = (
                f"a group has events, but fewer than {least}, and their weights would name them, "
                "since the center knows the score's coefficients"
            )
            is_pooled = has_known_weights(plan)
            instead = (
                "Give the score by_site and one_round" if is_pooled else "Change the score's terms"
            )
            yield _verdict(guard, True, why, instead)
        # The terms of a case series are of days, and not of people.
        if (
            counts.is_exposure_alone
            or plan.rows.are_split
            or not (self.judges_pairs and plan.is_fitted)
        ):
            return
        why = "one or two people have a competing event, and fine_gray would set them apart"
        yield _verdict(guard, few([counts.competing], FEWEST), why, "Remove fine_gray")
        has_events = plan.model.family is not Family.COX
        apart = counts.pairs.isolating(MOST_LEVERAGE, RIDGE, has_events, FEWEST)
        why = f"{_quoted(apart)} set one or two people apart, with the model's other 0/1 columns"
        yield _verdict(guard, apart, why, "Drop or merge one, adjust by a by_site score")
        rare = self.lone_events(counts)
        why = f"a value of {_quoted(rare)} has one or two events, whom robust errors would show"
        yield _verdict(guard, rare and plan.sandwich, why, "Drop the term or merge its levels")

    def has_few_events(self, counts: Counts) -> bool:
        """In either group."""
        groups = (each for each in counts.splits if is_among(each.variable, [self._plan.treatment]))
        return any(few(split.events, self.least.group) for split in groups)

    def judge_score(self, is_needed: bool) -> Verdict:
        why = "a by_site score of these terms has weighted a few events, whom this fit would name"
        return _verdict("min_count_dropped", is_needed, why, "Use secure_sums in a new request")

    def _judges_glm(self, counts: Counts) -> bool:
        is_glm = self._plan.model.family in (Family.LOGISTIC, Family.POISSON)
        return self.judges_pairs and is_glm and not counts.is_exposure_alone

    def lone_events(self, counts: Counts) -> list[str]:
        """Their row of a sandwich would be all but the row of a person."""
        is_binary = self._plan.model.family is Family.LOGISTIC
        return [
            split.variable
            for split in (counts.splits if self._judges_glm(counts) else ())
            if few([*split.events, *(split.rows - split.events) * is_binary], FEWEST)
        ]

    def thin_cells(self, counts: Counts) -> Ints:
        """Each would hold a person's prediction in the information, or residual in a sandwich."""
        is_linear = self.judges_pairs and self._plan.model.family is Family.LINEAR
        return counts.pairs.thin_cells(FEWEST * (is_linear or self._judges_glm(counts)))

    def judge_near(self, other: str) -> Verdict:
        """`other` is the run that a fit is near, if any."""
        why = f"with those of {other}, this model's totals would set a few people apart"
        instead = f"leave out at least {2 * self.least.apart} more people with where"
        if self._plan.model.family in (Family.COX, Family.LOGISTIC):
            instead = f"fit the exposure alone with a by_site, one_round score, {instead}"
        return _verdict("min_count_dropped", other, why, f"Fit it to that run's people, {instead}")

    def has_enough(self, piece: Piece) -> bool:
        if piece.name in (CURVES, SETS):  # their spans have been chosen, or the site has opted in
            return piece.is_sound
        is_thin = few(piece.rows, self.least.group) or few(piece.events, self.least.events)
        return piece.says_whom and piece.is_sound and not is_thin

    def _judge_non_events(self, counts: Counts) -> Iterator[Verdict]:
        """A logistic model's totals give each value's events, and so those without."""
        if (least := self.least.cell) and self._plan.model.family is Family.LOGISTIC:
            thin = [s.variable for s in counts.splits if few(s.rows - s.events, least)]
            why = f"a value of {_quoted(thin)} has rows without the event, but fewer than {least}"
            yield _verdict("min_cell_size", thin, why, "Drop the term or merge its levels")

    def _judge_groups(self, counts: Counts) -> Verdict:
        guard, least = "min_count_per_grp", self.floor.rows
        if few([counts.rows], least):
            why = f"the site has fewer than {least} usable rows"
            reason, rows_lost = max(counts.left_out.items(), key=lambda each: each[1])
            if rows_lost >= least:
                why += f", as many are left out for {reason}"
                return _verdict(guard, True, why, "Change the run so that it keeps them")
            return _verdict(guard, True, why, "Leave it out of dp_cd_list")
        # In case (b) each stratum must be named, to be matched with other sites'. Were most rows
        # in tiny ones, that would amount to sending the rows.
        rows = counts.strata.rows
        mostly_tiny = (
            self._plan.model.pools_risk_sets and rows[rows < least].sum() > counts.rows / 2
        )
        why = f"most rows are in strata of fewer than {least}"
        return _verdict(guard, mostly_tiny, why, "Add dp_cd to strata_vars")

    def _judge_terms(self, counts: Counts) -> Iterator[Verdict]:
        guard, least = "min_count_per_term", self.least.term
        rare = [split.variable for split in counts.splits if few(split.rows, least)]
        rare += [name for name, rows in counts.unusual.items() if few([rows], least)]
        why = f"a value of {_quoted(rare)} is held by fewer than {least} rows"
        yield _verdict(guard, rare, why, self._instead_of(rare))
        # Where the outcome is a count, a 0 is a value like any other.
        without = [counts.rows - counts.events] if counts.codes else []
        if counts.event_column and few([counts.events, *without], least):
            why = (
                f'fewer than {least} rows have the event in "{counts.event_column}", or fewer than '
                f"that lack it. {_KEEP_THE_SITE}"
            )
            yield _verdict(guard, True, why, self._or_masks("widen the outcome"))

    def judge_weights(self, counts: Counts) -> Iterator[Verdict]:
        guard, least, plan = "min_count_per_term", self._policy.min_count_per_term, self._plan
        if self.is_extreme(counts.given_weights):
            given = (name for name in (plan.rows.weight, plan.rows.freq, plan.model.offset) if name)
            why = f"the weights of {_quoted(given)} rest on fewer than {least} rows"
            yield _verdict(guard, True, why, "Cap the largest")
        # Under masks the other sites' people are taken to vary as much as this one's.
        most = _MOST_OF_OUTLIERS * max(len(plan.network), 1)
        far = [name for name, times in counts.outliers.items() if times > most]
        if far and self.judges_pairs and plan.is_fitted:
            why = f"one or two values of {_quoted(far)} lie so far out that its sums are their rows"
            instead = "Check for a code that means missing, cap the column or take its logarithm"
            yield _verdict("min_count_dropped", True, why, instead)
        if self.is_extreme(counts.score_weights):
            why = f"the propensity weights rest on fewer than {least} rows"
            other = "Set ps_truncate or use ps_weight: overlap"
            yield _verdict(
                guard, True, why, "Set ps_trim" if plan.design.weighting == "overlap" else other
            )

    def _judge_events(self, counts: Counts) -> Verdict:
        least = self.floor.events
        if few([counts.events], least):
            why = f"the site as a whole has events, but fewer than {least}. {_KEEP_THE_SITE}"
            return _verdict("min_events_per_cell", True, why, self._or_masks("widen the outcome"))
        thin = [split.variable for split in counts.splits if few(split.events, least)]
        if self._plan.model.pools_risk_sets and few(counts.strata.events, least):
            thin += self._plan.model.local_strata
        why = f"a value of {_quoted(thin)} has events, but fewer than {least}"
        return _verdict("min_events_per_cell", thin, why, self._instead_of(thin))

    def _or_masks(self, remedy: str) -> str:
        can_mask = not self._plan.secure_sums and len(self._plan.sites) >= self._policy.min_sites
        return ("use secure_sums in a new request, " * can_mask + remedy).capitalize()

    def _instead_of(self, rare: Sequence[str]) -> str:
        plan, model = self._plan, self._plan.model
        if plan.blind and (model.censoring or model.outcome) in rare:
            return f"{_KEEP_THE_SITE}. {self._or_masks('widen the outcome')}"
        if is_among(plan.treatment, rare):  # the study is of this term, so it cannot go
            return self._or_masks("widen the cohort or the outcome")
        return self._or_masks("drop the term or merge its levels")

    def _judge_size(self, counts: Counts) -> Verdict:
        most = 1 / self.least.rows_per_term
        too_many = 0 < counts.rows < counts.terms / most
        why = f"the model has more than {most:g} terms for each row"
        return _verdict("max_terms_per_row", too_many, why, "Use fewer terms")

    def holds_trend_back(self, counts: Counts) -> bool:
        """Its sums can be solved for the times of a few events, or of a few in one group."""
        plan, least = self._plan, self.least.group
        if not plan.model.ph_test or least == 1 or self.allows_event_times:
            return False
        alone = plan.model.covariates if len(plan.model.covariates) == 1 else ()
        compared = {name.casefold() for name in (plan.exposure, *alone) if name}
        groups = (split for split in counts.splits if split.variable.casefold() in compared)
        return few([counts.events], 2 * least) or any(few(split.events, least) for split in groups)

    def is_extreme(self, concentration: Concentration) -> bool:
        return 0 < concentration.effective_rows < self._policy.min_count_per_term - 1e-9


def _outside(names: Iterable[str], allowed: Iterable[str] | None) -> list[str]:
    folded = {name.casefold() for name in allowed or ()}
    return [] if allowed is None else [name for name in names if name.casefold() not in folded]

"""One run at this site: its rows, and the analyses that share them."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np

from dra_core.maths.arrays import Ints
from dra_core.plan import Family, Plan
from dra_core.records.parcel import Parcel
from dra_core.records.tasks import Ask, Propensity
from dra_site.analyses.blind import AllEvents, NoModel
from dra_site.analyses.cox.model import CoxSite, residual_rows
from dra_site.analyses.glm import GlmSite
from dra_site.analyses.lasso_score import is_sparse
from dra_site.analyses.linear import LinearSite
from dra_site.analyses.model import KeepRows, SiteModel
from dra_site.analyses.records import RecordsSurvey
from dra_site.analyses.scores import Scorer
from dra_site.cohort.design import apply_design, plain_weights
from dra_site.cohort.fixed_counts import fixed_counts, people_by_level
from dra_site.cohort.roles import Roles
from dra_site.cohort.sample import Block, Sample
from dra_site.cohort.survey import Surveyor
from dra_site.release.counts import Counts
from dra_site.release.drafts import Allowed, Draft, Found
from dra_site.rows.engine import total
from dra_site.rows.table import Table

T = TypeVar("T")
_FAMILIES: dict[Family, type[SiteModel]] = {
    Family.COX: CoxSite,
    Family.LOGISTIC: GlmSite,
    Family.POISSON: GlmSite,
    Family.LINEAR: LinearSite,
}


def roles_of(plan: Plan) -> Roles:
    return Roles(plan, _FAMILIES[plan.model.family].response(plan))


def dense_width(plan: Plan) -> int:
    """About how many columns the run lays out at once. A site's own score keeps flags sparse."""
    model = plan.model
    stays_sparse = model.keeps_scores_at_sites and is_sparse(plan)
    own = len(model.class_vars if stays_sparse else model.covariates) + len(model.interactions)
    return own + (dense_width(plan.score) if plan.score else 1)


def _heads(block: Block) -> Ints:
    """The people of each group, and those of them with an event."""
    arm = block.number("treated").astype(np.int64) * block.has("treated")
    return np.rint([np.bincount(arm, each, 2) for each in block.counts()[:2]]).astype(np.int64)


class SiteRun:
    """One run's samples of the site's rows, on which each part of its plan does its sums.

    `before` is the complete rows that have a score, and `after` is those that the fit uses:
    trimmed, matched and weighted. Without scores they are the same.
    """

    def __init__(self, plan: Plan, table: Table, fitted: Propensity | None) -> None:
        self.plan = plan
        self._kept: dict[object, Any] = {}
        if plan.model.keeps_scores_at_sites:
            self.scorer = Scorer.of(table, plan, None)
            self.before = self.after = self.scorer.rows
        elif plan.score:
            self.scorer = scorer = Scorer.for_outcome(table, plan, fitted)
            self.before = Sample(table, roles_of(plan), scorer.scores)
            self.after = _after(plan, table, scorer, lambda: self.before)
        else:
            self.before = self.after = Sample(table, roles_of(plan))
        form = plan.standardised()
        self.described = self.after if form is plan else self.rows_of(form, table)
        family = NoModel if plan.blind else _FAMILIES[plan.model.family]
        is_own = plan.model.keeps_scores_at_sites and self.scorer.model.sample is self.after
        self.fit = self.scorer.model if is_own else family(self.after)
        self.counted = self.fit  # the model whose counts leave
        if plan.rows.subgroup and plan.design.drops_rows:
            # Or its two stages would show the subgroup of the few whom the design drops.
            self.before = self.before.without(np.flatnonzero(~self.after.used))
        self.stages = self.before, self.described  # as they are, whoever else is left out
        self._everyone = self.after

    def without(self, before: Sequence[int], after: Sequence[int], by: Surveyor) -> "SiteRun":
        """As it is described and counted with a few members left out. The fit keeps them."""
        view = copy.copy(self)
        vars(view).pop("fixed", None)
        view.before, view.after = by.without(self.before, before), by.without(self.after, after)
        is_one = self.described is self.after
        view.described = view.after if is_one else by.without(self.described, after)
        if after and (self.counts.is_exposure_alone or not self.plan.is_fitted):
            view.counted = type(self.fit)(view.after)
        return view

    def less(self, members: Sequence[int], by: Surveyor) -> "SiteRun":
        """As if these members had no rows, but with the design that they had a part in."""
        view = self.without(members, members, by)
        view.fit = view.counted = type(self.fit)(view.after)
        view.stages = view.before, view.described
        return view

    def rows_of(self, plan: Plan, table: Table) -> Sample:
        """Those that a variant of this run fits, with its scores."""
        return _rows_of_fit(plan, table, self.scorer if plan.score else None)

    def once(self, work: Callable[["SiteRun"], T]) -> T:
        """Its result is kept for a first round that is asked again."""
        if work not in self._kept:
            self._kept[work] = work(self)
        return cast(T, self._kept[work])

    @cached_property
    def all_events(self) -> AllEvents:
        return AllEvents(self.before)

    @property
    def counts(self) -> Counts:
        return self._with_events(self.counted.census.counts)

    def _with_events(self, counts: Counts) -> Counts:
        return self.all_events.among(counts) if self.plan.blind else counts

    @cached_property
    def records(self) -> RecordsSurvey | None:
        plan = self.plan
        if plan.is_variant or not plan.rests_on_records:
            return None
        scorer = self.scorer if plan.score or plan.model.keeps_scores_at_sites else None
        return RecordsSurvey(plan, self.before.table, scorer)

    def found(self, drafts: list[Draft], task: Parcel, allowed: Allowed) -> Found:
        """The drafts, with what the guards need to know of the rows."""
        found = Found(self.plan, self.counts, drafts, self.fixed, allowed=allowed)
        found = replace(found, levels=people_by_level(self.fit.census))
        if not task[Ask].describe:
            return found
        before, after = (total(stage.map(_heads)) for stage in (self.before, self.after))
        everyone = after if self.after is self._everyone else total(self._everyone.map(_heads))
        return self._with_codes(replace(found, heads=np.append(before[0], [after, everyone])))

    @cached_property
    def fixed(self) -> Counts | None:
        """Under secure sums: its counts in cells that add across sites."""
        return (
            self._with_events(fixed_counts(self.counted.census)) if self.plan.secure_sums else None
        )

    def _with_codes(self, found: Found) -> Found:
        if self.plan.model.keeps_scores_at_sites:
            return replace(found, telling_codes=self.scorer.telling_codes)
        if self.plan.score and self.plan.compared and (codes := self.scorer.codes):
            stages = self.before.first_rows, self.described.first_rows
            balance = replace(codes.balance(*stages), chosen=self.scorer.codes_chosen)
            return replace(found, code_balance=balance)
        return found


def _after(plan: Plan, table: Table, scorer: Scorer, before: Callable[[], Sample]) -> Sample:
    if plan.design.drops_rows:
        weighted = apply_design(before().at_true_times, scorer.treated_share)
    else:
        weighted = plain_weights(table, scorer.scores, plan, scorer.treated_share)
    return Sample(table, roles_of(plan), weighted)


def _rows_of_fit(plan: Plan, table: Table, scorer: Scorer | None) -> Sample:
    if scorer is None:
        return Sample(table, roles_of(plan))
    return _after(plan, table, scorer, lambda: Sample(table, roles_of(plan), scorer.scores))


def write_rows(plan: Plan, table: Table, task: Parcel, keep_rows: KeepRows) -> None:
    """For a fit that took one round, once the closing message has brought its estimate."""
    model = plan.model
    if not keep_rows or plan.blind or model.family is not Family.COX or model.pools_risk_sets:
        return
    scorer = Scorer.for_outcome(table, plan, task.get(Propensity)) if plan.score else None
    sample = _rows_of_fit(plan, table, scorer)
    with np.errstate(all="ignore"):
        keep_rows(residual_rows(sample, task))

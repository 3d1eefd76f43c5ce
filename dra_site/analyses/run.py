"""One run at this site: its rows, and the analyses that share them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from dra_core.plan import Family, Part, Plan
from dra_core.plan.names import is_among
from dra_core.records.parcel import Parcel
from dra_core.records.people import SeveralRows, has_head_counts, tells_of_several_rows
from dra_core.records.replies import Notices
from dra_core.records.tasks import Ask, Propensity
from dra_site.analyses.blind import AllEvents, NoModel
from dra_site.analyses.cox.controls import control_profiles
from dra_site.analyses.cox.model import CoxSite, residual_rows
from dra_site.analyses.describe import descriptions, forms_of
from dra_site.analyses.glm import GlmSite
from dra_site.analyses.groups import group_totals, score_bins
from dra_site.analyses.lasso_score import is_sparse
from dra_site.analyses.linear import LinearSite
from dra_site.analyses.model import KeepRows, SiteModel
from dra_site.analyses.people import doubts, doubts_on_scores, has_several_rows, head_counts
from dra_site.analyses.records import RecordsSurvey
from dra_site.analyses.risks import risk_drafts
from dra_site.analyses.scores import Scorer
from dra_site.release.counts import Counts
from dra_site.release.cuts import Cuts
from dra_site.release.drafts import Draft, Found, IfEnough
from dra_site.rows.derived import keys_in_file, table_with_columns
from dra_site.rows.design import apply_design, plain_weights
from dra_site.rows.fixed_counts import fixed_counts, people_by_level
from dra_site.rows.roles import Roles
from dra_site.rows.row_sets import row_sets
from dra_site.rows.sample import Sample
from dra_site.rows.table import Table

_FAMILIES: dict[Family, type[SiteModel]] = {
    Family.COX: CoxSite,
    Family.LOGISTIC: GlmSite,
    Family.POISSON: GlmSite,
    Family.LINEAR: LinearSite,
}
_IN_EVERY_ROUND = (Part.OWN_SCORE, Part.RISKS)
_DESCRIBING = (Part.RISKS, Part.GROUPS, Part.DESCRIPTION, Part.CONTROLS)


def roles_of(plan: Plan) -> Roles:
    return Roles(plan, _FAMILIES[plan.model.family].response(plan))


def columns_of_run(plan: Plan) -> set[str]:
    """The keys of a table that the run needs, with its propensity run's."""
    described = {form.of(name) for name, forms in forms_of(plan).items() for form in forms}
    of_scores = roles_of(plan.score).keys if plan.score else set()
    return keys_in_file(plan, described | roles_of(plan).keys | of_scores)


def dense_width(plan: Plan) -> int:
    """About how many columns the run lays out at once. A site's own score keeps flags sparse."""
    model = plan.model
    stays_sparse = model.keeps_scores_at_sites and is_sparse(plan)
    own = len(model.class_vars if stays_sparse else model.covariates) + len(model.interactions)
    return own + (dense_width(plan.score) if plan.score else 1)


class SiteRun:
    """One run's samples of the site's rows, on which each part of its plan does its sums.

    `before` is the complete rows that have a score, and `after` is those that the fit uses:
    trimmed, matched and weighted. Without scores they are the same.
    """

    def __init__(self, plan: Plan, table: Table, fitted: Propensity | None) -> None:
        self.plan = plan
        self._own_scores = (
            Scorer.of(table, plan, None) if plan.model.keeps_scores_at_sites else None
        )
        if self._own_scores:
            self.before = self.after = self._own_scores.rows
        elif plan.score:
            self._scorer = scorer = Scorer.for_outcome(table, plan, fitted)
            self.before = Sample(table, roles_of(plan), scorer.scores)
            self.after = _after(plan, table, scorer, lambda: self.before)
        else:
            self.before = self.after = Sample(table, roles_of(plan))
        self.described = self.after
        if (form := plan.standardised()) is not plan:
            scores = self._scorer.scores
            before = Sample(table, roles_of(form), scores)
            self.described = _after(form, table, self._scorer, lambda: before)
        own = self._own_scores and self._own_scores.model
        family = NoModel if plan.blind else _FAMILIES[plan.model.family]
        self.fit = own if own and own.sample is self.after else family(self.after)
        self._events = AllEvents(self.before) if plan.blind else None

    @property
    def counts(self) -> Counts:
        return self._with_events(self.fit.census.counts)

    def _with_events(self, counts: Counts) -> Counts:
        return self._events.among(counts) if self._events else counts

    def answer(self, task: Parcel, keep_rows: KeepRows, cuts: Cuts | None = None) -> list[Draft]:
        is_first = task[Ask].describe
        parts = (part for part in self.plan.parts if is_first or part in _IN_EVERY_ROUND)
        with np.errstate(all="ignore"):
            drafts = [] if self._own_scores else self.fit.answer(task, keep_rows)
            drafts += (draft for part in parts for draft in self._drafts(part, task, cuts))
        return self._with_people(drafts) if is_first else drafts

    def _drafts(self, part: Part, task: Parcel, cuts: Cuts | None = None) -> Sequence[Draft]:
        """Those of a part beside the fit."""
        stages = self.before, self.described
        match part:
            case Part.OWN_SCORE if self._own_scores:
                return [*self.fit.enrolment(), *self._own_scores.summary()]
            case Part.EVENT_COUNT if self._events:
                return [self._events.record]
            case Part.RISKS:
                return risk_drafts(self.described, task, cuts)
            case Part.DESCRIPTION:
                sources = {run.key: run for run in self.plan.compared.values()}
                by_run = {key: self._table_of(run) for key, run in sources.items()}
                tables = {name: by_run[run.key] for name, run in self.plan.compared.items()}
                return descriptions(self.before.first_rows, self.described.first_rows, tables)
            case Part.GROUPS:
                return [group_totals(*stages, self.after)]
            case Part.OVERLAP:
                return [score_bins(*(stage.first_rows for stage in stages))]
            case Part.CONTROLS:
                return [self._controls]
        return []

    @cached_property
    def records(self) -> RecordsSurvey | None:
        plan = self.plan
        if plan.is_repeat or not plan.rests_on_records:
            return None
        scorer = self._scorer if plan.score else self._own_scores
        return RecordsSurvey(plan, self.before.table, scorer)

    @cached_property
    def _controls(self) -> IfEnough:
        def rows_of(plan: Plan, table: Table) -> Sample:
            return _rows_of_fit(plan, table, self._scorer if plan.score else None)

        return control_profiles(self.plan, self.before.table, rows_of)

    def _table_of(self, run: Plan) -> Table:
        """A propensity run may have derived columns of its own. No gap is filled in these."""
        return table_with_columns(self.before.table, roles_of(run.filled_with(None)))

    def _with_people(self, drafts: list[Draft]) -> list[Draft]:
        """The first round's, with the counts of people and the warnings on them."""
        plan, said = self.plan, [d for d in drafts if isinstance(d, Notices)]
        drafts = [draft for draft in drafts if not isinstance(draft, Notices)]
        texts = [text for notices in said for text in notices.text]
        if not plan.is_repeat:
            texts += doubts(self.after)
            texts += doubts_on_scores(self.before, self._scorer.rows) if plan.score else ()
        drafts += [Notices(tuple(texts))] if texts else []
        if tells_of_several_rows(plan):
            drafts.append(SeveralRows(int(has_several_rows(self.before))))
        drafts += self.records.drafts() if self.records else ()
        return [*drafts, head_counts(self.after)] if has_head_counts(plan) else drafts

    def found(self, drafts: list[Draft], task: Parcel) -> Found:
        """The drafts, with what the guards need to know of the rows."""
        fixed = self._with_events(fixed_counts(self.fit.census)) if self.plan.secure_sums else None
        rows = row_sets(self.before, self.after) if task[Ask].describe else None
        found = Found(self.plan, self.counts, drafts, fixed, rows, people_by_level(self.fit.census))
        if isinstance(self.fit, CoxSite) and self.plan.study.periods:
            found = replace(found, events_up_to=self.fit.events_up_to)
        return self._with_codes(found) if task[Ask].describe else found

    def _with_codes(self, found: Found) -> Found:
        if self._own_scores:
            return replace(found, telling_codes=self._own_scores.telling_codes)
        if self.plan.score and self.plan.compared and (codes := self._scorer.codes):
            stages = self.before.first_rows, self.described.first_rows
            balance = replace(codes.balance(*stages), chosen=self._scorer.codes_chosen)
            return replace(found, code_balance=balance)
        return found

    def descriptions(self) -> list[Draft]:
        """From which a site names its common levels, while the fit waits for the network's."""
        with np.errstate(all="ignore"):
            return list(self._drafts(Part.DESCRIPTION, Parcel()))

    def pieces(self) -> list[Draft]:
        """The first round's description alone, for `check`."""
        first = Parcel([Ask(describe=True)])
        parts = [part for part in self.plan.parts if part in _DESCRIBING]
        if is_among(self.plan.study.km_var or "", self.plan.levels_to_fit):
            parts.remove(Part.RISKS)
        with np.errstate(all="ignore"):
            drafts = [draft for part in parts for draft in self._drafts(part, first)]
        return [draft for draft in drafts if isinstance(draft, IfEnough)]


def _after(plan: Plan, table: Table, scorer: Scorer, before: Callable[[], Sample]) -> Sample:
    if plan.design.trim or plan.design.has_sets:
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

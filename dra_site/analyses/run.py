"""One run at this site: its rows, and the analyses that share them."""

from collections.abc import Callable

import numpy as np

from dra_core.records.parcel import Parcel
from dra_core.records.people import has_head_counts
from dra_core.records.replies import Notices
from dra_core.records.tasks import Ask, Propensity
from dra_core.spec import Family, RunSpec
from dra_site.analyses.balance import balance
from dra_site.analyses.cox.model import CoxSite, residual_rows
from dra_site.analyses.curves import curve_drafts
from dra_site.analyses.describe import descriptions, forms_of
from dra_site.analyses.glm import GlmSite
from dra_site.analyses.groups import group_totals, score_bins
from dra_site.analyses.linear import LinearSite
from dra_site.analyses.model import KeepRows, SiteModel
from dra_site.analyses.people import doubts, doubts_on_scores, head_counts
from dra_site.analyses.risks import risk_drafts
from dra_site.analyses.scores import Scorer
from dra_site.analyses.wide_score import is_wide
from dra_site.release.counts import Counts
from dra_site.release.drafts import Draft, Found, IfEnough
from dra_site.rows.derived import keys_in_file
from dra_site.rows.design import Design
from dra_site.rows.designs import apply_design, plain_weights
from dra_site.rows.fixed_counts import fixed_counts
from dra_site.rows.roles import Roles
from dra_site.rows.row_sets import row_sets
from dra_site.rows.table import Table

_FAMILIES: dict[Family, type[SiteModel]] = {
    Family.COX: CoxSite,
    Family.LOGISTIC: GlmSite,
    Family.POISSON: GlmSite,
    Family.LINEAR: LinearSite,
}


def roles_of(spec: RunSpec) -> Roles:
    return Roles(spec, _FAMILIES[spec.family].response(spec))


_LAST_SCORES: dict[str, set[str]] = {}


def _keys_of_scores(spec: RunSpec) -> set[str]:
    """Each outcome of a study asks for the same hundreds."""
    name = spec.digest()
    if (keys := _LAST_SCORES.get(name)) is None:
        _LAST_SCORES.clear()
        keys = _LAST_SCORES[name] = roles_of(spec).keys
    return keys


def columns_of_run(spec: RunSpec) -> set[str]:
    """The keys of a table that the run needs, with its propensity run's."""
    described = {form.of(name) for name, forms in forms_of(spec).items() for form in forms}
    of_scores = _keys_of_scores(spec.propensity) if spec.propensity else set()
    return keys_in_file(spec, described | roles_of(spec).keys | of_scores)


def dense_width(spec: RunSpec) -> int:
    """About how many columns the run lays out at once. A site's own score keeps flags sparse."""
    is_sparse = spec.keeps_scores_at_sites and is_wide(spec)
    own = len(spec.class_vars if is_sparse else spec.covariates) + len(spec.interactions)
    return own + (dense_width(spec.propensity) if spec.propensity else 1)


class SiteRun:
    """It lives as long as the process, so it may remember its work.

    `before` is the complete rows that have a score, and `after` is those that the fit uses:
    trimmed, matched and weighted. Without scores they are the same.
    """

    def __init__(self, spec: RunSpec, table: Table, fitted: Propensity | None) -> None:
        self.spec = spec
        self._own_scores = Scorer.of(table, spec, None) if spec.keeps_scores_at_sites else None
        if self._own_scores:
            self.before = self.after = self._own_scores.rows
        elif spec.propensity:
            self._scorer = scorer = Scorer.for_outcome(table, spec, fitted)
            if scorer.has_one_group and spec.format_version == 1:
                raise scorer.no_fit()
            self.before = Design(table, roles_of(spec), scorer.scores)
            self.after = _after(spec, table, scorer, lambda: self.before)
        else:
            self.before = self.after = Design(table, roles_of(spec))
        # A conditional fit has no weights, but what describes it is standardised over its sets.
        self.described = self.after
        if spec.is_conditional:
            form, scores = spec.standardised(), self._scorer.scores
            before = Design(table, roles_of(form), scores)
            self.described = _after(form, table, self._scorer, lambda: before)
        own = self._own_scores and self._own_scores.model
        self.fit = own if own and own.design is self.after else _FAMILIES[spec.family](self.after)

    @property
    def counts(self) -> Counts:
        return self.fit.census.counts

    def answer(self, task: Parcel, keep_rows: KeepRows) -> list[Draft]:
        with np.errstate(all="ignore"):
            if self._own_scores:
                return self._with_people([*self.fit.enrolment(), self._own_scores.summary()])
            curves = risk_drafts if self.spec.has_risks else curve_drafts
            drafts = [*self.fit.answer(task, keep_rows), *curves(self.described, task)]
            if task[Ask].describe and self.spec.exposure:
                drafts += self._of_the_groups()
            if task[Ask].describe and self.after.roles.balanced:
                drafts.append(balance(self.after.first_rows, task[Propensity]))
            return self._with_people(drafts) if task[Ask].describe else drafts

    def _with_people(self, drafts: list[Draft]) -> list[Draft]:
        """The first round's, with the counts of people and the warnings on them."""
        spec, said = self.spec, [d for d in drafts if isinstance(d, Notices)]
        drafts = [draft for draft in drafts if not isinstance(draft, Notices)]
        texts = [text for notices in said for text in notices.text]
        if not spec.subgroup:
            texts += doubts(self.after)
            texts += doubts_on_scores(self.before, self._scorer.rows) if spec.propensity else ()
        drafts += [Notices(tuple(texts))] if texts else []
        return [*drafts, head_counts(self.after)] if has_head_counts(spec) else drafts

    def found(self, drafts: list[Draft], task: Parcel) -> Found:
        """The drafts, with what the guards need to know of the rows."""
        fixed = fixed_counts(self.fit.census) if self.spec.secure_sums else None
        rows = row_sets(self.before, self.after) if task[Ask].describe else None
        return Found(self.spec, self.counts, drafts, fixed, rows)

    def pieces(self) -> list[Draft]:
        """The first round's description alone, for `check`."""
        with np.errstate(all="ignore"):
            drafts = self._of_the_groups() if self.spec.exposure else []
            if self.spec.km_unit and not self.spec.subgroup:
                drafts += risk_drafts(self.described, Parcel([Ask(describe=True)]))
        return [draft for draft in drafts if isinstance(draft, IfEnough)]

    def _of_the_groups(self) -> list[Draft]:
        spec, stages = self.spec, (self.before, self.described)
        by_run = self._tables
        tables = {name: by_run[source.key] for name, source in spec.sources().items()}
        people = (self.before.first_rows, self.described.first_rows)
        drafts: list[Draft] = [*descriptions(*people, tables)]
        if spec.subgroup:
            return drafts
        if (
            spec.censoring
            or spec.propensity
            or (spec.family is not Family.LINEAR and spec.reply_format > 2)
        ):
            drafts.append(group_totals(*stages))
        return [*drafts, score_bins(*people)] if spec.propensity else drafts

    @property
    def _tables(self) -> dict[str, Table]:
        """By run: a propensity run may have derived columns of its own."""
        scored = self.spec.propensity
        tables = {scored.key: self._scorer.model.design.table} if scored else {}
        return tables | {self.spec.key: self.before.table}


def _after(spec: RunSpec, table: Table, scorer: Scorer, before: Callable[[], Design]) -> Design:
    if spec.ps_trim or spec.has_sets:
        weighted = apply_design(before().at_true_times, scorer.treated_share)
    else:
        weighted = plain_weights(table, scorer.scores, spec, scorer.treated_share)
    return Design(table, roles_of(spec), weighted)


def write_rows(spec: RunSpec, table: Table, task: Parcel, keep_rows: KeepRows) -> None:
    """For a fit that took one round, once the closing message has brought its estimate."""
    if spec.family is not Family.COX or spec.pools_risk_sets:
        return
    roles = roles_of(spec)
    if spec.propensity:
        scorer = Scorer.for_outcome(table, spec, task.get(Propensity))
        design = _after(spec, table, scorer, lambda: Design(table, roles, scorer.scores))
    else:
        design = Design(table, roles)
    with np.errstate(all="ignore"):
        keep_rows(residual_rows(design, task))

"""Propensity scores. They stay here, and are worked out once for all the runs that use them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from dra_core.errors import RunError
from dra_core.maths.arrays import Floats
from dra_core.maths.newton import Stop
from dra_core.parts.own_score import ScoreFit, TellingCode
from dra_core.plan import Plan
from dra_core.records.parcel import Parcel
from dra_core.records.patterns import RecordDoubt
from dra_core.records.shapes import Terms
from dra_core.records.tasks import Propensity
from dra_core.values.labels import in_order
from dra_core.values.notices import Notice, Words
from dra_site.analyses.code_terms import CodeTerms
from dra_site.analyses.glm import GlmSite
from dra_site.analyses.lasso_score import LassoScore, is_sparse, memory_needed
from dra_site.analyses.model import design_and_predictor
from dra_site.cohort.design import concordance
from dra_site.cohort.gaps import site_means
from dra_site.cohort.roles import Roles
from dra_site.cohort.sample import Block, Encoding, Sample, Scores
from dra_site.release.drafts import CodeMeasures
from dra_site.rows.library import digest
from dra_site.rows.table import Form, Table


@dataclass(frozen=True)
class _Fit:
    encoding: Encoding
    beta: Floats
    stop: Stop

    @property
    def settled(self) -> bool:
        return self.stop in (Stop.CONVERGED, Stop.INFINITE)


def _logits(block: Block, encoding: Encoding, beta: Floats) -> pa.RecordBatch:
    columns = np.full((2, block.columns.num_rows), np.nan)
    columns[0, block.row] = design_and_predictor(block, encoding, beta)[1]
    columns[1, block.row] = block.event
    return pa.record_batch({"logit": columns[0], "assigned": columns[1]})


class Scorer:
    """A propensity model at this site, and each row's score under it.

    `fitted` is the pooled model. Before it exists every score is a half, to judge the rows.
    """

    def __init__(self, table: Table, plan: Plan, fitted: Propensity | None) -> None:
        if plan.model.fills and plan.model.keeps_scores_at_sites:
            plan = plan.filled_with(site_means(Sample(table, Roles(plan, GlmSite.response(plan)))))
        self.rows = Sample(table, Roles(plan, GlmSite.response(plan)))  # all that get a score
        self.model = GlmSite(self.rows.first_rows)
        self._plan = plan
        self._fitted = fitted
        self._is_sparse = is_sparse(plan) and self._has_room()

    def _has_room(self) -> bool:
        """For the sparse fit. Without it a plain ridge is fitted a chunk at a time, more slowly."""
        rows, model = self.rows, self._plan.model
        limit = rows.engine.higher_limit_for(lambda: memory_needed(rows, self.model.census))
        if limit and (model.lasso is not None or model.code_covariates is not None):
            raise RunError(
                f"the propensity model {self._plan.run_id} needs more memory than the site's "
                f"memory_limit. Ask the site to raise that to {100 * math.ceil(limit / 10**8)}MB."
            )
        return not limit

    @classmethod
    def of(cls, table: Table, plan: Plan, fitted: Propensity | None) -> "Scorer":
        key = plan, fitted and Parcel([fitted]).to_parquet()
        return table.work.once(key, cls, table, plan, fitted)

    @classmethod
    def for_outcome(cls, table: Table, plan: Plan, fitted: Propensity | None) -> "Scorer":
        """A site's own model that has no `id_var` takes that of the run which uses its scores."""
        scored = plan.score
        assert scored
        is_in_file = plan.rows.id_var and table.has([Form.ID.of(plan.rows.id_var)])
        if scored.model.by_site and not scored.rows.id_var and is_in_file:
            scored = scored.on_rows(id_var=plan.rows.id_var)
        return cls.of(table, scored, fitted)

    @property
    def treated_share(self) -> float:
        census = self.model.census
        if self._plan.model.by_site and census.rows:
            return census.event_weight / census.weight
        return self._fitted.treated_share if self._fitted else 0.5

    @property
    def has_one_group(self) -> bool:
        census = self.model.census
        return self._plan.model.by_site and census.rows > 0 and census.events in (0, census.rows)

    def _terms(self) -> Terms:
        """Less each reference level, which matters to a penalty."""
        if self._fitted:
            return self._fitted.terms
        plan, sample, terms = self._plan, self.model.sample, self.model.census.terms
        levels = {
            name: in_order(plan.model.declared_levels(name) or sample.labels(Form.LABEL.of(name)))
            for name in plan.model.covariates
            if plan.model.is_class(name)
        }
        compared = set(plan.model.terms(levels))
        pairs = zip(terms.variable, terms.level, strict=True)
        return terms.only(np.array([pair in compared for pair in pairs], dtype=bool))

    @cached_property
    def codes(self) -> CodeTerms | None:
        return None if self._plan.model.code_covariates is None else CodeTerms(self.model.sample)

    @cached_property
    def telling_codes(self) -> CodeMeasures:
        return self.codes.telling() if self.codes else CodeMeasures()

    @property
    def codes_chosen(self) -> int:
        return self._lasso.codes_chosen if self._lasso else 0

    @cached_property
    def _lasso(self) -> LassoScore | None:
        if not self._is_sparse or self.has_one_group or not self.model.census.rows:
            return None
        return LassoScore(self.rows, self._terms(), self.codes)

    @cached_property
    def _own_fit(self) -> _Fit:
        with np.errstate(all="ignore"):
            encoding, fit = self.model.fit_alone(self._terms())
        return _Fit(encoding, fit.beta, fit.stop)

    @cached_property
    def scores(self) -> Scores:
        sample, fitted = self.rows, self._fitted
        notices: list[str] = []
        if lasso := self._lasso:
            if not lasso.fit.settled:
                raise self.no_fit()
            if lasso.fit.separated and not self.codes:
                notices.append(Notice(Words.PENALISED_SEPARATION, self._plan.run_id))
            return lasso.scores(notices)
        if self.has_one_group:
            encoding, beta = Encoding([]), np.array([np.nan])
            notices.append(Notice(Words.NO_SCORES, self._plan.run_id))
        elif self._plan.model.by_site and self.model.census.rows:
            fit = self._own_fit
            if not fit.settled:
                raise self.no_fit()
            if fit.stop is Stop.INFINITE:
                notices.append(Notice(Words.SEPARATION, self._plan.run_id))
            encoding, beta = fit.encoding, fit.beta
        elif fitted:
            encoding = sample.encoding(fitted.terms)
            beta = np.append(fitted.intercept, fitted.beta)
        else:
            encoding, beta = Encoding([]), np.zeros(1)
        label = digest(self._plan.name, encoding, beta.tolist())
        return Scores(label, sample.keep(label, _logits, encoding, beta), notices)

    def doubts_on_codes(self) -> Iterator[RecordDoubt]:
        if not (self.codes and self._lasso):
            return
        if not self._lasso.codes_chosen:
            yield RecordDoubt.NO_CODE_CHOSEN if self.codes.names else RecordDoubt.NO_CODES
        if self._lasso.fit.separated:
            yield RecordDoubt.SEPARATED

    def no_fit(self) -> RunError:
        remedy = "Set ridge, remove by_site, or use fewer covariates."
        return RunError(
            f"the propensity model {self._plan.run_id} has no fit at this site alone. "
            + ("Raise the penalty." if self._lasso else remedy)
        )

    def summary(self) -> Iterator[ScoreFit | TellingCode]:
        if self._plan.secure_sums and self.codes:
            yield TellingCode(int(bool(self.telling_codes.names)))
        if self.has_one_group or not self.model.census.rows:
            yield ScoreFit(0, 0.0, settled=False, separated=False)
            return
        if self._lasso:
            told = self._lasso.fit
        else:
            fit = self._own_fit
            told = ScoreFit(len(fit.encoding.columns), 0.0, fit.settled, fit.stop is Stop.INFINITE)
        if told.settled:
            scored = Sample(self.rows.table, self.rows.roles, self.scores).first_rows
            told = replace(told, concordance=concordance(scored))
        yield told

"""Propensity scores. They stay here, and are worked out once for all the runs that use them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from dra_core.errors import RunError
from dra_core.maths.arrays import Floats
from dra_core.maths.newton import Stop
from dra_core.records.parcel import Parcel
from dra_core.records.replies import ScoreFit
from dra_core.records.shapes import Terms
from dra_core.records.tasks import Propensity
from dra_core.spec import RunSpec
from dra_core.spec.effects import terms_of
from dra_core.values.labels import in_order
from dra_site.analyses.glm import GlmSite
from dra_site.analyses.model import design_and_predictor
from dra_site.analyses.wide_score import WideScore, is_wide, logits
from dra_site.rows.design import Block, Design, Plan, Scores
from dra_site.rows.designs import concordance
from dra_site.rows.library import digest
from dra_site.rows.roles import Roles
from dra_site.rows.sparse import SparseMatrix, sparse_terms
from dra_site.rows.table import Form, Table

# Beyond so many terms, and with at least so much ridge, the information is not worth forming.
_MANY_TERMS, _FIRM_RIDGE = 400, 1e-3


@dataclass(frozen=True)
class _Fit:
    plan: Plan
    beta: Floats
    stop: Stop

    @property
    def settled(self) -> bool:
        return self.stop in (Stop.CONVERGED, Stop.INFINITE)


def _logits(block: Block, plan: Plan, beta: Floats, *sparse: Any) -> pa.RecordBatch:
    columns = np.full((2, block.columns.num_rows), np.nan)
    if sparse:
        columns[0, block.row] = logits(block, SparseMatrix(block, *sparse), beta)
    else:
        columns[0, block.row] = design_and_predictor(block, plan, beta)[1]
    columns[1, block.row] = block.event
    return pa.record_batch({"logit": columns[0], "assigned": columns[1]})


class Scorer:
    """`fitted` is the pooled model. Before it exists every score is a half, to judge the rows."""

    def __init__(self, table: Table, spec: RunSpec, fitted: Propensity | None) -> None:
        kind = WideScore if is_wide(spec) else GlmSite
        self.rows = Design(table, Roles(spec, GlmSite.response(spec)))  # all that get a score
        self.model = kind(self.rows.first_rows)
        self._spec = spec
        self._fitted = fitted

    @classmethod
    def of(cls, table: Table, spec: RunSpec, fitted: Propensity | None) -> "Scorer":
        name = digest("scores", spec.digest(), fitted and Parcel([fitted]).to_parquet())
        if name not in table.shared:
            table.shared[name] = cls(table, spec, fitted)
        scorer: Scorer = table.shared[name]
        return scorer

    @classmethod
    def for_outcome(cls, table: Table, spec: RunSpec, fitted: Propensity | None) -> "Scorer":
        """A site's own model that has no `id_var` takes that of the run which uses its scores."""
        scored = spec.propensity
        assert scored
        is_in_file = spec.id_var and table.has([Form.ID.of(spec.id_var)])
        if scored.by_site and not scored.id_var and is_in_file:
            scored = scored.model_copy(update={"id_var": spec.id_var})
        return cls.of(table, scored, fitted)

    @property
    def treated_share(self) -> float:
        census = self.model.census
        if self._spec.by_site and census.rows:
            return census.event_weight / census.weight
        return self._fitted.treated_share if self._fitted else 0.5

    @property
    def has_one_group(self) -> bool:
        census = self.model.census
        return self._spec.by_site and census.rows > 0 and census.events in (0, census.rows)

    def _own_terms(self) -> Terms:
        """Less each reference level, which matters to a penalty."""
        spec, design, terms = self._spec, self.model.design, self.model.census.terms
        levels = {
            name: in_order(spec.declared_levels(name) or design.labels(Form.LABEL.of(name)))
            for name in spec.covariates
            if spec.is_class(name)
        }
        compared = set(terms_of(spec, levels))
        pairs = zip(terms.variable, terms.level, strict=True)
        return terms.only(np.array([pair in compared for pair in pairs], dtype=bool))

    @cached_property
    def _own_fit(self) -> _Fit:
        model, terms = self.model, self._fitted.terms if self._fitted else self._own_terms()
        is_firm = self._spec.ridge >= _FIRM_RIDGE and not self._spec.exposure
        with np.errstate(all="ignore"):
            if isinstance(model, WideScore) and is_firm and len(terms) > _MANY_TERMS:
                plan = model.design.plan(model.census.own_centre(terms))
                if (beta := model.fit_by_products(plan)) is not None:
                    return _Fit(plan, beta, Stop.CONVERGED)
            plan, fit = model.fit_alone(terms)
        return _Fit(plan, fit.beta, fit.stop)

    @cached_property
    def scores(self) -> Scores:
        design, fitted, notices = self.rows, self._fitted, []
        name = f"The propensity model {self._spec.run_id}"
        if self.has_one_group:
            plan, beta = Plan([]), np.array([np.nan])
            notices.append(f"{name} has only one group here, so no row has a score.")
        elif self._spec.by_site and self.model.census.rows:
            fit = self._own_fit
            if not fit.settled:
                raise self.no_fit()
            if fit.stop is Stop.INFINITE:
                notices.append(
                    f"{name} separates the groups here, so some scores are 0 or 1. Set ridge, or "
                    "use fewer covariates."
                )
            plan, beta = fit.plan, fit.beta
        elif fitted:
            plan = design.plan(fitted.terms)
            beta = np.append(fitted.intercept, fitted.beta)
        else:
            plan, beta = Plan([]), np.zeros(1)
        label = digest(self._spec.digest(), plan, beta.tolist())
        sparse = sparse_terms(design, plan) if is_wide(self._spec) else None
        return Scores(label, design.keep(label, _logits, plan, beta, *(sparse or ())), notices)

    def no_fit(self) -> RunError:
        return RunError(
            f"the propensity model {self._spec.run_id} has no fit at this site alone. "
            "Set ridge, remove by_site, or use fewer covariates."
        )

    def summary(self) -> ScoreFit:
        design = self.model.design
        if self.has_one_group or not self.model.census.rows:
            return ScoreFit(0, 0.0, settled=False, separated=False)
        fit = self._own_fit
        scored = Design(design.table, design.roles, self.scores).first_rows if fit.settled else None
        separated = fit.stop is Stop.INFINITE
        c_statistic = concordance(scored) if scored else 0.0
        return ScoreFit(len(fit.plan.columns), c_statistic, fit.settled, separated)

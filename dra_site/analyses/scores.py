"""Propensity scores and their weights. Both stay here; only totals by treatment group leave."""

from typing import Literal

import numpy as np
import pyarrow as pa

from dra_core.arrays import Floats
from dra_core.errors import RunError
from dra_core.maths.newton import Stop
from dra_core.records.replies import Balance
from dra_core.records.tasks import Propensity
from dra_core.spec import RunSpec
from dra_site.analyses.glm import LogisticSite, log_probability
from dra_site.analyses.model import design_and_predictor
from dra_site.release.drafts import Concentration
from dra_site.rows.design import Block, Design, Plan, Scores
from dra_site.rows.engine import total
from dra_site.rows.library import digest


def _weights(block: Block, plan: Plan, beta: Floats, spec: RunSpec, share: float) -> pa.RecordBatch:
    """A row for each row of the table; the weight is missing where there is no score."""
    treated = block.event
    predictor = design_and_predictor(block, plan, beta)[1]
    towards = np.where(treated, predictor, -predictor)
    low = spec.ps_truncate
    own, other = (np.clip(np.exp(log_probability(x)), low, 1 - low) for x in (towards, -towards))
    weight = {
        "ate": 1 / own,
        "att": np.where(treated, 1, other / own),
        "overlap": other,
        "stabilized": np.where(treated, share, 1 - share) / own,
    }[spec.ps_weight]
    columns = np.full((2, block.columns.num_rows), np.nan)
    columns[:, block.row] = weight, treated
    return pa.record_batch({"weight": columns[0], "treated": columns[1]})


def score(model: LogisticSite, fitted: Propensity | None, spec: RunSpec) -> Scores:
    """The weights that the run `spec` takes from the propensity run's model.

    Before the pooled model exists every score is a half, which is enough to judge the rows.
    """
    census, notices = model.census, []
    if model.spec.by_site and census.rows:
        with np.errstate(all="ignore"):
            plan, fit = model.fit_alone(fitted.terms if fitted else census.terms)
        if not fit.settled:
            raise RunError(
                f"the propensity model {model.spec.run_id} has no fit at this site alone. "
                "Remove by_site, or use fewer covariates."
            )
        if fit.stop is Stop.INFINITE:
            notices.append(
                f"The propensity model {model.spec.run_id} separates the groups here, so some "
                "scores are 0 or 1. Use fewer covariates."
            )
        beta, share = fit.beta, census.event_weight / census.weight
    elif fitted:
        plan, share = model.design.plan(fitted.terms), fitted.treated_share
        beta = np.append(fitted.intercept, fitted.beta)
    else:
        plan, beta, share = Plan([]), np.zeros(1), 0.5
    name = digest(plan, beta.tolist(), share, spec.ps_weight, spec.ps_truncate)
    return Scores(name, model.design.keep(name, _weights, plan, beta, spec, share), notices)


def _concentration(block: Block, of: str) -> Concentration:
    weight = block.mass if of == "mass" else block.number("weight") / block.number("base_weight")
    return Concentration.of_shares(np.minimum(weight, np.finfo(float).max))


def weight_concentration(design: Design, of: Literal["mass", "score"]) -> Concentration:
    return sum(design.map(_concentration, of), Concentration())


def _balance(block: Block, plan: Plan) -> tuple[Floats, ...]:
    Z, treated = block.matrix(plan)[1:], block.number("treated")
    arms = np.array([1 - treated, treated]) * block.number("freq")
    base, weighted = arms * block.number("base_weight"), arms * block.number("weight")
    return (
        *(arms.sum(1), base.sum(1), base @ Z.T, base @ (Z * Z).T),
        *(weighted.sum(1), weighted @ block.number("weight"), weighted @ Z.T),
    )


def balance(design: Design, fitted: Propensity) -> Balance:
    people, *sums = total(design.map(_balance, design.plan(fitted.terms)))
    return Balance(np.rint(people).astype(np.int64), *sums)

"""Covariate totals by treatment group, before and after weighting, as format 1 has them."""

import numpy as np

from dra_core.maths.arrays import Floats
from dra_core.records.replies import Balance
from dra_core.records.tasks import Propensity
from dra_site.rows.design import Block, Design, Plan
from dra_site.rows.engine import total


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

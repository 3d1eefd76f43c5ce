"""Under `missing_covariates: indicator`: what a site's own propensity model fills its gaps with."""

import numpy as np

from dra_core.maths.arrays import Floats
from dra_core.plan.model import gap_flag
from dra_site.cohort.sample import Block, Sample
from dra_site.rows.engine import total
from dra_site.rows.table import Form


def _observed(block: Block, names: list[str]) -> Floats:
    """For each column: the people who lack it, those who have it, and the sum of their values."""
    freq, sums = block.number("freq"), np.zeros((3, len(names)))
    for at, name in enumerate(names):
        gaps, values = (block.column(Form.NUMBER.of(each)) for each in (gap_flag(name), name))
        sums[:, at] = freq @ gaps, freq @ (1 - gaps), freq @ values
    return sums


def site_means(sample: Sample) -> dict[str, float]:
    """Of the covariates that some row lacks. `sample` has 0 in their place."""
    names = list(sample.plan.model.fills or ())
    lacking = total(sample.map(_observed, names))[0]
    _, people, sums = total(sample.first_rows.map(_observed, names))
    means = zip(names, sums / np.maximum(people, 1), lacking, strict=True)
    return {name: float(mean) for name, mean, gaps in means if gaps}

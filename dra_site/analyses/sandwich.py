"""The meat of a sandwich variance: products of score residuals, summed first within each id."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dra_core.maths.arrays import Floats, Ints, column_sums
from dra_site.analyses.model import gram
from dra_site.cohort.roles import CLUSTER
from dra_site.cohort.sample import Block, Sample


def _meat(
    block: Block, scores_of: Callable[..., Floats], *more: Any
) -> tuple[Floats, Ints, Floats]:
    """The products for ids that lie within this chunk, and the sums of those that do not."""
    scores = scores_of(block, *more)
    if not block.has(CLUSTER):  # each repeat of a row is then a person of their own
        meat = gram(scores, block.number("weight") ** 2 * block.number("freq"))
        return meat, np.zeros(0, dtype=np.int64), scores[:, :0].copy()
    local = block.local_codes(CLUSTER)
    spanning = np.full(local.max(initial=-1) + 1, -1)
    sums = column_sums(local, scores * block.mass, len(spanning))
    spanning[local] = block.codes(CLUSTER)
    within, across = sums.compress(spanning < 0, axis=1), np.flatnonzero(spanning >= 0)
    return within @ within.T, spanning[across], sums.take(across, axis=1)


def sandwich_meat(
    sample: Sample, size: int, scores_of: Callable[..., Floats], *more: Any
) -> Floats:
    """`scores_of(block, *more)` gives unweighted score residuals, a row per coefficient."""
    meat, spanning = np.zeros((size, size)), np.zeros((size, sample.spanning_clusters))
    for within, clusters, sums in sample.map(_meat, scores_of, *more):
        meat += within
        for row, addition in zip(spanning, sums, strict=True):
            row[clusters] += addition
    return meat + spanning @ spanning.T

"""How many rows of each group have each score."""

import numpy as np

from dra_core.maths.arrays import Floats, column_sums
from dra_core.parts.overlap import SCORE_BINS
from dra_site.cohort.sample import Block, Sample
from dra_site.rows.engine import total


def _by_score(block: Block) -> Floats:
    # Rounded first, so that a score on an edge falls on one side of it wherever it is computed.
    place = np.round(SCORE_BINS / (1 + np.exp(-block.number("logit"))), 8)
    place = np.minimum(place.astype(np.int64), SCORE_BINS - 1)
    place += SCORE_BINS * block.number("treated").astype(np.int64)
    measures = np.array([np.ones(len(block)), block.number("freq"), block.mass])
    return column_sums(place, measures, 2 * SCORE_BINS).reshape(3, 2, SCORE_BINS)


def _binned(stage: Sample) -> Floats:
    return np.asarray(total(stage.map(_by_score)))


def histogram(stage: Sample) -> Floats:
    assert stage.scores is not None
    return stage.table.work.once((stage.scores.name, stage.groups_name), _binned, stage)

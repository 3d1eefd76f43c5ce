"""Which of the file's rows a run has, for comparing it with the other runs of a request."""

import numpy as np
from numpy.typing import NDArray

from dra_site.cohort.sample import Block, Sample
from dra_site.release.counts import RowSets


def _marks(block: Block, by_outcome: bool) -> NDArray[np.uint8]:
    """1 for the untreated and 2 for the treated, at a first row; and 4 times that at an event."""
    arm = block.number("treated") == 1 if block.has("treated") else block.event & by_outcome
    is_first, is_event = block.counts()[:2]
    marks = np.zeros(block.columns.num_rows, dtype=np.uint8)
    marks[block.row] = (1 + arm) * (is_first + 4 * is_event)
    return marks


def row_sets(before: Sample, after: Sample) -> RowSets:
    """A propensity run's groups are those of its outcome."""
    by_outcome = before.roles.response.listed_are_events
    later = after.gather(_marks, by_outcome)
    first = later if before is after else before.gather(_marks, by_outcome)
    sets = ((first, 1), (later, 1), (later, 4))
    packed = (
        np.array([np.packbits(marks & bit), np.packbits(marks & 2 * bit)]) for marks, bit in sets
    )
    return RowSets(len(later), *packed)

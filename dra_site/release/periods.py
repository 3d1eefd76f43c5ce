"""The periods of a run as cuts of time: none may leave a few events between itself and another."""

from collections.abc import Iterable, Sequence

import numpy as np

from dra_core.maths.arrays import Floats, Ints
from dra_site.release.thresholds import few

EVENTS_BY_TIME = "events by time"  # the name of the counts


def near_a_cut(
    bounds: Iterable[float], cuts: Sequence[float], times: Floats, so_far: Ints, least: int
) -> bool:
    """`so_far` counts the events up to each of `times`, among which are the bounds and the cuts."""
    told = so_far[np.isin(times, cuts)]
    return any(
        few(np.abs(told - so_far[times == bound]), least)
        for bound in bounds
        if 0 < bound < np.inf and bound not in cuts
    )

"""Greedy caliper matching on a line: the closest pair is always taken first."""

import heapq

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Mask

# Gaps that agree to this are equal, so that rounding decides no match.
_GAP_UNIT = 1e-10


def matched_sets(score: Floats, treated: Mask, most: int, caliper: float) -> Ints:
    """For rows in the order of their scores: the place of each set's treated row, or -1.

    Each pass deals one more untreated row to every treated row that got one in the pass before.
    """
    sets = np.full(len(score), -1)
    seeking = treated
    for _ in range(most):
        rows = np.flatnonzero(seeking | (~treated & (sets < 0)))
        left, right = rows[_closest_pairs(score[rows], treated[rows], caliper)]
        served = np.where(treated[left], left, right)
        sets[left] = sets[right] = served
        seeking = np.zeros_like(treated)
        seeking[served] = True
    return sets


def _closest_pairs(score: Floats, treated: Mask, caliper: float) -> Ints:
    """The closest treated and untreated are always neighbours among the rows that are left.

    Those that are so at first are sorted. Taking a pair makes one new pair, which goes on a heap.
    """
    count, gaps = len(score), np.diff(score)
    lefts = np.flatnonzero((treated[1:] != treated[:-1]) & (gaps <= caliper))
    units = np.rint(gaps[lefts] / _GAP_UNIT)
    order = np.argsort(units, kind="stable")[::-1]
    units, lefts = units[order], lefts[order]
    first = list(zip(units.tolist(), lefts.tolist(), (lefts + 1).tolist(), strict=True))
    heap: list[tuple[float, int, int]] = []
    values, group = score.tolist(), treated.tolist()
    before, after = list(range(-1, count - 1)), list(range(1, count + 1))
    taken, pairs = [False] * count, []
    while first or heap:
        is_first = first and (not heap or first[-1] < heap[0])
        _, left, right = first.pop() if is_first else heapq.heappop(heap)
        if taken[left] or taken[right]:
            continue
        taken[left] = taken[right] = True
        pairs.append((left, right))
        low, high = before[left], after[right]
        if low >= 0:
            after[low] = high
        if high < count:
            before[high] = low
        if low >= 0 and high < count and group[low] != group[high]:
            gap = values[high] - values[low]
            if gap <= caliper:
                heapq.heappush(heap, (round(gap / _GAP_UNIT), low, high))
    return np.array(pairs, dtype=np.int64).reshape(-1, 2).T

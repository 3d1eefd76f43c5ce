"""Under `min_cell_size`: attrition in which no step, and no run of steps, is of a few people.

A total is what is left before the first step, or after one. Hiding one merges the two steps beside
it. Where too few are lost for that, the totals above them are hidden.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from dra_core.maths.arrays import Ints, Mask
from dra_core.parts.enrolment import HeadCounts, HiddenTotals
from dra_core.plan import Plan
from dra_core.plan.cohort import exclusion_reasons
from dra_core.records.record import Reply
from dra_core.records.replies import RowCounts
from dra_site.release.thresholds import few


def totals_of(record: RowCounts | HeadCounts, plan: Plan) -> Ints:
    if isinstance(record, HeadCounts):
        lost = record.excluded.tolist()
    else:
        lost = [record.reasons.get(reason, 0) for reason in exclusion_reasons(plan)]
    return np.asarray(record.read - np.cumsum([0, *lost]))


def hidden_totals(totals: Ints, before_design: int, least: int) -> Mask:
    """`totals` has a row for the rows, and last one for the people if they are counted apart.

    Other tables tell how many there are before the design, unless it drops only a few.
    """
    is_told = not few([before_design - totals[-1, -1]], least)

    def may_follow(at: int, later: int) -> bool:
        gaps = [*(totals[:, at] - totals[:, later]), abs(totals[-1, at] - before_design) * is_told]
        return not few(gaps, least)

    shown = [totals.shape[1] - 1]
    for at in reversed(range(shown[0])):
        if may_follow(at, shown[-1]):
            shown.append(at)
    # A few at the top join the steps below them, where that lets the first total be shown.
    joined = list(shown)
    while joined and not may_follow(0, joined[-1]):
        joined.pop()
    return ~np.isin(np.arange(totals.shape[1]), [*joined, 0] if joined else shown)


def without_totals(records: Iterable[Reply], hidden: Mask, plan: Plan) -> Iterator[Reply]:
    """Each hidden total gives way to the next that is shown."""
    shown = np.flatnonzero(~hidden)
    instead = shown[np.searchsorted(shown, np.arange(len(hidden)))]
    for record in records:
        if not isinstance(record, RowCounts | HeadCounts):
            yield record
            continue
        totals = totals_of(record, plan)[instead]
        read, lost = int(totals[0]), -np.diff(totals)
        if isinstance(record, HeadCounts):
            yield replace(record, read=read, excluded=lost)
        else:
            reasons = tuple(why for why, n in zip(exclusion_reasons(plan), lost, strict=True) if n)
            yield replace(record, read=read, reason=reasons, left_out=lost[lost > 0])
            yield HiddenTotals(hidden.astype(np.int64))

"""The people behind the rows. Without `id_var`, a row is one."""

import functools

import numpy as np

from dra_center.findings.cohort import Enrolment
from dra_center.pool import blaming
from dra_core.parts.enrolment import HeadCounts
from dra_core.plan.cohort import exclusion_reasons
from dra_core.records.replies import RowCounts


def head_counts(rows: Enrolment) -> dict[str, HeadCounts]:
    """By site. Under secure sums the total stands as one."""
    reasons, found = exclusion_reasons(rows.plan), {}
    sent = rows.first.each(HeadCounts) if rows.first.has(HeadCounts) else {}
    for site, counts in rows.first.each(RowCounts).items():
        excluded = np.array([counts.reasons.get(why, 0) for why in reasons], dtype=np.int64)
        of_rows = HeadCounts(counts.read, excluded, counts.people, counts.events, counts.events)
        with blaming(site):
            found[site] = sent.get(site, of_rows).expect(criterion=len(reasons))
    return found


def all_heads(rows: Enrolment) -> HeadCounts:
    return functools.reduce(HeadCounts.plus, head_counts(rows).values())

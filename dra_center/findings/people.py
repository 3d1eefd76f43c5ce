"""The people behind the rows. Without `id_var`, and at a site of an older release, a row is one."""

import functools
from collections.abc import Iterator

import numpy as np

from dra_center.findings.cohort import Enrolment
from dra_center.pool import blaming
from dra_core.plan.exclusions import exclusion_reasons
from dra_core.records.people import HeadCounts, has_head_counts
from dra_core.records.replies import RowCounts
from dra_core.text import listing


def head_counts(rows: Enrolment) -> dict[str, HeadCounts]:
    """By site. Under secure sums the total stands as one."""
    reasons, found = exclusion_reasons(rows.plan), {}
    sent = rows.first.each(HeadCounts) if rows.first.has(HeadCounts) else {}
    sent = sent or rows.first.by_site(HeadCounts)
    for site, counts in rows.first.each(RowCounts).items():
        excluded = np.array([counts.reasons.get(why, 0) for why in reasons], dtype=np.int64)
        of_rows = HeadCounts(counts.read, excluded, counts.people, counts.events)
        with blaming(site):
            found[site] = sent.get(site, of_rows).expect(criterion=len(reasons))
    return found


def counted_by_rows(rows: Enrolment) -> Iterator[str]:
    """A warning, if sites of an older release have answered a run whose ids may be people."""
    older = [site for site in rows.counts if site not in rows.first.by_site(HeadCounts)]
    if older and has_head_counts(rows.plan):
        yield (
            f"Site {listing(older)} has an older dra, which takes each row for a person in counts, "
            "descriptions and its own scores. Ask it to upgrade, and run this again."
        )


def all_heads(rows: Enrolment) -> HeadCounts:
    return functools.reduce(HeadCounts.plus, head_counts(rows).values())

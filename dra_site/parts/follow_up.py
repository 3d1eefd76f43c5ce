"""Count new users by what ended their follow-up, and their days without supply."""

import functools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dra_core.maths.arrays import Floats, Ints
from dra_core.parts.follow_up import FOLLOW_UP, FollowUpEnds, ends_of, is_on_treatment
from dra_core.plan import Plan
from dra_core.plan.raw import DAYS_OBSERVED
from dra_site.analyses.run import SiteRun
from dra_site.cohort.roles import STATUS
from dra_site.cohort.sample import Block
from dra_site.parts import Asked, SitePart
from dra_site.release.drafts import Draft, Piece
from dra_site.release.thresholds import few
from dra_site.rows.columns import values
from dra_site.rows.engine import total
from dra_site.rows.raw.new_users import COVERED, DAYS_UNTIL
from dra_site.rows.table import Form

# As stored, since outcome_codes shortens the column of follow-up that a model sees.
_COLUMNS = {
    why: Form.STORED.of(name) for why, name in (DAYS_UNTIL | {"left": DAYS_OBSERVED}).items()
}


def _days_covered(block: Block, time: Floats) -> Floats:
    """From day 1 to each row's end."""
    lists = block.columns[Form.STORED.of(COVERED)].take(block.row)
    first, last = values(lists.flatten()).reshape(-1, 2).T
    row = np.repeat(np.arange(len(block)), lists.value_lengths().to_numpy() // 2)
    days = np.minimum(last, time[row]) - np.maximum(first, 1) + 1
    return np.asarray(np.bincount(row, days.clip(0), len(block)), dtype=np.float64)


def _sums(block: Block, reasons: list[str], competing: list[int]) -> tuple[Floats, Floats]:
    """By arm: the people for each reason; and all the days, and those without supply."""
    time, treated = block.number("response"), block.number("treated")
    applies = {why: block.column(key) == time for why, key in _COLUMNS.items()}
    applies |= {"event": block.event, "competing": np.isin(block.codes(STATUS), competing)}
    applies["max_time"] = np.ones(len(block), dtype=bool)
    reason = np.argmax([applies[why] for why in reasons], axis=0)
    arms = np.array([1 - treated, treated]).T
    days = np.array([time, time - _days_covered(block, time)])
    return (reason == np.arange(len(reasons))[:, None]) @ arms, days @ arms


def _merged(record: FollowUpEnds, counts: Ints, least: int) -> FollowUpEnds:
    """Small reasons go together, with the next smallest if need be. The events stay apart."""
    counts = counts.reshape(-1, 2)
    is_merged = np.array([at > 0 and few(own, least) for at, own in enumerate(counts)])
    for at in 1 + np.argsort(counts[1:].sum(axis=1), kind="stable"):
        is_merged[at] |= few(counts[is_merged].sum(axis=0), least) and counts[at].any()
    people, others = record.people * ~is_merged[:, None], record.people[is_merged].sum(axis=0)
    return replace(record, people=people, merged=is_merged.astype(np.int64), others=others)


class SiteFollowUp(SitePart):
    def columns(self, plan: Plan) -> Iterable[str]:
        return *_COLUMNS.values(), Form.STORED.of(COVERED)

    def pieces(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        plan, rows = run.plan, run.described.at_true_times
        labels = enumerate(rows.labels(STATUS))
        competing = [code for code, label in labels if label in plan.model.competing_values]
        counts, (days, uncovered) = total(rows.map(_sums, ends_of(plan), competing))
        people, none = np.rint(counts).astype(np.int64), np.zeros(0, np.int64)
        share = np.round(uncovered / np.maximum(days, 1), 2) * is_on_treatment(plan)
        record = FollowUpEnds(people, 0 * people[:, 0], 0 * people[0], share * people.sum(axis=0))
        merged = functools.partial(_merged, record)
        yield Piece(FOLLOW_UP, record, people.ravel(), none, none, merged=merged)


PART = SiteFollowUp()

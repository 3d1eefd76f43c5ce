"""Under `min_cell_size`: the counts that the other guards pass over, or that follow by subtraction.

Each section has these beside the cells of `cells.py`, so the network's can take their place.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dra_core.maths.arrays import Ints, Mask
from dra_core.parts.description import Description
from dra_core.parts.enrolment import HeadCounts
from dra_core.parts.groups import GroupTotals
from dra_core.plan.cohort import exclusion_reasons
from dra_core.plan.names import is_among
from dra_core.records.replies import RowCounts
from dra_core.records.study import CURVES
from dra_site.release.attrition import hidden_totals, totals_of
from dra_site.release.counts import Counts
from dra_site.release.drafts import Found, Piece
from dra_site.release.levels import by_level, levels_of
from dra_site.release.thresholds import few

PEOPLE = "people"  # the name of a section's cells


def own_people(found: Found) -> Ints:
    """In the order in which `Heads.of` reads them."""
    assert found.heads is not None
    totals = (p.record for p in found.pieces if isinstance(p.record, GroupTotals))
    sides = next(([each.in_equipoise, each.out_of_equipoise] for each in totals), [0, 0])
    # The last must count as the guards do, which is whatever Freq says.
    kinds = (HeadCounts, RowCounts) if found.plan.rows.freq else (RowCounts, HeadCounts)
    steps = (
        totals_of(d, found.plan)
        for k in kinds * (not found.plan.is_variant)
        for d in found.drafts
        if isinstance(d, k)
    )
    return np.concatenate([found.heads, sides, *steps])


@dataclass(frozen=True)
class Heads:
    """The head counts of a run or a subgroup in the first round, at each stage and by group."""

    stages: Ints  # before and after the design, by group
    events: Ints  # after the design, by group
    everyone: Ints  # the people and the events after the design, with those left out by the rule
    equipoise: Ints
    totals: Ints  # of attrition

    @classmethod
    def of(cls, found: Found, cells: Ints) -> "Heads":
        stages, events, everyone, equipoise, totals = np.split(cells, [4, 6, 10, 12])
        steps = len(exclusion_reasons(found.plan)) + 1
        return cls(stages.reshape(2, 2), events, everyone, equipoise, totals.reshape(-1, steps))

    def hidden_totals(self, least: int) -> Mask:
        """All but the last, of a subgroup or a near run: another's less those would be a few."""
        if not (least and self.totals.size) or (self.everyone[:2] != self.stages[1]).any():
            return np.append(np.full(self.totals.shape[1] - 1, bool(least)), False)
        return hidden_totals(self.totals, int(self.stages[0].sum()), least)

    def with_no_few(self, piece: Piece, is_subgroup: bool, least: int) -> Piece:
        """The groups' totals can do without the count of those in equipoise."""
        if isinstance(piece.record, GroupTotals) and (is_subgroup or few(self.equipoise, least)):
            return replace(piece, record=replace(piece.record, in_equipoise=0, out_of_equipoise=0))
        return piece

    def following(self, piece: Piece, counts: Counts, km_var: str | None) -> Ints:
        """What the piece tells beside the run's other counts. Before the design comes first."""
        if isinstance(piece.record, Description):
            cells = by_level(piece)
            known = cells[:, 0] if levels_of(piece) is None else cells.sum(axis=1)
            missing = piece.record.missing.max(axis=2, initial=0)
            lacking = np.hstack([self.stages - known.reshape(2, 2), missing])
            return np.append(_with_dropped(lacking), cells[:2] - cells[2:])
        if isinstance(piece.record, GroupTotals):
            rows, events = piece.rows.reshape(2, 2), piece.events.reshape(2, 2)
            beside_fit = _outside(counts, rows[1], events[1])
            return np.append(_with_dropped(np.hstack([rows, events, rows - events])), beside_fit)
        curves = (s for s in counts.splits if is_among(s.variable, [km_var or ""]))
        if piece.name == CURVES and (split := next(curves, None)):
            return _outside(counts, split.rows, split.events)
        return np.zeros(0, dtype=np.int64)

    def less(self, parts: Sequence["Heads"]) -> tuple[Ints, Ints]:
        """The people after the design, and their events, who are in none of these subgroups."""
        rest = self.everyone - sum(part.everyone for part in parts)
        return rest[:2], rest[2:]


def _with_dropped(by_stage: Ints) -> Ints:
    return np.append(by_stage, by_stage[0] - by_stage[1])


def _outside(counts: Counts, rows: Ints, events: Ints) -> Ints:
    """The people, events and others by which these groups differ from the fit."""
    people, with_event = counts.rows - rows.sum(), counts.events - events.sum()
    return np.abs([people, with_event, people - with_event])

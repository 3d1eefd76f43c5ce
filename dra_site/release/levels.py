"""A class variable's description, with its levels put together in another way."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dra_core.maths.arrays import Ints, taken_or_zero
from dra_core.records.shapes import NUMERIC
from dra_core.records.study import Description
from dra_site.release.drafts import IfEnough


def levels_of(piece: IfEnough) -> tuple[str, ...] | None:
    """None unless it describes a class variable."""
    record = piece.record
    return record.level if isinstance(record, Description) and record.level != (NUMERIC,) else None


def regrouped(piece: IfEnough, variable: str, levels: Sequence[str], place: Ints) -> IfEnough:
    """`place` says which of the new levels each of the old ones joins."""
    old = piece.record
    assert isinstance(old, Description)
    joins = (place[:, None] == np.arange(len(levels))).astype(np.int64)
    first = np.full(len(levels), min(len(place), 1) - 1)
    people, missing, weight = (
        taken_or_zero(x, first) for x in (old.people, old.missing, old.weight)
    )
    share = old.mean @ joins
    scatter = np.maximum(weight * share * (1 - share), 0)
    record = Description(
        (variable,) * len(levels), tuple(levels), people, missing, weight, share, scatter
    )
    rows = piece.rows.reshape(4, len(place)) @ joins
    return replace(
        piece,
        record=record,
        rows=rows.ravel(),
        dropped_cells=(rows[:2] - rows[2:]).ravel().tolist(),
    )

"""A class variable's description, with its levels put together in another way."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from dra_core.maths.arrays import Ints, Mask, positions, taken_or_zero
from dra_core.parts.description import Description
from dra_core.records.shapes import NUMERIC
from dra_core.values.labels import OTHER
from dra_site.release.drafts import Piece
from dra_site.release.thresholds import Thresholds, few


def levels_of(piece: Piece) -> tuple[str, ...] | None:
    """None unless it describes a class variable."""
    record = piece.record
    return record.level if isinstance(record, Description) and record.level != (NUMERIC,) else None


def by_level(piece: Piece) -> Ints:
    """Its people, with a row for each stage and group."""
    return piece.rows.reshape(4, len(piece.rows) // 4)


def regrouped(piece: Piece, levels: Sequence[str], variable: str = "") -> Piece:
    """Each of its own levels that is not among these joins `(other)`."""
    old = piece.record
    assert isinstance(old, Description)
    place = positions(old.level, tuple(levels))
    place[place < 0] = levels.index(OTHER) if OTHER in levels else -1
    joins = (place[:, None] == np.arange(len(levels))).astype(np.int64)
    first = np.full(len(levels), min(len(place), 1) - 1)
    people, missing, weight = (
        taken_or_zero(x, first) for x in (old.people, old.missing, old.weight)
    )
    share = old.mean @ joins
    scatter = np.maximum(weight * share * (1 - share), 0)
    names = (variable or "".join(old.variable[:1]),) * len(levels)
    record = Description(names, tuple(levels), people, missing, weight, share, scatter)
    rows = by_level(piece) @ joins
    return replace(
        piece,
        record=record,
        rows=rows.ravel(),
        dropped_cells=(rows[:2] - rows[2:]).ravel().tolist(),
    )


def rows_to_show(
    levels: Sequence[str],
    people: Ints,
    least: Thresholds,
    may_show: Collection[str],
    shown_before: Sequence[Collection[str]],
) -> tuple[str, ...]:
    """The levels that stand alone, and then `(other)` if any do not.

    `people` is by set of people, stage, group and level. `shown_before` are the levels that each
    earlier run has shown: `(other)` less those is known too.
    """

    def is_thin(chosen: Mask) -> bool:
        cells = people[..., chosen].sum(axis=-1)
        return few(cells, least.group) or few(cells[:, 0] - cells[:, 1], least.apart_in_cells)

    sizes, alone = people[:, 0].sum(axis=(0, 1)), np.eye(len(levels), dtype=bool)
    joins = np.array([name == OTHER or name not in may_show for name in levels])
    joins |= np.array([is_thin(level) for level in alone])
    unseen = [
        np.array([n == OTHER or n not in each for n in levels]) for each in ((), *shown_before)
    ]
    unseen.append(np.logical_and.reduce(unseen))
    while short := [
        among
        for part in unseen
        if is_thin(joins & part) and (among := part & ~joins & (sizes > 0)).any()
    ]:
        joins[np.argmin(np.where(short[0], sizes, np.inf))] = True
    apart = (name for name, is_joined in zip(levels, joins, strict=True) if not is_joined)
    return (*apart, *[OTHER] * bool(joins.any()))

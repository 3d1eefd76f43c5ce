"""A class variable's description, with its levels put together in another way."""

from collections.abc import Collection, Iterable, Mapping, Sequence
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
    return replace(piece, record=record, rows=(by_level(piece) @ joins).ravel())


def rows_to_show(
    levels: Sequence[str], people: Ints, least: Thresholds, may_show: Collection[str]
) -> tuple[str, ...]:
    """The levels that stand alone, and then `(other)` if any do not.

    `people` is by set of people, stage, group and level.
    """

    def is_thin(chosen: Mask) -> bool:
        cells = people[..., chosen].sum(axis=-1)
        return few(cells, least.group) or few(cells[:, 0] - cells[:, 1], least.cell)

    sizes, alone = people[:, 0].sum(axis=(0, 1)), np.eye(len(levels), dtype=bool)
    joins = np.array([name == OTHER or name not in may_show for name in levels])
    joins |= np.array([is_thin(level) for level in alone])
    while is_thin(joins) and (among := ~joins & (sizes > 0)).any():
        joins[np.argmin(np.where(among, sizes, np.inf))] = True
    apart = (name for name, is_joined in zip(levels, joins, strict=True) if not is_joined)
    return (*apart, *[OTHER] * bool(joins.any()))


def merged_levels(
    judged: Mapping[tuple[str, str], Piece], families: Iterable[Sequence[str]], least: Thresholds
) -> dict[tuple[str, str], tuple[str, ...]]:
    """Under masks: by tag and piece, the rows of each class variable that the network has counted.

    The subgroups of one variable share their rows, or the run less one would show another's.
    """
    people = {key: by_level(p).reshape(2, 2, -1) for key, p in judged.items() if levels_of(p)}
    rows: dict[tuple[str, str], tuple[str, ...]] = {}
    for (tag, name), whole in people.items():
        if not tag:
            levels = levels_of(judged[tag, name]) or ()
            own = rows[tag, name] = rows_to_show(levels, whole[None], least, levels)
            for keys in ([(each, name) for each in tags] for tags in families):
                if all(key in people for key in keys):
                    parts = np.array([people[key] for key in keys])
                    rows |= dict.fromkeys(keys, rows_to_show(levels, parts, least, own))
    return rows


def in_rows(piece: Piece, judged: Piece, rows: Sequence[str]) -> tuple[Piece, Piece]:
    """The site's own piece and the network's. With `(other)` alone, nothing is left to describe."""
    says_something = list(rows) != [OTHER]
    judged = replace(regrouped(judged, rows), is_sound=piece.is_sound and says_something)
    return regrouped(piece, rows), judged

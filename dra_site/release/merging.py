"""Under secure sums: merge the rare levels of a run's descriptions, on the network's counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dra_core.maths.arrays import Ints
from dra_core.parts.description import described
from dra_core.values.labels import OTHER
from dra_site.release.cells import cell_name, families, piece_with
from dra_site.release.drafts import Found, Piece
from dra_site.release.levels import by_level, levels_of, regrouped, rows_to_show
from dra_site.release.thresholds import Thresholds

Key = tuple[str, str]  # a section's tag, and a piece's name


def row_key(family: str, piece: str) -> str:
    """Under which a footprint keeps the levels that were shown."""
    return f"{family.casefold()}/{piece}"


def merged_levels(
    sections: Mapping[str, Found],
    totals: Mapping[str, Ints],
    least: Thresholds,
    shown: Sequence[Mapping[str, Sequence[str]]],
) -> dict[Key, tuple[str, ...]]:
    """The rows of each class variable whose counts the network has added up.

    The subgroups of one variable share their rows, or the run less one would show another's.
    """
    people: dict[Key, Ints] = {
        (tag, piece.name): by_level(piece_with(piece, totals[name])).reshape(2, 2, -1)
        for tag, found in sections.items()
        for piece in found.pieces
        if levels_of(piece) and (name := cell_name(tag, piece)) in totals
    }
    rows: dict[Key, tuple[str, ...]] = {}
    # A subgroup tells the size of its level.
    told = [
        *shown,
        {row_key("", described(n)): at for n, at in sections[""].plan.study.subgroups.items()},
    ]

    def shown_before(family: str, piece: str) -> list[Sequence[str]]:
        return [each[key] for each in told if (key := row_key(family, piece)) in each]

    for piece in sections[""].pieces:
        if (whole := people.get(("", piece.name))) is None:
            continue
        levels = levels_of(piece) or ()
        earlier = shown_before("", piece.name)
        own = rows["", piece.name] = rows_to_show(levels, whole[None], least, levels, earlier)
        for family, tags in families(sections).items():
            keys = [(tag, piece.name) for tag in tags]
            if all(key in people for key in keys):
                parts = np.array([people[key] for key in keys])
                rest = (whole - parts.sum(axis=0))[[0, 0]]  # a subgroup has a design of its own
                earlier = shown_before(family, piece.name)
                shared = rows_to_show(levels, np.array([*parts, rest]), least, own, earlier)
                rows |= dict.fromkeys(keys, shared)
    return rows


def in_rows(piece: Piece, judged: Piece, rows: Sequence[str]) -> tuple[Piece, Piece]:
    """The site's own piece and the network's. With `(other)` alone, nothing is left to describe."""
    says_something = list(rows) != [OTHER]
    judged = replace(regrouped(judged, rows), is_sound=piece.is_sound and says_something)
    return regrouped(piece, rows), judged

"""The counts that decide what leaves, as named lists, so the network's can take their place."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dra_core.maths.arrays import Ints
from dra_core.parts.description import Description
from dra_core.plan import Family
from dra_core.records.masked import FIT
from dra_core.records.study import CURVES
from dra_site.release.counts import Counts, Split
from dra_site.release.drafts import Found, Piece
from dra_site.release.small_counts import PEOPLE, own_people

CURVES_HELD = "curves held"  # 1 from each site whose own counts held the curves back


def cell_name(tag: str, piece: Piece | str = FIT) -> str:
    """A description in other levels has other cells. All the sums of the curves share theirs."""
    if isinstance(piece, str):
        return f"{tag}/{piece}"
    levels = piece.record.level if isinstance(piece.record, Description) else ()
    return f"{tag}/{CURVES if piece.steps else piece.name}{digest_of(levels) if levels else ''}"


def digest_of(form: object) -> str:
    return hashlib.sha256(repr(form).encode()).hexdigest()[:8]


def rest_name(variable: str) -> str:
    return f"rest of {variable.casefold()}"


def _parts(piece: Piece) -> tuple[Sequence[int] | Ints, ...]:
    if piece.steps:
        return (piece.steps.flat,)
    return piece.rows, piece.events, piece.dropped, piece.dropped_cells


def families(sections: Mapping[str, Found]) -> dict[str, list[str]]:
    """The tags of each variable's subgroups."""
    found: dict[str, list[str]] = {}
    for tag, section in sections.items():
        if section.plan.rows.subgroup:
            found.setdefault(section.plan.rows.subgroup.variable, []).append(tag)
    return found


def own_cells(sections: Mapping[str, Found]) -> dict[str, Ints]:
    cells = {}
    for tag, found in sections.items():
        counts = found.fixed or found.counts
        sides = (side for split in counts.splits for side in (split.rows, split.events))
        cells[cell_name(tag)] = np.concatenate([[counts.rows, counts.events], *sides])
        if found.rows:
            cells[cell_name(tag, PEOPLE)] = own_people(found)
        for piece in found.pieces:
            cells[cell_name(tag, piece)] = np.concatenate(_parts(piece))
    if whole := sections[""].rows:
        for variable, tags in families(sections).items():
            sets = [(rows.after, rows.events) for tag in tags if (rows := sections[tag].rows)]
            rest = np.bitwise_or.reduce(sets) ^ np.array([whole.after, whole.events])
            cells[rest_name(variable)] = np.bitwise_count(rest).sum(axis=(1, 2))
    return {name: counts.astype(np.int64) for name, counts in cells.items()}


def piece_with(piece: Piece, cells: Ints) -> Piece:
    if piece.steps:  # its spans were chosen on these
        return piece
    ends = np.cumsum([len(part) for part in _parts(piece)])
    rows, events, dropped, in_cells = np.split(cells, ends[:-1])
    return replace(
        piece, rows=rows, events=events, dropped=dropped.tolist(), dropped_cells=in_cells.tolist()
    )


def counts_with(found: Found, cells: Ints) -> Counts:
    """Nothing of this site's own is left to quote in a refusal."""
    own = found.fixed or found.counts
    ends = np.cumsum([2, *(len(split.rows) for split in own.splits for _ in range(2))])
    (rows, events), *sides = np.split(cells, ends[:-1])
    names = (split.variable for split in own.splits)
    splits = list(map(Split, names, sides[::2], sides[1::2]))
    codes = {} if found.plan.model.family is Family.POISSON else {"": int(rows)}
    return replace(
        own, rows=int(rows), events=int(events), splits=splits, left_out={"": 0}, codes=codes
    )

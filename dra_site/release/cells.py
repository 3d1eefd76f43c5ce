"""The counts that decide what leaves, as named lists, so the network's can take their place."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dra_core.maths.arrays import Ints
from dra_core.plan import Family
from dra_core.records.masked import FIT
from dra_site.release.counts import Counts, Split
from dra_site.release.drafts import Found, IfEnough


def cell_name(tag: str, piece: str) -> str:
    return f"{tag}/{piece}"


def rest_name(variable: str) -> str:
    return f"rest of {variable.casefold()}"


def _parts(piece: IfEnough) -> tuple[Sequence[int] | Ints, ...]:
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
        cells[cell_name(tag, FIT)] = np.concatenate([[counts.rows, counts.events], *sides])
        for piece in found.pieces:
            cells[cell_name(tag, piece.name)] = np.concatenate(_parts(piece))
    if whole := sections[""].rows:
        for variable, tags in families(sections).items():
            sets = (rows.after for tag in tags if (rows := sections[tag].rows))
            rest = np.bitwise_or.reduce(list(sets)) ^ whole.after
            cells[rest_name(variable)] = np.array([np.bitwise_count(rest).sum()])
    return {name: counts.astype(np.int64) for name, counts in cells.items()}


def piece_with(piece: IfEnough, cells: Ints) -> IfEnough:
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

"""The counts that decide what leaves, as named lists, so the network's can take their place."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dra_core.maths.arrays import Ints
from dra_core.parts.description import Description
from dra_core.plan import Family, Plan
from dra_core.records.masked import FIT
from dra_core.records.study import CURVES
from dra_site.release.counts import Counts, Split
from dra_site.release.drafts import Found, Piece
from dra_site.release.levels import by_level, levels_of
from dra_site.release.small_counts import PEOPLE, own_people
from dra_site.release.thresholds import NetworkCounts

PAIRS = "pairs"
CURVES_HELD = "curves held"  # 1 from each site whose own counts held the curves back


def cell_name(tag: str, piece: Piece | str = FIT, stages: int = 1) -> str:
    """A description in other levels has other cells. All the sums of the curves share theirs."""
    if isinstance(piece, str):
        return f"{tag}/{piece}"
    if isinstance(piece.record, Description):
        return f"{tag}/{piece.name} {stages} {digest_of(piece.record.level)}"
    return f"{tag}/{CURVES if piece.steps else piece.name}"


def digest_of(form: object) -> str:
    return hashlib.sha256(repr(form).encode()).hexdigest()[:8]


def families(sections: Mapping[str, Found]) -> dict[str, list[str]]:
    """The tags of each variable's subgroups, and of the periods."""
    found: dict[str, list[str]] = {}
    for tag, section in sections.items():
        if section.plan.is_variant:
            subgroup = section.plan.rows.subgroup
            found.setdefault(subgroup.variable if subgroup else "", []).append(tag)
    return found


def _of_piece(piece: Piece, stages: int) -> Ints:
    """Levels are counted only after the design, or they would show those of any few dropped."""
    if piece.steps:
        return piece.steps.flat
    if isinstance(piece.record, Description):
        missing = piece.record.missing[-stages:].max(axis=2, initial=0)
        return np.append(by_level(piece)[-2 * stages :], missing)
    return np.append(piece.rows, piece.events)


def own_cells(sections: Mapping[str, Found], stages: int) -> dict[str, Ints]:
    cells = {}
    for tag, found in sections.items():
        counts, hides = found.fixed or found.counts, tag not in found.allowed.ruling.in_clear
        sides = (side for split in counts.splits for side in (split.rows, split.events))
        whole = np.concatenate([[counts.rows, counts.events, counts.competing], *sides])
        cells[cell_name(tag)] = whole * hides
        cells[cell_name(tag, PAIRS)] = counts.pairs.both.ravel() * hides
        if found.heads is not None:
            cells[cell_name(tag, PEOPLE)] = own_people(found)
        cells |= {cell_name(tag, each, stages): _of_piece(each, stages) for each in found.pieces}
    return {name: counts.astype(np.int64) for name, counts in cells.items()}


def piece_with(piece: Piece, cells: Ints, dropped: Ints, stages: int) -> Piece:
    """With the network's counts. `dropped` are those whom the design drops from each group."""
    if piece.steps:  # its spans were chosen on these
        return piece
    if isinstance(record := piece.record, Description):
        rows, missing = np.split(cells, [len(cells) - 2 * stages])
        if stages == 1:  # where nobody is left after the design, a few may have been there before
            after = rows.reshape(2, -1)
            before = dropped[:, None] > 0 if levels_of(piece) else by_level(piece)[:2]
            rows = np.append(np.where(after > 0, after, before), after)
        missing = np.broadcast_to(missing.reshape(-1, 2, 1), record.missing.shape)
        return replace(piece, rows=rows, record=replace(record, missing=missing))
    rows, events = np.split(cells, [len(piece.rows)])
    return replace(piece, rows=rows, events=events)


def counts_with(own: Counts, plan: Plan, tag: str, network: NetworkCounts | None) -> Counts:
    """The network's, once they have come. Nothing of this site's is left to quote in a refusal."""
    if not network or cell_name(tag) not in network.cells:
        return own
    ends = np.cumsum([3, *(len(split.rows) for split in own.splits for _ in range(2))])
    (rows, events, competing), *sides = np.split(network.cells[cell_name(tag)], ends[:-1])
    splits = list(map(Split, (split.variable for split in own.splits), sides[::2], sides[1::2]))
    codes = {} if plan.model.family is Family.POISSON else {"": int(rows)}
    both = own.pairs.both + network.others[cell_name(tag, PAIRS)].reshape(own.pairs.both.shape)
    return replace(
        own,
        rows=int(rows),
        events=int(events),
        competing=int(competing),
        splits=splits,
        left_out={"": 0},
        codes=codes,
        pairs=own.pairs._replace(both=both),
    )

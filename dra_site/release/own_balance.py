"""Sum up the balance at this site, with no number that would give a rare term's count."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from dra_core.maths.arrays import Mask
from dra_core.parts.description import BANDS, Description, Imbalance
from dra_core.parts.overlap import LARGEST_SMD, MOST_IMBALANCE, MOST_NAMED, SiteBalance
from dra_core.plan.names import folded
from dra_core.records.shapes import NUMERIC
from dra_site.release.drafts import CodeMeasures, Found, Piece


def _is_common(piece: Piece, record: Description, least: int) -> Mask:
    """For each item: whether those with it and those without are enough, in each group."""
    cells = piece.rows.reshape(-1, len(record.level))
    if record.level != (NUMERIC,):
        cells = np.vstack([cells, cells.sum(axis=1, keepdims=True) - cells])
    return np.asarray(~((cells > 0) & (cells < least)).any(axis=0))


def own_balance(
    pieces: Iterable[Piece], scored: tuple[str, ...], codes: CodeMeasures, least: int
) -> SiteBalance:
    """`scored` are the variables of the propensity model, and `codes` its other terms."""
    names = folded(scored)
    own = [
        (piece, record)
        for piece in pieces
        if isinstance(record := piece.record, Description) and piece.is_sound and record.level
        if record.variable[0].casefold() in names
    ]
    found: list[tuple[str, float, bool]] = []
    if own:
        whole = Description.joined([record for _, record in own])
        labels = (f"{name}={level}" if level else name for name, level in whole.items)
        is_common = np.concatenate([_is_common(piece, record, least) for piece, record in own])
        found += zip(labels, np.abs(whole.differences()[1]).tolist(), is_common, strict=True)
    found += zip(codes.names, np.abs(codes.values).tolist(), codes.fewest >= least, strict=True)
    found = [term for term in found if not math.isnan(term[1])]
    common = sorted(((smd, name) for name, smd, is_common in found if is_common), reverse=True)
    limit = MOST_IMBALANCE + 1e-12
    return SiteBalance(
        terms=len(found),
        over=sum(smd > limit for _, smd, _ in found),
        largest=round(min(common[0][0], LARGEST_SMD), 2) if common else 0.0,
        worst=tuple(name for smd, name in common[:MOST_NAMED] if smd > limit),
        codes_chosen=codes.chosen,
    )


def imbalance(found: Found, least: int) -> Iterator[Imbalance]:
    """In the first round of a run or a subgroup that has scores."""
    scored, codes = found.plan.score, found.code_balance
    if not (scored and found.heads is not None and found.plan.compared):
        return
    has_codes = scored.model.code_covariates is not None
    every = own_balance(found.pieces, scored.model.covariates, codes, least)
    band = round(100 * min(own_balance((), (), codes, least).largest, 1))
    bands = (np.arange(BANDS * has_codes) == band).astype(np.int64)
    is_plain = has_codes and found.counts.rows > 0 and not codes.chosen
    yield Imbalance(int(every.over > 0), int(is_plain), bands)

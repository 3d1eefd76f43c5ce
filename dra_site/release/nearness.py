"""Two totals over nearly the same people differ by the few. This counts those, and judges them."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from dra_core.maths.arrays import Ints
from dra_core.parts.description import described
from dra_core.plan import Family, Plan
from dra_site.release.drafts import Found
from dra_site.release.footprints import Footprint, Footprints, outcome_of
from dra_site.release.thresholds import few

_APART = "apart from "


@dataclass
class Nearness:
    """What a run must not send, because of the runs before it."""

    pieces: set[str] = field(default_factory=set)
    fit_is_close_to: list[str] = field(default_factory=list)
    through_prior_cases: bool = False  # the fit, to that of a run with other outcome_codes
    events_are_close: bool = False
    scores_are_close: bool = False  # the groups, to those of another run with a score


def _modelled(plan: Plan) -> tuple[str, ...]:
    if plan.model.keeps_scores_at_sites or plan.blind:
        return ()
    names = (
        *plan.model.covariates,
        *([plan.model.outcome] if plan.model.family is Family.LINEAR else []),
    )
    return tuple(described(n) for n in names if n.casefold() != (plan.exposure or "").casefold())


def _weights(plan: Plan) -> str:
    """Matching leaves most weights at 1."""
    by_score = plan.design.weighs_rows and not plan.design.match
    of_score = (
        (
            plan.score and plan.score.run_id,
            plan.design.weighting,
            plan.design.truncate,
            plan.design.strata,
        )
        if by_score
        else ()
    )
    return " ".join(map(str, filter(None, (plan.rows.weight, *of_score)))).casefold()


def footprint_of(found: Found, earlier: Footprints, attempt: str) -> Footprint:
    """An attempt that is answered again keeps its place."""
    plan, rows, known = found.plan, found.rows, earlier.by_attempt.get(attempt)
    assert rows is not None
    # A subgroup is compared with the same subgroup of other runs.
    within = f" where {' = '.join(plan.rows.subgroup)}" if plan.rows.subgroup else ""
    return Footprint(
        place=known.place if known else len(earlier.by_attempt),
        run_id=plan.run_id,
        dataset=f"{plan.rows.dataset}{within}".casefold(),
        rows=rows.size,
        is_empty=not rows.before.any(),
        before=earlier.named(rows.before),
        after=earlier.named(rows.after),
        events=() if plan.blind else earlier.named(rows.events),
        described=tuple(piece.name for piece in found.pieces),
        modelled=_modelled(plan),
        weights=_weights(plan),
        outcome=outcome_of(plan),
        outcome_codes=tuple(sorted(plan.model.outcome_codes)),
        has_score=bool(plan.score),
        drops_rows=bool(plan.design.trim or plan.design.has_sets),
    )


def _earlier(own: Footprint, footprints: Footprints) -> Iterator[tuple[str, Footprint]]:
    for attempt, other in footprints.by_attempt.items():
        if other.place < own.place and other.dataset == own.dataset:
            yield _APART + attempt, other


def cells_apart(own: Footprint, footprints: Footprints) -> dict[str, Ints]:
    """From each earlier run: by our stage, its stage and the group; then by the groups' events."""
    cells = {}
    for name, other in _earlier(own, footprints):
        stages = itertools.product((own.before, own.after), (other.before, other.after))
        events = (own.events, other.events)
        pairs = [*stages, events if all(events) else (own.after, own.after)]  # blind runs have none
        if other.rows != own.rows:  # the file has changed, so its rows cannot be paired
            pairs = [(ours, ours) for ours, _ in pairs]
        cells[name] = np.concatenate([footprints.apart(*pair) for pair in pairs])
    return cells


def nearness(
    own: Footprint, footprints: Footprints, cells: Mapping[str, Ints], least: int
) -> Nearness:
    found = Nearness()
    # The first run with a score on these very rows was judged, and every later one against it.
    twins = (
        other.place
        for _, other in _earlier(own, footprints)
        if other.has_score and (other.before, other.after) == (own.before, own.after)
    )
    first = min(twins, default=own.place)
    for name, other in _earlier(own, footprints):
        apart, events = cells[name][:-3].reshape(2, 2, 3), cells[name][-3:]
        if few(apart, least):
            found.pieces.update(other.described)
            found.scores_are_close |= other.has_score and other.place < first
        if few(apart[:, 1], least):
            found.pieces.update(other.modelled)
        if other.described and own.weights == other.weights:  # other weights do not subtract
            found.events_are_close |= few(events, least)
        # A fit's totals are over both groups, and after the design.
        before, after = (few([people], least) for people in apart[1, :, 2])
        theirs = {*other.described} if before and not own.weights else set()
        if after and own.weights == other.weights:
            theirs |= {*other.described, *other.modelled}
        by_codes = own.outcome_codes != other.outcome_codes
        if (by_codes or own.drops_rows or other.drops_rows) and theirs & {*own.modelled}:
            found.fit_is_close_to.append(other.run_id)
            found.through_prior_cases |= by_codes
    return found


def has_lost_a_site(own: Footprint, footprints: Footprints) -> bool:
    """Whether this site has rows in this run and none in an earlier one, or the reverse."""
    return any(other.is_empty != own.is_empty for _, other in _earlier(own, footprints))

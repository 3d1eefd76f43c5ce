"""How the gate merges groups until none is too small, and rounds what could be solved for.

The center knows the coefficients, and so every prediction or weight that discrete covariates can
give. At full precision, a sum of a few of those names them.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Mask, run_starts
from dra_core.maths.cells import Cells
from dra_core.parts.groups import GroupTotals
from dra_core.parts.overlap import ScoreBins
from dra_core.parts.windows import WindowTotals
from dra_core.plan import Family, Plan
from dra_core.records import replies
from dra_core.records.parcel import Parcel
from dra_core.records.record import Reply
from dra_site.release import drafts
from dra_site.release.counts import Tally
from dra_site.release.thresholds import few

_LARGE = 5  # times the least rows of a group
_TIED_STEP = 2.0**-10
_TREND_BITS = 30
_HAZARD_BITS = 8
_LONGEST = 4  # about the longest time at risk, over the mean


@dataclass(frozen=True)
class Floor:
    rows: int
    events: int  # unless there are none
    others: int = 0  # the rows with no event, likewise

    def holds(self, rows: int, events: int) -> bool:
        is_few = 0 < events < self.events or 0 < rows - events < self.others
        return rows >= self.rows and not is_few


def _rounded(means: Floats, spread: Floats | float, rows: Ints) -> Floats:
    """To a power of 2 near what one row moves a mean by, so a large group loses few digits."""
    step = np.exp2(np.round(np.log2(np.maximum(spread / rows, 1e-100))))
    return np.asarray(np.round(means / step) * step)


def _rounded_weights(weight: Floats, people: Ints, rows: Ints) -> Floats:
    """To about one row's weight."""
    with np.errstate(divide="ignore"):
        return np.asarray(people * np.exp2(_rounded(np.log2(weight / people), 1, rows)))


def has_known_weights(plan: Plan) -> bool:
    """Whether the center can work out the weight that any covariates would get."""
    if not plan.score or plan.score.model.keeps_scores_at_sites:
        return False
    return plan.design.weighting != "none" and not plan.design.has_sets


def named_strata(tally: Tally, floor: Floor) -> Mask:
    """The strata that may be shown. The rest become one row, which must not be small either."""
    named: Mask = (tally.rows >= floor.rows) & (
        (tally.events == 0) | (tally.events >= floor.events)
    )
    named &= (tally.rows == tally.events) | (tally.rows - tally.events >= floor.others)
    while named.any() and not named.all():
        rows, events = int(tally.rows[~named].sum()), int(tally.events[~named].sum())
        if floor.holds(rows, events):
            break
        helpful = named & (tally.events > 0) if rows >= floor.rows else named
        candidates = np.flatnonzero(helpful if helpful.any() else named)
        by_size = np.lexsort((tally.events[candidates], tally.people[candidates]))
        named[candidates[by_size[0]]] = False
    return named


def strata(found: drafts.AllStrata, named: Mask, floor: Floor, rounds: bool) -> replies.Strata:
    tally = found.tally
    rest = ~named & (tally.rows > 0)
    named = named & (tally.rows > 0)
    rows, weight = tally.rows[named], tally.weight[named]
    means = found.sums[:, named] / weight
    sizes = [size for size in (*rows, tally.rows[rest].sum()) if size]
    # All or none, since the site's totals less the other strata's would give a small one's.
    if len(sizes) > 1 and rounds:
        weight = _rounded_weights(weight, tally.people[named], rows)
        means = _rounded(means, found.spread[:, None], rows)
    return replies.Strata(
        tuple(itertools.compress(found.labels, named)),
        tally.people[named],
        tally.event_people[named],
        weight,
        means,
        floor.rows,
        int(rest.sum()),
        int(tally.people[rest].sum()),
        int(tally.event_people[rest].sum()),
    )


def codes(found: drafts.AllCodes, least: int) -> replies.OutcomeValues:
    common = found.rows >= least
    is_event = np.array(found.is_event, dtype=bool)
    return replies.OutcomeValues(
        tuple(itertools.compress(found.labels, common & is_event)),
        tuple(itertools.compress(found.labels, common & ~is_event)),
        bool((is_event & ~common).any()),
    )


def baseline(found: drafts.FullBaseline, named: Mask, step: int, rounds: bool) -> replies.Baseline:
    """Keep each time by which `step` further events have happened in its stratum.

    An exact step could be solved for its events' covariates, so it `rounds` them.
    """
    group, count = found.cells.group, len(found.cells)
    so_far = np.cumsum(found.event_rows)

    def reaching(events: Ints, within: Ints) -> Ints:
        at = np.searchsorted(so_far, events + step)
        return np.where(np.append(group, -1)[at] == within, at, count)

    starts = run_starts(group)
    kept = np.zeros(count + 1, dtype=bool)
    kept[reaching(so_far[starts] - found.event_rows[starts], group[starts])] = True
    # Each pass doubles both the jump and the part of every chain that is marked.
    jump = np.append(reaching(so_far, group), count)
    while (jump < count).any():
        kept[jump[kept]] = True
        jump = jump[jump]
    kept = kept[:count] & named[group]
    cells = Cells(group[kept], found.cells.time[kept])
    hazard = to_bits(found.hazard[kept], _HAZARD_BITS) if rounds else found.hazard[kept]
    return replies.Baseline.of(found.labels, cells, hazard=hazard, thinned=step > 1)


def _percentiles(people: Ints, groups: int) -> Ints:
    """Where each group starts, as PROC RANK cuts them: ties stay together, by their mean rank."""
    mean_rank = np.cumsum(people) - (people - 1) / 2
    return run_starts(np.floor(mean_rank * groups / (people.sum() + 1)).astype(np.int64))


def _large_enough(starts: Ints, rows: Ints, events: Ints, floor: Floor) -> Ints:
    """Merge each small group into the next, and a small last one into those before it."""
    edges = np.append(starts, len(rows))
    rows_to, events_to = (np.append(0, np.cumsum(n))[edges].tolist() for n in (rows, events))

    def holds(start: int, end: int) -> bool:
        return floor.holds(rows_to[end] - rows_to[start], events_to[end] - events_to[start])

    kept = [0]
    for at in range(1, len(starts)):
        if holds(kept[-1], at):
            kept.append(at)
    while len(kept) > 1 and not holds(kept[-1], len(starts)):
        kept.pop()
    return starts[kept]


def _means(found: drafts.ByPrediction, starts: Ints) -> tuple[Ints, Floats]:
    people = np.add.reduceat(found.people, starts)
    return people, np.add.reduceat(found.sums, starts, axis=1) / people


def _rounded_means(found: drafts.ByPrediction, starts: Ints, family: Family) -> Floats:
    """A predicted risk or count is rounded on the predictor's scale, and so stays in its range."""
    exact, rows = _means(found, starts)[1], np.add.reduceat(found.rows, starts)
    means = _rounded(exact, found.spread[:, None], rows)
    if family in (Family.LOGISTIC, Family.POISSON):
        rest = np.maximum(1 - exact[1], 0) if family is Family.LOGISTIC else 1
        with np.errstate(divide="ignore"):
            linked = _rounded(np.log(exact[1]) - np.log(rest), found.spread[0], rows)
        means[1] = _risk(linked) if family is Family.LOGISTIC else np.exp(linked)
    return means


def _risk(logit: Floats) -> Floats:
    return np.asarray(np.exp(-np.logaddexp(0, -logit)))


def _with_totals_of(exact: Floats, means: Floats, people: Ints, family: Family) -> Floats:
    """All bins move alike, so that they add up to the site's totals and tell no more."""
    target, reached = (each @ people / people.sum() for each in (exact, means))
    moved = means + (target - reached)[:, None]
    if family is Family.LOGISTIC and target[1] > reached[1]:
        moved[1] = 1 - (1 - means[1]) * (1 - target[1]) / (1 - reached[1])
    elif family in (Family.LOGISTIC, Family.POISSON) and reached[1]:
        moved[1] = means[1] * target[1] / reached[1]
    return np.asarray(moved)


def bins(found: drafts.ByPrediction, plan: Plan, floor: Floor) -> Iterator[replies.ResidualBins]:
    events, people, most = found.events, found.people, plan.model.max_groups
    rows = np.maximum(found.rows, floor.rows == 1)  # a person counts at their first row alone
    coarse = fine = np.zeros(0, dtype=np.int64)
    if len(rows):
        groups = max(1, min(plan.model.groups, most, int(people.sum()) // floor.rows))
        coarse = _large_enough(_percentiles(people, groups), rows, events, floor)
    is_rounded = floor.rows > 1 and len(rows) > 0
    sizes, means = _means(found, coarse)
    if is_rounded:
        means = _with_totals_of(
            means, _rounded_means(found, coarse, plan.model.family), sizes, plan.model.family
        )
    yield replies.ResidualBins(sizes, means)
    if not found.fine_bins:
        return
    # Fine bins are cut within the coarse ones, or their overlaps would isolate a few rows.
    parts = [fine]
    for start, end in itertools.pairwise([*coarse, len(rows)]):
        within = slice(start, end)
        each = np.arange(end - start)
        starts = each if len(rows) <= most else _percentiles(people[within], most // len(coarse))
        parts.append(start + _large_enough(starts, rows[within], events[within], floor))
    fine = np.concatenate(parts)
    sizes, means = _means(found, fine)
    if is_rounded:
        # A prediction that many share is rounded alike at every site, or its ties would be broken.
        is_one = np.diff(fine, append=len(rows)) == 1
        is_tied = is_one & (is_one.all() | (rows[fine] >= _LARGE * floor.rows))
        tied = np.round(means[0] / _TIED_STEP) * _TIED_STEP
        rounded = _rounded_means(found, fine, plan.model.family)[:2]
        means = np.where(is_tied, [tied, _risk(tied)], rounded)
    yield replies.OutcomeBins(sizes, means[:2], np.add.reduceat(found.event_people, fine))


def _shared_bars(by_stage: Ints, least: int) -> Ints:
    """Where a group's bars start at both stages, so that one less the other is not a few."""
    so_far = np.pad(
        np.vstack([by_stage, by_stage[0] - by_stage[1]]).cumsum(axis=1), ((0, 0), (1, 0))
    )
    starts = [0]
    for at in range(1, by_stage.shape[1]):
        sides = (so_far[:, at] - so_far[:, starts[-1]], so_far[:, -1] - so_far[:, at])
        if all(side[0] and not few(side, least) for side in sides):
            starts.append(at)
    return np.array(starts)


def score_bins(found: drafts.AllScoreBins, least: int, plan: Plan, cell: int = 0) -> ScoreBins:
    """The outer bars reach 0 and 1, so that no edge tells of an extreme score."""
    bars = []
    sizes = found.rows.sum(axis=2)
    tells_of_few = few(np.append(sizes, sizes[0] - sizes[1]), cell)
    for stage, arm in np.ndindex(2, 2):
        rows = found.rows[stage, arm]
        if rows.sum() < least or tells_of_few:
            continue
        if cell:
            starts = _shared_bars(found.rows[:, arm], least)
        else:
            starts = _large_enough(np.arange(len(rows)), rows, 0 * rows, Floor(least, 0))
        edges = np.append(starts, len(rows)) / len(rows)
        sums = [np.add.reduceat(x[stage, arm], starts) for x in (found.people, found.weight)]
        if least > 1 and stage and has_known_weights(plan):
            held = sums[0] > 0
            each = (*sums[::-1], np.add.reduceat(rows, starts))
            sums[1][held] = _rounded_weights(*(x[held] for x in each))
        bars.append(np.array(np.broadcast_arrays(stage, arm, edges[:-1], edges[1:], *sums)))
    stages, arms, low, high, people, weight = np.hstack([np.zeros((6, 0)), *bars])
    return ScoreBins(stages.astype(int), arms.astype(int), low, high, people.astype(int), weight)


def to_bits(values: Floats, bits: int) -> Floats:
    fraction, power = np.frexp(values)
    return np.asarray(np.ldexp(np.round(fraction * 2**bits), power - bits))


def profile_trend(found: Reply) -> Reply:
    """Digits that the test does not need would tell the days of more events apart."""
    return type(found)(*(to_bits(getattr(found, c.field), _TREND_BITS) for c in found.columns))


def _plain_time(totals: GroupTotals, sent: Floats) -> Floats:
    """Where the time without weights is a total that leaves anyway, that total as it is `sent`.

    The one rule knows of no other, so any other is always rounded as if it lay near one.
    """
    plain, people = totals.plain_time, totals.people
    is_unweighted = np.isclose(plain, totals.time, 1e-12, 0)
    is_as_before = np.isclose(plain, totals.time[0], 1e-12, 0) & (people == people[0])
    rounded = _rounded(plain, _LONGEST * plain, np.maximum(people, 1))
    return np.where(is_unweighted, sent, np.where(is_as_before, sent[0], rounded))


def with_rough_plain_time(totals: GroupTotals) -> GroupTotals:
    return replace(totals, plain_time=_plain_time(totals, totals.time))


def undated(totals: GroupTotals, rounds: bool) -> GroupTotals:
    """With each event at its group's mean time at risk, in the products for a rate's error.

    If it `rounds`, the time at risk is given to about the most that one person adds to it.
    """
    time, meat, people = totals.time, totals.meat.copy(), np.maximum(totals.people, 1)
    if rounds:
        time = _rounded(time, _LONGEST * time, people)
        meat[:, 2:, 2:] = _rounded(
            meat[:, 2:, 2:], _LONGEST**2 * np.abs(meat[:, 2:, 2:]), people[..., None]
        )
    mean_time = time / np.where(totals.weight > 0, totals.weight, 1)
    meat[:, :2, 2:] = meat[:, :2, :2] * mean_time[:, None, :] * np.eye(2)
    meat[:, 2:, :2] = meat[:, :2, 2:]
    return replace(totals, time=time, meat=meat, plain_time=_plain_time(totals, time))


def rough_days(totals: WindowTotals) -> WindowTotals:
    """To about the most that one case adds to them."""
    days = totals.days.astype(np.float64)
    days = _rounded(days, _LONGEST * days, np.maximum(totals.cases, [1]))
    return replace(totals, days=days.astype(np.int64))


def _correlations(products: Floats) -> Floats:
    spread = np.sqrt(np.maximum(np.diag(products), 0))
    scale = np.outer(spread, spread)
    return np.where(np.eye(len(scale)), 1, products / np.where(scale > 0, scale, np.inf))


def blurred(moments: replies.Moments, information: Floats | None) -> replies.Moments:
    """Without exact products of two columns, unless one follows from others.

    The center needs only their rough size. The information has that, and leaves in any case.
    """
    own, spread = _correlations(moments.scatter), np.sqrt(np.diag(moments.scatter))
    sizes, axes = np.linalg.eigh(own)
    depends = (np.abs(axes[:, sizes < 1e-11]) > 1e-6).any(axis=1)
    rough = np.eye(len(own))
    if information is not None:
        rough = 0.01 * rough + 0.99 * _correlations(information)
    told = np.where(depends[:, None] | depends, own * np.outer(depends, depends), rough)
    return replace(moments, scatter=told * np.outer(spread, spread))


def blurred_glm(records: Parcel) -> list[Reply]:
    """The first round of a logistic or Poisson model, with its own fit for its exact products."""
    own, start, moments = (
        records.get(replies.OwnFit),
        records[replies.StartingPoint],
        records[replies.Moments],
    )
    information = own.information if own else None
    if information is not None and len(information) > len(moments.variable):
        information = (
            information[1:, 1:]
            - np.outer(information[0, 1:], information[0, 1:]) / information[0, 0]
        )
    moments = blurred(moments, information)
    start = replies.StartingPoint(own.information, own.target) if own else abstaining(start)
    if not (sums := records.get(replies.OffsetSums)):
        return [moments, start]
    first, weight = sums.products[0], records[replies.RowCounts].weight or 1
    products = (
        np.outer(first, first) / (first[0] or 1)
        + np.pad(moments.scatter, (1, 0)) * first[0] / weight
    )
    return [moments, start, replace(sums, products=products)]


def abstaining(start: replies.StartingPoint) -> replies.StartingPoint:
    return replies.StartingPoint(0 * start.information, 0 * start.target)

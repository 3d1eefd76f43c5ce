"""How the gate merges groups until none is too small."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dra_core.arrays import Ints, Mask, run_starts
from dra_core.maths.cells import Cells
from dra_core.records import replies, study
from dra_site.release import drafts
from dra_site.release.counts import Tally


@dataclass(frozen=True)
class Floor:
    rows: int
    events: int  # unless there are none

    def holds(self, rows: int, events: int) -> bool:
        return rows >= self.rows and not 0 < events < self.events


def named_strata(tally: Tally, floor: Floor) -> Mask:
    """The strata that may be shown. The rest become one row, which must not be small either."""
    named: Mask = (tally.rows >= floor.rows) & (
        (tally.events == 0) | (tally.events >= floor.events)
    )
    while named.any() and not named.all():
        rows, events = int(tally.rows[~named].sum()), int(tally.events[~named].sum())
        if floor.holds(rows, events):
            break
        helpful = named & (tally.events > 0) if rows >= floor.rows else named
        candidates = np.flatnonzero(helpful if helpful.any() else named)
        by_size = np.lexsort((tally.events[candidates], tally.people[candidates]))
        named[candidates[by_size[0]]] = False
    return named


def strata(found: drafts.AllStrata, named: Mask, floor: Floor) -> replies.Strata:
    tally = found.tally
    rest = ~named & (tally.rows > 0)
    named = named & (tally.rows > 0)
    return replies.Strata(
        tuple(itertools.compress(found.labels, named)),
        tally.people[named],
        tally.event_people[named],
        tally.weight[named],
        found.sums[:, named] / tally.weight[named],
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


def baseline(found: drafts.FullBaseline, named: Mask, step: int) -> replies.Baseline:
    """Keep each time by which `step` further events have happened in its stratum."""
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
    return replies.Baseline.of(found.labels, cells, hazard=found.hazard[kept], thinned=step > 1)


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


def bins(
    found: drafts.ByPrediction, groups: int, most: int, floor: Floor
) -> Iterator[replies.ResidualBins]:
    rows, events, people = found.rows, found.events, found.people
    coarse = fine = np.zeros(0, dtype=np.int64)
    if len(rows):
        groups = max(1, min(groups, most, int(people.sum()) // floor.rows))
        coarse = _large_enough(_percentiles(people, groups), rows, events, floor)
    sizes = np.add.reduceat(people, coarse)
    yield replies.ResidualBins(sizes, np.add.reduceat(found.sums, coarse, axis=1) / sizes)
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
    sizes = np.add.reduceat(people, fine)
    means = np.add.reduceat(found.sums[:2], fine, axis=1) / sizes
    yield replies.OutcomeBins(sizes, means, np.add.reduceat(found.event_people, fine))


def score_bins(found: drafts.AllScoreBins, least: int) -> study.ScoreBins:
    """The outer bars reach 0 and 1, so that no edge tells of an extreme score."""
    bars = []
    for stage, arm in np.ndindex(2, 2):
        rows = found.rows[stage, arm]
        if rows.sum() < least:
            continue
        starts = _large_enough(np.arange(len(rows)), rows, 0 * rows, Floor(least, 0))
        edges = np.append(starts, len(rows)) / len(rows)
        sums = (np.add.reduceat(x[stage, arm], starts) for x in (found.people, found.weight))
        bars.append(np.array(np.broadcast_arrays(stage, arm, edges[:-1], edges[1:], *sums)))
    stages, arms, low, high, people, weight = np.hstack([np.zeros((6, 0)), *bars])
    return study.ScoreBins(
        stages.astype(int), arms.astype(int), low, high, people.astype(int), weight
    )

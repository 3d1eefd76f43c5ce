"""Format 1's parts: Kaplan-Meier curves over a fit's first three rounds, and covariate balance."""

import numpy as np

from dra_core.maths.arrays import Floats, Ints, positions, sum_by
from dra_core.maths.cells import RunningSums
from dra_core.records import replies, tasks
from dra_core.records.parcel import Parcel
from dra_core.records.replies import Balance
from dra_core.records.tasks import Propensity
from dra_site.analyses.cox.kernel import entry_times, own_events
from dra_site.analyses.model import has_fractions
from dra_site.analyses.risk_sets import RiskSets
from dra_site.release.drafts import Draft
from dra_site.rows.engine import total
from dra_site.rows.roles import CLUSTER, CURVE
from dra_site.rows.sample import Block, Encoding, Sample


def curves(sample: Sample, task: Parcel) -> list[Draft]:
    levels = sample.labels(CURVE)
    if task[tasks.Ask].describe:
        events = own_events(sample, CURVE)
        more = {"count": events.count, "weight": events.weight, "levels": levels}
        return [
            replies.CurveEvents.of(levels, events.cells, fractional=has_fractions(sample), **more)
        ]
    grid = task.get(tasks.CurveTimes)
    if grid is None:
        return []
    task.expect(step=len(grid.time))
    sets = RiskSets(grid.cells, late_entry=sample.plan.rows.entry is not None)
    group_of = np.append(positions(levels, grid.labels), -1)  # the last is for a missing km_var
    if rates := task.get(tasks.CurveRates):
        return [replies.CurveVariance(_variance(sample, sets, group_of, rates))]
    by_slot = total(sample.map(_weight_by_slot, sets, group_of))
    return [replies.CurveAtRisk(sets.totals(by_slot[None])[0][0])]


def _weight_by_slot(block: Block, sets: RiskSets, group_of: Ints) -> Floats:
    group, none = group_of[block.codes(CURVE)], np.zeros(len(block), dtype=bool)
    slots = sets.slots(*sets.span(group, entry_times(block), block.number("response")), none)
    return sum_by(slots.ravel(), np.tile(block.mass, len(slots)), sets.slot_count)


def _variance(sample: Sample, sets: RiskSets, group_of: Ints, rates: tasks.CurveRates) -> Floats:
    """The sum over people of their squared influence on log S: the infinitesimal jackknife.

    At step j a person's influence is a - c * C[j], where C sums hazard / survivors, and a and c
    change only where one of their rows begins or ends. So it is enough to follow the changes in
    the sums of a a, a c and c c.
    """
    running = sets.cells.running
    so_far = running.forward(rates.hazard * rates.per_survivor)
    parts = list(sample.map(_influence, sets, group_of, rates, so_far))
    spanning = np.hstack([changes for _, changes in parts])
    aa, ac, cc = running.forward(
        sum(part for part, _ in parts) + _changes_in_squares(spanning, sets)
    )
    return np.asarray(np.maximum(aa - 2 * so_far * ac + so_far**2 * cc, 0))


def _influence(
    block: Block, sets: RiskSets, group_of: Ints, rates: tasks.CurveRates, so_far: Floats
) -> tuple[Floats, Floats]:
    """Changes in the squares for ids within this chunk, and the raw changes of the others."""
    first, last = sets.span(
        group_of[block.codes(CURVE)], entry_times(block), block.number("response")
    )
    inside = first <= last
    first, last = first[inside], last[inside]
    if block.has(CLUSTER):
        spanning = block.codes(CLUSTER)[inside]
        person = np.where(spanning < 0, -1 - block.local_codes(CLUSTER)[inside], spanning)
        weight, repeats = block.mass[inside], np.ones(len(first))
    else:
        person = -1 - np.arange(len(first))
        weight, repeats = block.number("weight")[inside], block.number("freq")[inside]
    before = (so_far - rates.hazard * rates.per_survivor)[first]
    leaving = block.event[inside] * rates.per_survivor[last] - so_far[last]
    changes = np.hstack(
        [
            [person, first, weight * before, weight, repeats],
            [person, last, weight * leaving, -weight, repeats],
        ]
    )
    return _changes_in_squares(changes[:, changes[0] < 0], sets), changes[:, changes[0] >= 0]


def _changes_in_squares(changes: Floats, sets: RiskSets) -> Floats:
    """Each column of `changes` is a person, a step, the changes in a and c, and the repeats."""
    person, position, da, dc, repeats = changes[:, np.lexsort((changes[1], changes[0]))]
    step = position.astype(np.int64)
    curves = int(sets.cells.group.max(initial=0)) + 1
    running = RunningSums(person.astype(np.int64) * curves + sets.cells.group[step])
    a, c = running.forward(np.array([da, dc]))
    a0, c0 = a - da, c - dc
    squares = (a * a - a0 * a0, a * c - a0 * c0, c * c - c0 * c0)
    return np.array([sum_by(step, repeats * change, len(sets.cells)) for change in squares])


def _balance(block: Block, encoding: Encoding) -> tuple[Floats, ...]:
    Z, treated = block.matrix(encoding)[1:], block.number("treated")
    arms = np.array([1 - treated, treated]) * block.number("freq")
    base, weighted = arms * block.number("base_weight"), arms * block.number("weight")
    return (
        *(arms.sum(1), base.sum(1), base @ Z.T, base @ (Z * Z).T),
        *(weighted.sum(1), weighted @ block.number("weight"), weighted @ Z.T),
    )


def balance(sample: Sample, fitted: Propensity) -> Balance:
    people, *sums = total(sample.map(_balance, sample.encoding(fitted.terms)))
    return Balance(np.rint(people).astype(np.int64), *sums)

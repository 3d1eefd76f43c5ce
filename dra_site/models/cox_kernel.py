"""The Cox model's passes over rows. Each takes one chunk, and its result adds across chunks."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dra_core.arrays import Floats, Ints
from dra_core.maths.cells import Cells
from dra_core.maths.cox import transformed_time
from dra_site.data.design import Block, Design, Plan
from dra_site.data.roles import STRATUM
from dra_site.models.drafts import Concentration
from dra_site.models.model import gram
from dra_site.models.residuals import Residuals
from dra_site.models.risk_sets import RiskSets, grouped, over_slots


@dataclass(frozen=True)
class OwnEvents:
    """This site's event times within groups, with the rows, people and weight of each."""

    cells: Cells
    rows: Ints
    count: Ints
    weight: Floats


def _merged(group: Ints, time: Floats, measures: Floats) -> tuple[Cells, Floats]:
    cells, cell = Cells.distinct(group, time)
    return cells, grouped(cell, measures)[1]


def _events(block: Block, role: str) -> tuple[Cells, Floats]:
    group = block.codes(role)
    rows = block.event & (group >= 0)
    measures = np.array([np.ones(rows.sum()), block.number("freq")[rows], block.mass[rows]])
    return _merged(group[rows], block.number("response")[rows], measures)


def own_events(design: Design, role: str) -> OwnEvents:
    parts = list(design.map(_events, role))
    cells, (rows, count, weight) = _merged(
        np.concatenate([cells.group for cells, _ in parts]),
        np.concatenate([cells.time for cells, _ in parts]),
        np.hstack([measures for _, measures in parts]),
    )
    return OwnEvents(cells, np.rint(rows).astype(np.int64), np.rint(count).astype(np.int64), weight)


def entry_times(block: Block) -> Floats | None:
    return block.number("entry") if block.has("entry") else None


def place(block: Block, sets: RiskSets, group_of: Ints) -> pa.RecordBatch:
    """Give each row its slots, once. `group_of` maps this site's strata to the cells' groups."""
    group = group_of[block.codes(STRATUM)]
    slots = sets.slots(group, entry_times(block), block.number("response"), block.event)
    narrow = np.int32 if sets.slot_count < 2**31 else np.int64
    return pa.record_batch({str(at): row.astype(narrow) for at, row in enumerate(slots)})


def _slots(placed: pa.RecordBatch) -> Ints:
    return np.array([column.to_numpy() for column in placed.columns], dtype=np.int64)


def slot_sums(
    block: Block, placed: pa.RecordBatch, plan: Plan, beta: Floats
) -> tuple[list[tuple[Ints, Floats]], Concentration]:
    """Step 1: r and r z, summed by slot."""
    Z = block.matrix(plan)
    predictor = beta @ Z[1:]
    Z *= block.mass * np.exp(predictor)
    slots = _slots(placed)
    # In time order only the slot for no range recurs, and its sum is never used.
    return [grouped(row, Z, together=len(slots) == 1) for row in slots], Concentration.of(predictor)


def products(
    block: Block, placed: pa.RecordBatch, plan: Plan, beta: Floats, hazard: Floats
) -> Floats:
    """Step 3: A, the sum of r times the row's cumulative hazard times z z'."""
    Z = block.matrix(plan)[1:]
    expected = np.exp(beta @ Z) * over_slots(hazard, _slots(placed))
    return gram(Z, block.mass * np.maximum(expected, 0))


def trend_sums(
    block: Block,
    placed: pa.RecordBatch,
    plan: Plan,
    beta: Floats,
    hazards: Floats,
    transform: str,
    origin: float,
) -> tuple[Floats, Floats, Floats]:
    """The score for z g(t), and A with each increment times g(t) and times its square."""
    Z = block.matrix(plan)[1:]
    once, twice = block.mass * np.exp(beta @ Z) * over_slots(hazards, _slots(placed))
    at_event = np.where(
        block.event, transformed_time(block.number("response"), transform) - origin, 0
    )
    return Z @ (block.mass * at_event - once), (Z * once) @ Z.T, (Z * twice) @ Z.T


def score_residuals(
    block: Block,
    placed: pa.RecordBatch,
    plan: Plan,
    beta: Floats,
    tables: Floats,
    event_means: Floats,
) -> Floats:
    """`tables` holds, by slot, the hazard and then the hazard times the risk sets' means."""
    Z, slots = block.matrix(plan)[1:], _slots(placed)
    exposure = over_slots(tables, slots)
    scores = np.exp(beta @ Z) * (exposure[1:] - Z * exposure[0])
    scores[:, block.event] += Z[:, block.event] - event_means[:, slots[0, block.event]]
    return np.asarray(scores)


def residuals(
    block: Block,
    placed: pa.RecordBatch,
    plan: Plan,
    beta: Floats,
    hazard: Floats,
    cumulative: Floats,
    sets: RiskSets,
    group_of: Ints,
) -> Residuals:
    predictor = beta @ block.matrix(plan)[1:]
    risk = np.exp(predictor)
    expected = risk * over_slots(hazard, _slots(placed))
    martingale = block.event - expected
    shortfall = -martingale - np.log(np.where(block.event, expected, 1))
    first, last = sets.span(group_of[block.codes(STRATUM)], None, block.number("response"))
    so_far = np.append(cumulative, 0)[np.where(first <= last, last, -1)]
    columns = {
        "XBeta": predictor + beta @ [centre for _, _, centre in plan.columns],
        "Survival": np.exp(-risk * so_far),
        "ResMart": martingale,
        "ResDev": np.sign(martingale) * np.sqrt(2 * np.maximum(shortfall, 0)),
    }
    return Residuals(predictor, columns, ("XBeta", "ResMart", "ResDev"))


def stratum_sums(block: Block, plan: Plan) -> tuple[Ints, Floats]:
    return grouped(block.codes(STRATUM), block.matrix(plan)[1:] * block.mass, together=True)

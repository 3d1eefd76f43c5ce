"""The Cox model's passes over rows. Each takes one chunk, and its result adds across chunks."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dra_core.maths.arrays import Floats, Ints, Mask, column_sums, grouped
from dra_core.maths.cells import Cells
from dra_core.maths.cox import transformed_time
from dra_site.analyses.model import gram
from dra_site.analyses.residuals import Residuals
from dra_site.analyses.risk_sets import RiskSets, over_slots
from dra_site.cohort.roles import STRATUM
from dra_site.cohort.sample import Block, Encoding, Sample
from dra_site.release.counts import Concentration


@dataclass(frozen=True)
class OwnEvents:
    """This site's event times within groups, with the rows, people and weight of each."""

    cells: Cells
    rows: Ints
    count: Ints
    weight: Floats


def _merged(group: Ints, time: Floats, measures: Floats) -> tuple[Cells, Floats]:
    cells, cell = Cells.distinct(group, time)
    return cells, column_sums(cell, measures, len(cells))


def _events(block: Block, role: str) -> tuple[Cells, Floats]:
    group, rows = block.codes(role), block.event_rows
    rows = rows[group[rows] >= 0]
    measures = np.array([np.ones(len(rows)), block.number("freq")[rows], block.mass[rows]])
    return _merged(group[rows], block.number("response")[rows], measures)


def own_events(sample: Sample, role: str) -> OwnEvents:
    parts = list(sample.map(_events, role))
    cells, (rows, count, weight) = _merged(
        np.concatenate([cells.group for cells, _ in parts]),
        np.concatenate([cells.time for cells, _ in parts]),
        np.hstack([measures for _, measures in parts]),
    )
    return OwnEvents(cells, np.rint(rows).astype(np.int64), np.rint(count).astype(np.int64), weight)


def entry_times(block: Block) -> Floats | None:
    return block.number("entry") if block.has("entry") else None


def _groups(block: Block, group_of: Ints) -> Ints:
    """Each row's, or one that stands for all."""
    return group_of if len(group_of) == 1 else group_of.take(block.codes(STRATUM))


def near_misses(block: Block, cells: Cells, group_of: Ints) -> Ints:
    """Of entry and exit times alike, since either decides who is at risk."""
    group = _groups(block, group_of)
    found = cells.near_misses(group, block.number("response"))
    entry = entry_times(block)
    return found if entry is None else found + cells.near_misses(group, entry)


def place(block: Block, sets: RiskSets, group_of: Ints) -> pa.RecordBatch:
    """Give each row, once, the last cell up to its time and then its slots.

    `group_of` maps this site's strata to the cells' groups. Where slots outnumber the rows they are
    dictionary encoded, so that summing by them takes no more room than the chunk.
    """
    group = _groups(block, group_of)
    first, last = sets.span(group, entry_times(block), block.number("response"))
    reached = np.where(last >= sets.cells.before(group), last, -1)
    slots = [_coded(row, sets.slot_count) for row in sets.of_rows(block, group, first, last)]
    return pa.record_batch([reached.astype(np.int32), *slots], ["cell", *["slot"] * len(slots)])


def _coded(slots: Ints, count: int) -> pa.Array:
    return pa.array(slots).dictionary_encode() if count > len(slots) else pa.array(slots)


def row_slots(placed: pa.RecordBatch) -> Ints:
    slots = [column.to_numpy(zero_copy_only=False) for column in placed.columns[1:]]
    return slots[0][None] if len(slots) == 1 else np.array(slots)


def _sums_by(slots: pa.Array, values: Floats, count: int) -> tuple[Ints | slice, Floats]:
    if not pa.types.is_dictionary(slots.type):
        return slice(None), column_sums(slots.to_numpy(), values, count)
    distinct, codes = slots.dictionary.to_numpy(), slots.indices.to_numpy().astype(np.int64)
    return distinct, column_sums(codes, values, len(distinct))


def slot_sums(
    block: Block, placed: pa.RecordBatch, encoding: Encoding, beta: Floats, slot_count: int
) -> tuple[list[tuple[Ints | slice, Floats]], Concentration]:
    """Step 1: r and r z, summed by slot."""
    Z = block.matrix(encoding)
    predictor = beta @ Z[1:]
    Z *= block.mass * np.exp(predictor)
    sums = [_sums_by(slots, Z, slot_count) for slots in placed.columns[1:]]
    return sums, Concentration.of(predictor)


def products(
    block: Block, placed: pa.RecordBatch, encoding: Encoding, beta: Floats, hazard: Floats
) -> tuple[Floats, Concentration]:
    """Step 3: A, the sum of r times the row's cumulative hazard times z z'."""
    Z = block.matrix(encoding)[1:]
    expected = np.maximum(np.exp(beta @ Z) * over_slots(hazard, row_slots(placed)), 0)
    return gram(Z, block.mass * expected), Concentration.of_shares(expected)


def trend_sums(
    block: Block,
    placed: pa.RecordBatch,
    encoding: Encoding,
    beta: Floats,
    hazards: Floats,
    transform: str,
    origin: float,
) -> tuple[Floats, Floats, Floats]:
    """The events' total of z g(t), and A with each increment times g(t) and times its square."""
    Z = block.matrix(encoding)[1:]
    once, twice = block.mass * np.exp(beta @ Z) * over_slots(hazards, row_slots(placed))
    at_event = np.where(
        block.event, transformed_time(block.number("response"), transform) - origin, 0
    )
    return Z @ (block.mass * at_event), (Z * once) @ Z.T, (Z * twice) @ Z.T


def _score_residuals(
    block: Block,
    placed: pa.RecordBatch,
    encoding: Encoding,
    beta: Floats,
    tables: Floats,
    event_means: Floats,
    factor: Floats,
) -> Floats:
    """`tables` holds, by slot, the hazard and then the hazard times the risk sets' means."""
    at = block.event_rows
    Z, slots = block.matrix(encoding)[1:], row_slots(placed)
    exposure = over_slots(tables, slots)
    scores = np.exp(beta @ Z) * (exposure[1:] - Z * exposure[0])
    scores[:, at] += (Z[:, at] - event_means[:, slots[0, at]]) * factor[slots[0, at]]
    return np.asarray(scores)


def score_residuals(
    block: Block,
    placed: pa.RecordBatch,
    encoding: Encoding,
    beta: Floats,
    tables: Floats,
    event_means: Floats,
    factors: Floats,
) -> Floats:
    """Those of the terms, for each row of `factors`, by which each cell is multiplied."""
    each = zip(tables, factors, strict=True)
    return np.vstack(
        [_score_residuals(block, placed, encoding, beta, t, event_means, f) for t, f in each]
    )


def residuals(
    block: Block,
    placed: pa.RecordBatch,
    encoding: Encoding,
    beta: Floats,
    hazard: Floats,
    cumulative: Floats,
) -> Residuals:
    predictor = beta @ block.matrix(encoding)[1:]
    so_far = np.append(cumulative, 0).take(placed["cell"].to_numpy().astype(np.int64))
    own_hazard = over_slots(hazard, row_slots(placed))
    return residuals_from(predictor, beta @ encoding.centre, block.event, own_hazard, so_far)


def residuals_from(
    predictor: Floats, centre: Floats, event: Mask, hazard: Floats, so_far: Floats
) -> Residuals:
    """`hazard` is over each row's time at risk, and `so_far` from the start up to its time."""
    risk, at = np.exp(predictor), np.flatnonzero(event)
    expected = risk * hazard
    martingale = event - expected
    shortfall = -martingale
    shortfall[at] -= np.log(expected[at])
    columns = {
        "XBeta": predictor + centre,
        "Survival": np.exp(-risk * so_far),
        "ResMart": martingale,
        "ResDev": np.sign(martingale) * np.sqrt(2 * np.maximum(shortfall, 0)),
    }
    return Residuals(predictor, columns, ("XBeta", "ResMart", "ResDev"))


def stratum_sums(block: Block, encoding: Encoding) -> tuple[Ints, Floats]:
    Z = block.matrix(encoding)[1:]
    Z *= block.mass
    return grouped(block.codes(STRATUM), Z)

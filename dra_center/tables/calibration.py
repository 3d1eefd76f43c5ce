"""ROC, concordance and Hosmer-Lemeshow, from the sites' bins. Exact if each bin is one row."""

import numpy as np
import pyarrow as pa

from dra_center.pool import Pool
from dra_center.tables import frames
from dra_core.maths.arrays import Floats
from dra_core.records.replies import OutcomeBins


def calibration_tables(last: Pool, groups: int) -> dict[str, pa.Table]:
    parts = last.each(OutcomeBins, measure=2).values()
    people = np.concatenate([part.people for part in parts])
    predictor, predicted = np.hstack([part.means for part in parts])
    order = np.argsort(predictor, kind="stable")
    # The same covariates at two sites give the same prediction, but for rounding.
    starts = np.flatnonzero(np.diff(predictor[order], prepend=-np.inf) > 1e-10)
    measures = np.array(
        [people, np.concatenate([part.events for part in parts]), people * predicted]
    )
    total, events, expected = np.add.reduceat(measures[:, order], starts, axis=1)
    found = _discrimination(total, events, expected) | _hosmer_lemeshow(
        total, events, expected, groups
    )
    note = f"binned: {len(people):,} bins of {people.min():,} to {people.max():,} rows"
    return {
        name: table.append_column("Note", pa.repeat(note, len(table)))
        for name, table in found.items()
    }


def _discrimination(total: Floats, events: Floats, expected: Floats) -> dict[str, pa.Table]:
    others = total - events
    pairs = events.sum() * others.sum()
    tied = events @ others
    concordant = events @ (np.cumsum(others) - others)
    discordant = pairs - tied - concordant
    lead, n = concordant - discordant, total.sum()
    statistics = {
        "Percent Concordant": 100 * concordant / pairs,
        "Percent Discordant": 100 * discordant / pairs,
        "Percent Tied": 100 * tied / pairs,
        "Pairs": pairs,
        "Somers' D": lead / pairs,
        "Gamma": lead / (concordant + discordant),
        "Tau-a": lead / (n * (n - 1) / 2),
        "c": (concordant + tied / 2) / pairs,
    }
    hits, false_alarms = np.cumsum(events[::-1]), np.cumsum(others[::-1])
    counts = {
        "_POS_": hits,
        "_NEG_": others.sum() - false_alarms,
        "_FALPOS_": false_alarms,
        "_FALNEG_": events.sum() - hits,
    }
    return {
        "association": frames.pairs(("Statistic", "Value"), statistics.items()),
        "roc": frames.table(
            ("_PROB_", (expected / total)[::-1]),
            *((name, count.astype(np.int64)) for name, count in counts.items()),
            ("_SENSIT_", hits / events.sum()),
            ("_1MSPEC_", false_alarms / others.sum()),
        ),
    }


def _group_starts(total: Floats, groups: int) -> list[int]:
    """As PROC LOGISTIC forms them: a block joins a group unless half of it would overfill it."""
    target = int(total.sum() / groups + 0.5)
    starts, filled = [0], 0.0
    for at, size in enumerate(total.tolist()):
        if at and not (filled < target and filled + size // 2 <= target):
            starts.append(at)
            filled = 0
        filled += size
    if len(starts) > 1 and filled <= total.sum() // (2 * groups):
        starts.pop()
    return starts[:groups]


def _hosmer_lemeshow(
    total: Floats, events: Floats, expected: Floats, groups: int
) -> dict[str, pa.Table]:
    total, events, expected = np.add.reduceat(
        [total, events, expected], _group_starts(total, groups), axis=1
    )
    statistic = np.sum((events - expected) ** 2 / (expected * (1 - expected / total)))
    df = max(len(total) - 2, 0)
    return {
        "hl_partition": frames.table(
            ("Group", np.arange(1, len(total) + 1)),
            ("Total", total.astype(np.int64)),
            ("EventsObserved", events.astype(np.int64)),
            ("EventsExpected", expected),
            ("NoneventsObserved", (total - events).astype(np.int64)),
            ("NoneventsExpected", total - expected),
        ),
        "hl_chisq": frames.table(
            ("ChiSq", np.array([statistic])),
            ("DF", [df]),
            ("ProbChiSq", frames.chi_square_tail([statistic], df)),
        ),
    }

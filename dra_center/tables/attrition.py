"""From the rows that the sites read to the rows that a run used, one criterion at a time."""

import numpy as np
import pyarrow as pa

from dra_center.tables import frames
from dra_core.records.replies import RowCounts
from dra_core.spec import RunSpec
from dra_core.spec.exclusions import TRIMMED, UNMATCHED, exclusion_reasons, failing


def has_attrition(spec: RunSpec) -> bool:
    return bool(spec.exposure or spec.formulas or spec.interactions)


def attrition(spec: RunSpec, total: RowCounts) -> pa.Table:
    """What the request asks for has a row even if it excludes no one."""
    labels = {failing(label): label for label, _ in spec.conditions}
    asked = {*labels, TRIMMED, UNMATCHED}
    counts = dict.fromkeys(exclusion_reasons(spec), 0) | total.reasons
    steps = {reason: rows for reason, rows in counts.items() if rows or reason in asked}
    excluded = np.array([0, *steps.values()], dtype=np.int64)
    return frames.table(
        ("Step", np.arange(1, len(excluded) + 1)),
        ("Criterion", ["Rows read", *(labels.get(reason, reason) for reason in steps)]),
        ("N", total.read - np.cumsum(excluded)),
        ("Excluded", excluded),
    )

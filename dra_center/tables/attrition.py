"""From the people whom the sites read to those whom a run used, one criterion at a time."""

import numpy as np
import pyarrow as pa

from dra_center.findings.cohort import Enrolment
from dra_center.findings.people import all_heads
from dra_center.tables import frames
from dra_core.plan import Plan
from dra_core.plan.exclusions import TRIMMED, UNMATCHED, exclusion_reasons, failing


def has_attrition(plan: Plan) -> bool:
    return bool(plan.exposure or plan.blind or plan.formulas or plan.model.interactions)


def attrition(rows: Enrolment) -> pa.Table:
    """What the request asks for has a row even if it excludes no one."""
    plan, total = rows.plan, all_heads(rows)
    read = "Rows read" if total.read == rows.total.read else "People read"
    labels = {failing(label): label for label, _ in plan.rows.conditions}
    asked = {*labels, TRIMMED, UNMATCHED}
    counts = dict(zip(exclusion_reasons(plan), total.excluded.tolist(), strict=True))
    steps = {reason: lost for reason, lost in counts.items() if lost or reason in asked}
    excluded = np.array([0, *steps.values()], dtype=np.int64)
    return frames.table(
        ("Step", np.arange(1, len(excluded) + 1)),
        ("Criterion", [read, *(labels.get(reason, reason) for reason in steps)]),
        ("N", total.read - np.cumsum(excluded)),
        ("Excluded", excluded),
    )

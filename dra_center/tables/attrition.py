"""From the people whom the sites read to those whom a run used, one criterion at a time."""

import numpy as np
import pyarrow as pa

from dra_center.findings.cohort import Enrolment
from dra_center.findings.held import uncounted_note
from dra_center.findings.people import all_heads
from dra_center.findings.steps import known_steps
from dra_center.tables import frames
from dra_core.plan import Plan
from dra_core.plan.cohort import TRIMMED, UNMATCHED, exclusion_reasons, failing


def has_attrition(plan: Plan) -> bool:
    return bool(plan.exposure or plan.blind or plan.formulas or plan.model.interactions)


def attrition(rows: Enrolment) -> pa.Table:
    """What the request asks for has a row even if it excludes no one."""
    plan, total = rows.plan, all_heads(rows)
    read = "Rows read" if total.read == rows.total.read else "People read"
    labels = {failing(label): label for label, _ in plan.rows.conditions}
    asked = {*labels, TRIMMED, UNMATCHED}
    if cohort := plan.rows.cohort:
        read, asked = cohort.everyone, asked | set(cohort.reasons)
    counts = dict(zip(exclusion_reasons(plan), total.excluded.tolist(), strict=True))
    steps = [
        step._replace(reasons=tuple(labels.get(reason, reason) for reason in step.reasons))
        for step in known_steps(plan, counts, rows.hidden)
        if step.lost != 0 or asked.intersection(step.reasons)
    ]
    # From the last, since the first may be blank.
    left: list[int | None] = [total.read - sum(counts.values())]
    for step in reversed(steps):
        left.insert(0, None if step.lost is None else (left[0] or 0) + step.lost)
    return frames.table(
        ("Step", np.arange(1, len(left) + 1)),
        ("Criterion", [read, *(step.name for step in steps)]),
        ("N", pa.array(left, pa.int64())),
        ("Excluded", pa.array([0, *(step.lost for step in steps)], pa.int64())),
        ("Note", [uncounted_note(rows.first)] * len(left)),
    )

"""What a run keeps of each row that has passed its steps: its numbers, event and labels."""

import json
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.maths.arrays import Mask
from dra_core.reading.values import LABELS
from dra_core.values.labels import SEPARATOR
from dra_site.cohort.roles import (
    ALIKE,
    CLUSTER,
    CURVE,
    PAST_MAX_TIME,
    STATUS,
    STRATUM,
    Roles,
)
from dra_site.cohort.steps import Candidates
from dra_site.rows.columns import compacted
from dra_site.rows.table import Form

_OF_THE_OUTCOME = ("response", "offset")


def screen(columns: pa.RecordBatch, scores: pa.RecordBatch | None, roles: Roles) -> pa.RecordBatch:
    """The used rows, in the table's order."""
    rows, labels = Candidates(columns, scores, roles), _labels(columns, scores, roles)
    numbers, event, is_late = rows.numbers, rows.event, rows.is_late
    if roles.plan.blind:
        numbers = {role: each for role, each in numbers.items() if role not in _OF_THE_OUTCOME}
    row = np.flatnonzero(rows.used)
    if len(row) < columns.num_rows:
        event, is_late = event.take(row), is_late.take(row)
        numbers = {role: column.take(row) for role, column in numbers.items()}
        labels = {role: column.take(row) for role, column in labels.items()}
    arrays: dict[str, pa.Array] = {"row": row, "event": event.view(np.uint8)}
    arrays |= numbers | {role: compacted(column) for role, column in labels.items()}
    if roles.plan.rows.max_time and roles.response.status:  # what came later counts for nothing
        arrays[STATUS] = _censored(arrays[STATUS], is_late)
    return pa.record_batch(arrays, metadata={"left_out": json.dumps(rows.left_out)})


def _censored(status: pa.Array, is_late: Mask) -> pa.Array:
    """The file's own codes all stay listed, since they are checked against the request's."""
    codes = np.where(is_late, len(status.dictionary), status.indices).astype(np.int32)
    labels = pa.concat_arrays([status.dictionary, pa.array([PAST_MAX_TIME])])
    return pa.DictionaryArray.from_arrays(codes, labels)


def _labels(
    columns: pa.RecordBatch, scores: pa.RecordBatch | None, roles: Roles
) -> dict[str, pa.Array]:
    plan = roles.plan
    named = {
        STATUS: (Form.LABEL, roles.response.status),
        CLUSTER: (Form.ID, plan.rows.id_var),
        CURVE: (Form.LABEL, plan.study.km_var),
        **{form.of(name): (form, name) for form, name in roles.covariates if form is Form.LABEL},
    }
    labels = {role: columns[form.of(name)] for role, (form, name) in named.items() if name}
    by_name = {name: columns[Form.LABEL.of(name)] for name in plan.column_strata}
    strata = list(by_name.values())
    if scores is not None and "set" in scores.schema.names:
        number = scores["set"].to_numpy()  # each is its own code
        sets = pa.DictionaryArray.from_arrays(number, np.arange(number.max(initial=0) + 1))
        strata = [
            by_name[name] if name in by_name else compacted(sets).cast(LABELS)
            for name in plan.model.local_strata
        ]
        if plan.design.match and plan.sandwich:
            labels[CLUSTER] = sets
    if strata:
        labels[STRATUM] = _combined(strata)
    if plan.design.exact:
        labels[ALIKE] = _combined([columns[Form.LABEL.of(name)] for name in plan.design.exact])
    return labels


def _combined(columns: Sequence[pa.Array]) -> pa.Array:
    if len(columns) == 1:
        return columns[0]
    parts = [column.dictionary_decode() for column in columns]
    return pc.binary_join_element_wise(*parts, SEPARATOR).dictionary_encode()

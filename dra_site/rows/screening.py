"""Which rows of a chunk a run uses, by PHREG's rules, and what it needs to know of each."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.arrays import Floats, Mask
from dra_core.labels import SEPARATOR
from dra_core.maths.cells import round_up
from dra_core.reading.values import LABELS
from dra_site.rows.roles import CLUSTER, CURVE, STATUS, STRATUM, Roles
from dra_site.rows.table import Form


def values(column: pa.Array) -> Floats:
    return np.asarray(column.to_numpy(zero_copy_only=False))


def missing(column: pa.Array) -> Mask:
    if pa.types.is_floating(column.type):
        return np.isnan(values(column))
    return np.asarray(column.is_null().to_numpy(zero_copy_only=False))


def screen(columns: pa.RecordBatch, scores: pa.RecordBatch | None, roles: Roles) -> pa.RecordBatch:
    """The used rows, in the table's order."""
    numbers, used, left_out = _usable(columns, scores, roles)
    labels, response = _labels(columns, roles), roles.response
    event = np.zeros(columns.num_rows, dtype=bool)
    if response.status:
        status = labels[STATUS]
        is_event = pc.is_in(status.dictionary, pa.array(response.listed, pa.string()))
        is_event = is_event if response.listed_are_events else pc.invert(is_event)
        event = np.asarray(is_event.take(status.indices).fill_null(False))
    row = np.flatnonzero(used)
    arrays = {"row": row, "event": event[row].view(np.uint8)}
    arrays |= {role: column[row] for role, column in numbers.items()}
    arrays |= {role: _compacted(column.take(row)) for role, column in labels.items()}
    return pa.record_batch(arrays, metadata={"left_out": json.dumps(left_out)})


def _usable(
    columns: pa.RecordBatch, scores: pa.RecordBatch | None, roles: Roles
) -> tuple[dict[str, Floats], Mask, dict[str, int]]:
    """Each role's numbers, the rows to use, and how many were left out for each first reason."""
    spec, response = roles.spec, roles.response
    named = {
        "response": response.number,
        "entry": spec.entry,
        "weight": spec.weight,
        "freq": spec.freq,
    }
    numbers = {
        role: values(columns[Form.NUMBER.of(name)]).astype(np.float64)
        for role, name in named.items()
        if name
    }
    used = np.ones(columns.num_rows, dtype=bool)
    left_out: dict[str, int] = {}

    def leave_out(reason: str, rows: Mask) -> None:
        left_out[reason] = left_out.get(reason, 0) + int(np.count_nonzero(rows & used))
        used[rows] = False

    for form, name in roles.required:
        leave_out(f"missing {name}", missing(columns[form.of(name)]))
    if response.is_time:
        leave_out("negative time", numbers["response"] < 0)
    if spec.weight:
        leave_out("weight not positive", numbers["weight"] <= 0)
    if spec.freq:
        numbers["freq"] = np.trunc(numbers["freq"])
        leave_out("frequency below 1", numbers["freq"] < 1)
    if spec.entry:
        leave_out("entry not before time", numbers["entry"] >= numbers["response"])
    if spec.time_unit:
        for role in ("response", "entry"):
            if name := named[role]:
                numbers[role] = round_up(values(columns[Form.NUMBER.of(name)]), spec.time_unit)
    if spec.time_unit and spec.entry:
        leave_out("entry and time in one time_unit", numbers["entry"] >= numbers["response"])
    if scores is not None:
        leave_out("no propensity score", missing(scores["weight"]))
        leave_out("weight not positive", values(scores["weight"]) <= 0)
        numbers["base_weight"] = numbers.get("weight", np.ones(columns.num_rows))
        numbers["weight"] = numbers["base_weight"] * values(scores["weight"])
        numbers["treated"] = values(scores["treated"])
    return numbers, used, left_out


def _labels(columns: pa.RecordBatch, roles: Roles) -> dict[str, pa.Array]:
    spec = roles.spec
    named = {
        STATUS: (Form.LABEL, roles.response.status),
        CLUSTER: (Form.ID, spec.id_var),
        CURVE: (Form.LABEL, spec.km_var),
        **{form.of(name): (form, name) for form, name in roles.covariates if form is Form.LABEL},
    }
    labels = {role: columns[form.of(name)] for role, (form, name) in named.items() if name}
    strata = [columns[Form.LABEL.of(name)] for name in spec.local_strata]
    if len(strata) > 1:
        parts = [part.dictionary_decode() for part in strata]
        labels[STRATUM] = pc.binary_join_element_wise(*parts, SEPARATOR).dictionary_encode()
    elif strata:
        labels[STRATUM] = strata[0]
    return labels


def _compacted(column: pa.Array) -> pa.Array:
    """Drop the labels that no used row has."""
    coded = column.indices.dictionary_encode()
    return pa.DictionaryArray.from_arrays(
        coded.indices, column.dictionary.take(coded.dictionary)
    ).cast(LABELS)

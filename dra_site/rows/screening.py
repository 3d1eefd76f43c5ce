"""Which rows of a chunk a run uses, by PHREG's rules, and what it needs to know of each."""

import json
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.maths.arrays import Floats, Ints, Mask
from dra_core.maths.cells import round_up
from dra_core.plan import exclusions as why
from dra_core.plan.codes import CODED_STATUS
from dra_core.reading.flags import is_packed, ones, unpacked
from dra_core.reading.values import LABELS
from dra_core.values.labels import SEPARATOR
from dra_site.rows.roles import (
    ALIKE,
    CLUSTER,
    CURVE,
    PAST_MAX_TIME,
    PRIOR_OUTCOME,
    STATUS,
    STRATUM,
    UNPLACED,
    Roles,
    condition_key,
)
from dra_site.rows.table import Form

# Why a design on the score leaves a row out. A row's code is its reason's place here, from 1.
DESIGN_REASONS = (why.TRIMMED, why.UNMATCHED, why.ONE_GROUP)
_OF_THE_OUTCOME = ("response", "is_late", "offset")
_FIRST_ROWS = 2000  # they mostly hold every label, which spares a look at the rest


def values(column: pa.Array) -> Floats:
    """Whole numbers keep a narrow type, unless some are missing."""
    if is_packed(column) and not column.null_count:
        return np.asarray(ones(column).view(np.int8))
    return np.asarray(unpacked(column).to_numpy(zero_copy_only=False))


def missing(column: pa.Array) -> Mask:
    if pa.types.is_floating(column.type):
        return np.isnan(values(column))
    if not column.null_count:
        return np.zeros(len(column), dtype=bool)
    return np.asarray(column.is_null().to_numpy(zero_copy_only=False))


def codes_of(column: pa.Array) -> Ints:
    """Into a column's own labels; -1 where missing."""
    return _narrow_codes(column).astype(np.int64, copy=False)


def _narrow_codes(column: pa.Array) -> Ints:
    indices = column.indices.fill_null(-1) if column.null_count else column.indices
    return np.asarray(indices.to_numpy())


def _is_in(column: pa.Array, labels: Sequence[str]) -> Mask:
    listed = np.asarray(pc.is_in(column.dictionary, pa.array(labels, pa.string())))
    codes = _narrow_codes(column)
    # With so few to look for, this kind compares with each in turn, which is quickest.
    return np.isin(codes, np.flatnonzero(listed).astype(codes.dtype), kind="sort")


def screen(columns: pa.RecordBatch, scores: pa.RecordBatch | None, roles: Roles) -> pa.RecordBatch:
    """The used rows, in the table's order."""
    numbers, used, left_out = _usable(columns, scores, roles)
    labels, response = _labels(columns, scores, roles), roles.response
    if roles.plan.blind:
        numbers = {role: each for role, each in numbers.items() if role not in _OF_THE_OUTCOME}
    event = np.zeros(columns.num_rows, dtype=bool)
    if response.status:
        event = _is_in(labels[STATUS], response.listed) == response.listed_are_events
    if response.is_count:
        event = numbers["response"] > 0
    is_late = numbers.pop("is_late") > 0 if "is_late" in numbers else np.zeros_like(event)
    event = event & ~is_late
    if period := roles.plan.rows.period:  # the others leave as they did, and add no term to the fit
        start, end = period
        event &= ((start or -1) < numbers["response"]) & (numbers["response"] <= end)  # day 0 too
    row = np.arange(len(used)) if used.all() else np.flatnonzero(used)
    if len(row) < len(used):
        event, is_late = event.take(row), is_late.take(row)
        numbers = {role: column.take(row) for role, column in numbers.items()}
        labels = {role: column.take(row) for role, column in labels.items()}
    arrays: dict[str, pa.Array] = {"row": row, "event": event.view(np.uint8)}
    arrays |= numbers | {role: _compacted(column) for role, column in labels.items()}
    if roles.plan.rows.max_time and response.status:  # what befell a row later counts for nothing
        arrays[STATUS] = _censored(arrays[STATUS], is_late)
    return pa.record_batch(arrays, metadata={"left_out": json.dumps(left_out)})


def _censored(status: pa.Array, is_late: Mask) -> pa.Array:
    """The file's own codes all stay listed, since they are checked against the request's."""
    codes = np.where(is_late, len(status.dictionary), status.indices).astype(np.int32)
    labels = pa.concat_arrays([status.dictionary, pa.array([PAST_MAX_TIME])])
    return pa.DictionaryArray.from_arrays(codes, labels)


def _criteria(columns: pa.RecordBatch, roles: Roles) -> Iterator[tuple[str, Mask]]:
    """What the request itself chooses rows by."""
    plan = roles.plan
    if plan.rows.subgroup:
        group = columns[Form.LABEL.of(plan.rows.subgroup.variable)]
        yield why.OUTSIDE_SUBGROUP, _is_in(group, [plan.rows.subgroup.level])
    for place, (label, _) in enumerate(plan.rows.conditions):
        yield why.failing(label), columns[condition_key(place)].to_numpy(zero_copy_only=False)


def chosen_and_usable(columns: pa.RecordBatch, roles: Roles) -> Mask:
    """The rows that meet the request's criteria, and those of them that are complete."""
    chosen = np.ones(columns.num_rows, dtype=bool)
    for _, meets in _criteria(columns, roles):
        chosen &= meets
    return np.array([chosen, _usable(columns, None, roles)[1]])


def steps_passed(columns: pa.RecordBatch, scores: pa.RecordBatch | None, roles: Roles) -> Ints:
    """For each row, how many of the run's `exclusion_reasons` come before the one that it meets."""
    passed = np.full(columns.num_rows, len(why.exclusion_reasons(roles.plan)))
    _usable(columns, scores, roles, passed)
    return passed


def _usable(
    columns: pa.RecordBatch, scores: pa.RecordBatch | None, roles: Roles, passed: Ints | None = None
) -> tuple[dict[str, Floats], Mask, dict[str, int]]:
    """Each role's numbers, the rows to use, and how many were left out for each first reason."""
    plan, response = roles.plan, roles.outcome
    named = {
        "response": response.number,
        "entry": plan.rows.entry,
        "weight": plan.rows.weight,
        "freq": plan.rows.freq,
        "offset": plan.model.offset,
        "treated": plan.study.exposure_var,
    }
    numbers = {
        role: values(columns[Form.NUMBER.of(name)]).astype(np.float64)
        for role, name in named.items()
        if name
    }
    used = np.ones(columns.num_rows, dtype=bool)
    left_out: dict[str, int] = {}

    def leave_out(reason: str, rows: Mask) -> None:
        left_out.setdefault(reason, 0)
        if rows.any():
            left_out[reason] += int(np.count_nonzero(rows & used))
            if passed is not None:
                passed[rows & used] = why.exclusion_reasons(plan).index(reason)
            used[:] &= ~rows

    for reason, meets in _criteria(columns, roles):
        leave_out(reason, ~meets)
    if plan.model.outcome_codes:
        leave_out(why.PRIOR_OUTCOME, columns[PRIOR_OUTCOME].to_numpy(zero_copy_only=False))
    for form, name in roles.required:
        leave_out(why.lacking(name), missing(columns[form.of(name)]))
    if plan.model.code_covariates is not None:
        leave_out(why.UNKNOWN_CODES, columns[UNPLACED].to_numpy(zero_copy_only=False))
    if response.is_time:
        leave_out(why.NEGATIVE_TIME, numbers["response"] < 0)
    if response.is_count:
        leave_out(why.NEGATIVE_COUNT, numbers["response"] < 0)
    if plan.rows.weight:
        leave_out(why.NO_WEIGHT, numbers["weight"] <= 0)
    if plan.rows.freq:
        numbers["freq"] = np.trunc(numbers["freq"])
        leave_out(why.NO_FREQUENCY, numbers["freq"] < 1)
    if plan.rows.entry and plan.model.outcome_codes:  # the record ended their follow-up
        has_event = values(columns[Form.STORED.of(CODED_STATUS)]) == 1
        leave_out(why.AFTER_OUTCOME, has_event & (numbers["entry"] >= numbers["response"]))
    if plan.rows.entry:
        leave_out(why.LATE_ENTRY, numbers["entry"] >= numbers["response"])
    if plan.rows.max_time:
        numbers["is_late"] = (numbers["response"] > plan.rows.max_time).astype(np.float64)
    if plan.rows.max_time and plan.rows.entry:
        leave_out(why.ENTRY_PAST_MAX_TIME, numbers["entry"] >= plan.rows.max_time)
    if plan.rows.time_unit:
        for role in ("response", "entry"):
            if timed := named[role]:
                numbers[role] = round_up(
                    values(columns[Form.NUMBER.of(timed)]), plan.rows.time_unit
                )
    if plan.rows.max_time:
        end = np.array([plan.rows.max_time])
        end = round_up(end, plan.rows.time_unit) if plan.rows.time_unit else end
        numbers["response"] = np.minimum(numbers["response"], end)
    if plan.rows.time_unit and plan.rows.entry:
        leave_out(why.ENTRY_IN_LAST_UNIT, numbers["entry"] >= numbers["response"])
    if scores is not None:
        leave_out(why.NO_SCORE, missing(scores["logit"]))
        numbers["logit"], numbers["assigned"] = values(scores["logit"]), values(scores["assigned"])
        numbers.setdefault("treated", numbers["assigned"])
    elif plan.exposure and not plan.score:
        numbers["treated"] = values(columns[Form.NUMBER.of(plan.exposure)]).astype(np.float64)
    if scores is not None and "weight" in scores.schema.names:
        for code, asked in enumerate((plan.design.trim, plan.design.match, plan.design.strata), 1):
            if asked:
                leave_out(DESIGN_REASONS[code - 1], values(scores["dropped"]) == code)
        leave_out(why.NO_WEIGHT, values(scores["weight"]) <= 0)
        given, numbers["weight"] = numbers.get("weight"), values(scores["weight"])
        if given is not None:
            numbers |= {"base_weight": given, "weight": given * numbers["weight"]}
    return numbers, used, left_out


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
            by_name[name] if name in by_name else _compacted(sets).cast(LABELS)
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


def _compacted(column: pa.Array) -> pa.Array:
    """Drop the labels that no used row has."""
    if column.null_count:
        coded = column.indices.dictionary_encode()
        labels = column.dictionary.take(coded.dictionary)
        return pa.DictionaryArray.from_arrays(coded.indices, labels)
    codes, is_used = _narrow_codes(column), np.zeros(len(column.dictionary), dtype=bool)
    for some in (codes[:_FIRST_ROWS], codes):
        is_used[some] = True
        if is_used.all():
            return column
    renumbered = np.cumsum(is_used, dtype=np.int32) - 1
    return pa.DictionaryArray.from_arrays(renumbered.take(codes), column.dictionary.filter(is_used))

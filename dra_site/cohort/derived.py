"""Add what a request builds to a table: derived columns, conditions, splines and products.

They become columns before any row is screened, so the guards count them like the file's own.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.errors import DataError
from dra_core.expressions.program import Choices, Operation, Program, WrongKind
from dra_core.expressions.tree import COLUMN, Kind
from dra_core.maths.arrays import Floats
from dra_core.plan import Plan
from dra_core.plan.codes import CODED_STATUS, COMPETING, Patterns
from dra_core.plan.effects import Regressor, basis_names, cell_label
from dra_core.plan.formulas import names_read, parsed
from dra_core.plan.model import gap_flag
from dra_core.plan.names import is_among
from dra_core.reading.source import Mark, fold
from dra_core.reading.values import LABELS
from dra_core.records.kinds import Doubt
from dra_core.values.labels import MISSING, OTHER
from dra_site.cohort.roles import PRIOR_OUTCOME, UNPLACED, Roles, condition_key
from dra_site.rows.coded import ChunkRecords, CodedRecords, keys_of_cohort, records_of
from dra_site.rows.columns import values
from dra_site.rows.doubts import evaluated, examined
from dra_site.rows.engine import joined
from dra_site.rows.kinds import Readable, as_plain_numbers, readable, wrong_kind
from dra_site.rows.library import digest
from dra_site.rows.table import Form, Origin, Table, convert

_AFTER_0 = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class _Recipe:
    steps: dict[int, Operation]
    inputs: dict[str, Readable]  # by each column's folded name
    derived: dict[str, tuple[str, int]]  # by key: the name, and the step that gives it
    conditions: list[int]
    splines: dict[str, tuple[float, ...]]
    products: list[Regressor]
    numbers: list[str]  # columns of the file that are numbers, once a few words are made missing
    levels: dict[str, tuple[str, ...]]  # of the columns whose other values become `(other)`
    fills: dict[str, float | str]  # what takes the place of each column's missing values
    records: str = ""  # names those that it looks in
    # The column of follow-up, outcome_codes and competing_codes.
    outcome: tuple[str, Patterns, Patterns] | None = None

    @property
    def words(self) -> list[str]:
        """The columns that are read as text."""
        read = (s for s in self.steps.values() if s.operation == COLUMN and s.kind is Kind.TEXT)
        return [str(step.value) for step in read]


def keys_in_file(plan: Plan, keys: Iterable[str]) -> set[str]:
    """What must be read for these keys of a run, some of which may be of derived columns."""
    derivations = plan.derivations
    read = names_read((*derivations, *plan.rows.conditions))
    inputs = [*read, *plan.rows.column_kinds]
    made = {fold(name) for name, _ in derivations} | {CODED_STATUS * bool(plan.model.outcome_codes)}
    own = {key for key in (*keys, *map(Form.STORED.of, inputs)) if key[1:] not in made}
    for records in plan.records_read:
        own -= {
            Form.STORED.of(name)
            for name in (records.code, records.day)
            if not is_among(name, plan.variables) and not is_among(name, read)
        }
        own |= keys_of_cohort(records)
    return own


def table_with_columns(table: Table, roles: Roles) -> Table:
    """Runs that build the same columns share them."""
    table, plan = table.whole or table, roles.plan
    numbers = _numbers_but_for_words(table, plan)
    made = (*plan.model.made_columns, *_fills(plan), *numbers, *plan.found_levels)
    has_codes = plan.reads_records
    if not (plan.derivations or plan.rows.conditions or made or has_codes):
        return table
    program, recipe = _recipe(table, roles, numbers)
    records = records_of(table, plan) if has_codes else None
    if records:
        codes = plan.model.outcome_codes, plan.model.competing_codes
        outcome = (plan.model.outcome, *codes) if any(codes) else None
        recipe = replace(recipe, records=digest(records.name, records.meanings), outcome=outcome)
    name = digest("columns", recipe)
    built = table.work.once(name, _built, table, name, program, recipe, records)
    orders = [each.date_order or "" for each in recipe.inputs.values()]
    built.date_order = max([*orders, records.date_order if records else ""])
    for column in recipe.words:
        built.require_sound(Form.ID, column, may_be_class=False)
    return built


def _built(
    table: Table, name: str, program: Program, recipe: _Recipe, records: CodedRecords | None
) -> Table:
    findings = examined(table, program, recipe.steps, recipe.inputs)
    findings.doubts |= {(column, Doubt.NO_VALUE) for column in recipe.numbers}
    chunks = table.engine.keep(
        name, _build, table.chunks, recipe, records and records.by_chunk(table)
    )
    built = table.with_columns(name, chunks, map(Form.STORED.of, recipe.inputs))
    built.findings, built.of_records = findings, records.notices if records else []
    return built


def _numbers_but_for_words(table: Table, plan: Plan) -> list[str]:
    """Those that the request says are numbers, and those that are only described."""
    described = plan.study.describe_vars
    scored = plan.score or plan
    free = [
        n for n in described if not is_among(n, (*plan.model.covariates, *scored.model.covariates))
    ]
    derived, found = dict(plan.derivations), []
    for name in (*plan.rows.column_kinds, *free):
        if plan.model.is_class(name) or scored.model.is_class(name):
            continue
        keys = (Form.STORED.of(name), Form.NUMBER.of(name))
        if table.has(keys) and not (table.is_sound(Form.NUMBER, name) or is_among(name, derived)):
            how, kind = readable(table, plan, name), plan.rows.column_kinds.get(name)
            if how.gaps and (kind is Kind.NUMBER or (not kind and how.mostly_numbers)):
                found.append(fold(name))
    return list(dict.fromkeys(found))


def _compiled(
    table: Table, plan: Plan, inputs: dict[str, Readable]
) -> tuple[Program, dict[str, Choices], list[int]]:
    program = Program(lambda name: inputs[fold(name)].kinds, lambda name: inputs[fold(name)].traits)
    defined: dict[str, Choices] = {}
    try:
        for name, text in plan.derivations:
            defined[name] = program.define(name, parsed(text))
        return (
            program,
            defined,
            [program.condition(parsed(text)) for _, text in plan.rows.conditions],
        )
    except WrongKind as fault:
        kinds = {name.casefold(): next(iter(choices)) for name, choices in defined.items()}
        raise wrong_kind(table, fault, inputs, kinds) from None


def _recipe(table: Table, roles: Roles, but_for_words: list[str]) -> tuple[Program, _Recipe]:
    plan = roles.plan
    own = dict(plan.derivations)
    named = (*names_read((*plan.derivations, *plan.rows.conditions)), *but_for_words)
    found = {fold(name): readable(table, plan, name) for name in named if not is_among(name, own)}
    try:
        program, defined, conditions = _compiled(table, plan, found)
    except DataError:
        # As numbers, dates like 20200131 keep their order, but not their distances.
        found = {name: as_plain_numbers(how) for name, how in found.items()}
        program, defined, conditions = _compiled(table, plan, found)
        results = [*conditions, *(at for each in defined.values() for at in each.values())]
        sums = (step for step in program.steps_for(results).values() if step.operation in "+-")
        added = program.columns_in(at for step in sums for at in step.operands)
        if any(found[fold(name)].in_digits for name in added):
            raise
    keys = roles.keys
    numbers = {fold(name) for name, choices in defined.items() if Kind.NUMBER in choices}
    for name in plan.compared:  # described as numbers where they can be
        is_number = fold(name) in numbers and not plan.model.is_class(name)
        keys |= {Form.NUMBER.of(name)} | (set() if is_number else {Form.LABEL.of(name)})
    derived = {
        form.of(name): (name, _chosen(choices, form))
        for name, choices in defined.items()
        for form in Form
        if form.of(name) in keys
    }
    steps = program.steps_for([*conditions, *(place for _, place in derived.values())])
    read = (fold(str(step.value)) for step in steps.values() if step.operation == COLUMN)
    inputs = {name: found[name] for name in (*read, *but_for_words)}
    products = [regressor for regressor in plan.model.regressors if regressor.is_product]
    recipe = _Recipe(
        steps,
        inputs,
        derived,
        conditions,
        dict(plan.model.splines),
        products,
        but_for_words,
        plan.found_levels,
        _fills(plan),
    )
    return program, recipe


def _fills(plan: Plan) -> dict[str, float | str]:
    fills = plan.model.fills
    return {} if fills is None else {**fills, **dict.fromkeys(plan.model.class_terms, MISSING)}


def _filled(whole: pa.RecordBatch, name: str, fill: float | str) -> dict[str, pa.Array]:
    if isinstance(fill, str):
        labels = whole[Form.LABEL.of(name)].dictionary_decode().fill_null(fill)
        return {Form.LABEL.of(name): labels.dictionary_encode()}
    numbers = values(whole[Form.NUMBER.of(name)]).astype(np.float64)
    gaps = np.isnan(numbers)
    return {
        Form.NUMBER.of(name): pa.array(np.where(gaps, fill, numbers)),
        Form.NUMBER.of(gap_flag(name)): pa.array(gaps.astype(np.int8)),
    }


def _chosen(choices: Choices, form: Form) -> int:
    """As a number, a long id would lose its last digits."""
    preferred = Kind.TEXT if form in (Form.LABEL, Form.ID) else Kind.NUMBER
    return choices.get(preferred, next(iter(choices.values())))


def _build(chunk: pa.RecordBatch, recipe: _Recipe, records: ChunkRecords | None) -> pa.RecordBatch:
    built = _derive(chunk, recipe, records)
    columns = dict(zip(built.schema.names, built.columns, strict=True))
    whole = joined(chunk, built)
    for name, fill in recipe.fills.items():
        columns |= _filled(whole, name, fill)
    for name, named in recipe.levels.items():
        key = Form.LABEL.of(name)
        columns[key] = _in_levels(columns[key] if key in columns else whole[key], named)
    whole = joined(chunk, pa.record_batch(columns)) if columns else chunk

    def numbers(name: str) -> Floats:
        key = Form.NUMBER.of(name)
        column = columns[key] if key in columns else whole[key]
        return values(column).astype(np.float64, copy=False)

    if records:
        columns[UNPLACED] = pa.array(np.isnan(records.first_day((), 0)))
    if recipe.outcome and records:
        follow_up, patterns, competing = recipe.outcome
        first, rival = records.first_day(patterns, -np.inf), records.first_day(competing, _AFTER_0)
        columns |= _coded_outcome(follow_up, numbers(follow_up), first, rival)
    with np.errstate(all="ignore"):
        for name, knots in recipe.splines.items():
            basis = zip(basis_names(name, knots), spline_basis(numbers(name), knots), strict=True)
            columns |= {Form.NUMBER.of(each): pa.array(curve) for each, curve in basis}
        for product in recipe.products:
            if product.numbers:
                factors = [numbers(name) for name in product.numbers]
                columns[Form.NUMBER.of(product.name)] = pa.array(np.prod(factors, axis=0) + 0.0)
            if product.classes:
                levels = [whole[Form.LABEL.of(name)] for name in product.classes]
                columns[Form.LABEL.of(product.name)] = _cells(*levels)
    return pa.record_batch(columns, metadata=built.schema.metadata)


def _coded_outcome(
    name: str, follow_up: Floats, first: Floats, rival: Floats
) -> dict[str, pa.Array]:
    """The first such record ends follow-up, unless it came before that began. It wins a tie."""
    competes = rival <= follow_up
    end = np.where(competes, rival, follow_up)
    is_event = (first > 0) & (first <= end)
    status = pa.array(
        np.select([is_event, competes], [1, 2]).astype(np.int32), mask=np.isnan(first)
    )
    return {
        Form.NUMBER.of(name): pa.array(np.where(is_event, first, end)),
        Form.LABEL.of(CODED_STATUS): pa.DictionaryArray.from_arrays(status, ["0", "1", COMPETING]),
        Form.STORED.of(CODED_STATUS): status,
        PRIOR_OUTCOME: pa.array(first <= 0),
    }


def _derive(chunk: pa.RecordBatch, recipe: _Recipe, records: ChunkRecords | None) -> pa.RecordBatch:
    """Results pass through the same conversions as a file's columns, with the same notes."""
    stored = {name: chunk[Form.STORED.of(name)] for name in recipe.inputs}
    origins = {Form.ID.of(name): Origin(fold(name), Mark.POINT) for name in recipe.words}
    spellings = {Form.ID.of(name): name for name in recipe.words}
    for name in recipe.numbers:
        key = Form.NUMBER.of(name)
        origins[key], spellings[key] = Origin(key, Mark.POINT), name
        stored[key] = recipe.inputs[name].read(stored[name], Kind.NUMBER)
    wanted = {*recipe.conditions, *(place for _, place in recipe.derived.values())}
    results = evaluated(chunk, recipe.steps, wanted, recipe.inputs, records)
    for key, (name, place) in recipe.derived.items():
        origins[key], stored[key], spellings[key] = Origin(key, Mark.POINT), results[place], name
    if recipe.outcome:  # a stand-in, so that the table has its name
        for key in (form.of(CODED_STATUS) for form in (Form.LABEL, Form.STORED)):
            origins[key], spellings[key] = Origin(key, Mark.POINT), CODED_STATUS
            stored[key] = pa.nulls(chunk.num_rows)
    notes = {"spellings": spellings, "marks": {}, "kept": []}
    notes |= {"file_notices": [], "column_notices": {}}
    built = convert(origins, "", notes, pa.record_batch(stored))
    columns = dict(zip(built.schema.names, built.columns, strict=True))
    for number, place in enumerate(recipe.conditions):
        columns[condition_key(number)] = pc.greater(pc.abs(results[place]), 0)
    return pa.record_batch(columns, metadata=built.schema.metadata)


def spline_basis(x: Floats, knots: Sequence[float]) -> list[Floats]:
    """Harrell's restricted cubic columns, which are straight beyond the outer knots."""
    *inner, before_last, last = knots
    width = last - knots[0]

    def cubed(knot: float) -> Floats:
        return np.asarray(width * (np.maximum(x - knot, 0) / width) ** 3)

    near, far, gap = cubed(before_last), cubed(last), last - before_last
    return [
        cubed(knot) - near * (last - knot) / gap + far * (before_last - knot) / gap
        for knot in inner
    ]


def _in_levels(column: pa.Array, levels: Sequence[str]) -> pa.Array:
    labels = column.dictionary
    coded = pc.if_else(pc.is_in(labels, pa.array(levels)), labels, OTHER).dictionary_encode()
    return pa.DictionaryArray.from_arrays(
        coded.indices.take(column.indices), coded.dictionary
    ).cast(LABELS)


def _cells(first: pa.Array, second: pa.Array | None = None) -> pa.Array:
    if second is None:
        return first
    size = max(len(second.dictionary), 1)
    pairs = pc.add(pc.multiply(first.indices.cast(pa.int64()), size), second.indices)
    coded = pairs.dictionary_encode()
    left, right = first.dictionary.to_pylist(), second.dictionary.to_pylist()
    labels = [
        cell_label([left[at // size], right[at % size]]) for at in coded.dictionary.to_pylist()
    ]
    return pa.DictionaryArray.from_arrays(coded.indices, pa.array(labels, pa.string())).cast(LABELS)

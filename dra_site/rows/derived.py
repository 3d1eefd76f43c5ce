"""Add what a request builds to a table: derived columns, conditions, splines and products.

They become columns before any row is screened, so the guards count them like the file's own.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.arrays import Floats
from dra_core.expressions.evaluation import evaluate
from dra_core.expressions.program import Choices, Program, Step, WrongKind
from dra_core.expressions.tree import COLUMN, Kind
from dra_core.reading.dates import as_dates
from dra_core.reading.source import Mark, fold
from dra_core.reading.values import LABELS, as_numbers
from dra_core.spec import RunSpec
from dra_core.spec.cohort import names_read, parsed
from dra_core.spec.effects import Regressor, basis_names, cell_label
from dra_site.rows.engine import joined
from dra_site.rows.kinds import Readable, readable, wrong_kind
from dra_site.rows.library import digest
from dra_site.rows.roles import Roles, condition_key
from dra_site.rows.screening import values
from dra_site.rows.table import Form, Origin, Table, convert


@dataclass(frozen=True)
class _Recipe:
    steps: dict[int, Step]
    inputs: dict[str, Readable]  # by each column's folded name
    derived: dict[str, tuple[str, int]]  # by key: the name, and the step that gives it
    conditions: list[int]
    splines: dict[str, tuple[float, ...]]
    products: list[Regressor]

    @property
    def words(self) -> list[str]:
        """The columns that are read as text."""
        read = (s for s in self.steps.values() if s.operation == COLUMN and s.kind is Kind.TEXT)
        return [str(step.value) for step in read]


def keys_in_file(spec: RunSpec, keys: Iterable[str]) -> set[str]:
    """What must be read for these keys of a run, some of which may be of derived columns."""
    derivations = spec.derivations
    inputs = names_read((*derivations, *spec.conditions))
    derived = {fold(name) for name, _ in derivations}
    return {key for key in (*keys, *map(Form.STORED.of, inputs)) if key[1:] not in derived}


def table_with_columns(table: Table, roles: Roles) -> Table:
    """Runs that build the same columns share them."""
    table, spec = table.whole or table, roles.spec
    if not (spec.derivations or spec.conditions or spec.made_columns):
        return table
    recipe = _recipe(table, roles)
    name = digest("columns", recipe)
    if name not in table.shared:
        chunks = table.engine.keep(name, _build, table.chunks, recipe)
        inputs = [*map(Form.STORED.of, recipe.inputs), *map(Form.LABEL.of, recipe.words)]
        table.shared[name] = table.with_columns(name, chunks, inputs)
    built: Table = table.shared[name]
    built.date_order = max((each.date_order or "" for each in recipe.inputs.values()), default="")
    for column in recipe.words:
        built.require_sound(Form.LABEL, column, may_be_class=False)
    return built


def _recipe(table: Table, roles: Roles) -> _Recipe:
    spec, program = roles.spec, Program(lambda name: readable(table, name).kinds)
    defined: dict[str, Choices] = {}
    try:
        for name, text in spec.derivations:
            defined[name] = program.define(name, parsed(text))
        conditions = [program.condition(parsed(text)) for _, text in spec.conditions]
    except WrongKind as fault:
        kinds = {name.casefold(): next(iter(choices)) for name, choices in defined.items()}
        raise wrong_kind(table, fault, kinds) from None
    keys = roles.keys
    numbers = {fold(name) for name, choices in defined.items() if Kind.NUMBER in choices}
    for name in spec.compared:  # described as numbers where they can be
        is_number = fold(name) in numbers and not spec.is_class(name)
        keys |= {Form.NUMBER.of(name)} | (set() if is_number else {Form.LABEL.of(name)})
    derived = {
        form.of(name): (name, _chosen(choices, form))
        for name, choices in defined.items()
        for form in Form
        if form.of(name) in keys
    }
    steps = program.steps_for([*conditions, *(place for _, place in derived.values())])
    read = (fold(str(step.value)) for step in steps.values() if step.operation == COLUMN)
    inputs = {name: readable(table, name) for name in read}
    products = [regressor for regressor in spec.regressors if regressor.is_product]
    return _Recipe(steps, inputs, derived, conditions, spec.splines, products)


def _chosen(choices: Choices, form: Form) -> int:
    """As a number, a long id would lose its last digits."""
    preferred = Kind.TEXT if form in (Form.LABEL, Form.ID) else Kind.NUMBER
    return choices.get(preferred, next(iter(choices.values())))


def _build(chunk: pa.RecordBatch, recipe: _Recipe) -> pa.RecordBatch:
    built = _derive(chunk, recipe)
    columns = dict(zip(built.schema.names, built.columns, strict=True))
    whole = joined(chunk, built)

    def numbers(name: str) -> Floats:
        key = Form.NUMBER.of(name)
        column = columns[key] if key in columns else whole[key]
        return values(column).astype(np.float64, copy=False)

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


def _derive(chunk: pa.RecordBatch, recipe: _Recipe) -> pa.RecordBatch:
    """Results pass through the same conversions as a file's columns, with the same notes."""
    stored = {name: chunk[Form.STORED.of(name)] for name in recipe.inputs}
    origins = {
        Form.LABEL.of(name): Origin(fold(name), recipe.inputs[fold(name)].mark)
        for name in recipe.words
    }
    words = convert(origins, "", {}, pa.record_batch(stored))

    def read(name: str, kind: Kind) -> pa.Array:
        column, how = stored[fold(name)], recipe.inputs[fold(name)]
        if kind is Kind.TEXT:
            return words[Form.LABEL.of(name)]
        if kind is Kind.DATE:
            return as_dates(column, how.date_order).values
        return as_numbers(column, how.mark).values

    wanted = {*recipe.conditions, *(place for _, place in recipe.derived.values())}
    results = evaluate(recipe.steps, wanted, read, chunk.num_rows)
    spellings = {Form.LABEL.of(name): name for name in recipe.words}
    for key, (name, place) in recipe.derived.items():
        origins[key], stored[key], spellings[key] = Origin(key, Mark.POINT), results[place], name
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

"""Each variable's size, mean and spread in the two groups, for `table1` and `balance`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dra_core.expressions.tree import Kind
from dra_core.limits import MAX_LEVELS
from dra_core.maths.arrays import Floats
from dra_core.parts.description import Description, described
from dra_core.plan import Plan
from dra_core.plan.names import folded
from dra_core.records.shapes import NUMERIC
from dra_core.values.labels import OTHER, in_order
from dra_site.analyses.run import SiteRun, roles_of
from dra_site.analyses.summaries import Levels, summaries
from dra_site.cohort.derived import table_with_columns
from dra_site.cohort.sample import Sample
from dra_site.cohort.sparse import rare_flags
from dra_site.parts import Asked, SitePart
from dra_site.release.drafts import Draft, Piece
from dra_site.rows.engine import total
from dra_site.rows.library import digest
from dra_site.rows.table import Form, Table


def _pieces_of(
    names: Sequence[str], levels: Sequence[str], people: Floats, facts: Floats, cells: Floats
) -> Iterator[Piece]:
    """`facts` are each variable's people, weights, means and scatters, by stage, arm and level."""
    count = len(names)
    known, weight, mean, scatter = facts.reshape(count, 4, 2, 2, len(levels)).swapaxes(0, 1)
    known, missing = np.rint([known, people.reshape(2, 2, 1) - known]).astype(np.int64)
    rows = np.rint(cells).astype(np.int64).reshape(count, cells.size // count)
    before, after = np.split(rows, 2, axis=1)
    dropped = before - after
    unguarded = np.hstack([dropped, missing.reshape(count, 4 * len(levels))])
    for at, name in enumerate(names):
        sums = (each[at] for each in (known, missing, weight, mean, scatter))
        record = Description((name,) * len(levels), tuple(levels), *sums)
        by_arm = dropped[at].reshape(2, -1)
        with_a_value = by_arm[:, 0] if list(levels) == [NUMERIC] else by_arm.sum(axis=1)
        counts = (
            rows[at],
            rows[at, :0],
            unguarded[at],
            with_a_value.tolist(),
            dropped[at].tolist(),
        )
        yield Piece(described(name), record, *counts)


def _of_levels(
    name: str, people: Floats, found: Sequence[Levels], declared: Sequence[str], has_people: bool
) -> Piece:
    present = {level for each in found for level in each.sizes}
    # If no one has a value, an empty level carries their number.
    levels, none = in_order(declared or present or [OTHER] * has_people), np.zeros(3)
    sizes = np.array([[each.sizes.get(level, none) for level in levels] for each in found])
    rows, known, weight = np.moveaxis(sizes.reshape(4, len(levels), 3), 2, 0)
    whole = weight.sum(axis=1, keepdims=True)
    share = weight / np.where(whole > 0, whole, 1)
    facts = np.broadcast_arrays(
        known.sum(axis=1, keepdims=True), whole, share, weight * (1 - share)
    )
    (piece,) = _pieces_of([name], levels, people, np.array(facts), rows)
    is_sound = len(levels) <= MAX_LEVELS and present.issubset(levels)
    return replace(piece, is_sound=is_sound)


def forms_of(plan: Plan) -> Mapping[str, list[Form]]:
    """For each compared variable. One that is in no model is taken as it is found."""
    modelled = folded((*plan.model.covariates, *(plan.score or plan).model.covariates))

    def forms(name: str, source: Plan) -> list[Form]:
        if source.model.is_class(name) or plan.rows.column_kinds.get(name) not in (
            None,
            Kind.NUMBER,
        ):
            return [Form.LABEL]
        is_number = name.casefold() in modelled or plan.secure_sums  # or it would be in class_vars
        return [Form.NUMBER] if is_number else [Form.NUMBER, Form.LABEL]

    return {name: forms(name, source) for name, source in plan.compared.items()}


def _summed(stage: Sample, table: Table, keys: Sequence[str]) -> Any:
    return total(stage.map(summaries, table.chunks, keys, rare_flags(table, keys)))


def _pieces(stages: tuple[Sample, Sample], table: Table, names: Sequence[str]) -> list[Piece]:
    plan = stages[0].plan
    forms, sources = forms_of(plan), plan.compared
    keys = [_key(name, forms[name], table) for name in names]
    declared = [
        sources[name].model.declared_levels(name) if key[0] == Form.LABEL else ()
        for name, key in zip(names, keys, strict=True)
    ]
    asked = names, keys, declared
    name = digest([stage.groups_name for stage in stages], table.name, *asked)
    return list(table.work.latest(name, _described, stages, table, *asked))


def _described(
    stages: tuple[Sample, Sample],
    table: Table,
    names: Sequence[str],
    keys: Sequence[str],
    declared: Sequence[tuple[str, ...]],
) -> list[Piece]:
    sums = (
        table.work.once((table.name, stage.groups_name, *keys), _summed, stage, table, keys)
        for stage in stages
    )
    people, numbers, *by_level = zip(*sums, strict=True)
    sizes, levels, pieces = np.concatenate(people), iter(by_level), []
    facts = np.hstack([stage.facts() for stage in numbers])
    cells = np.hstack([stage.cells() for stage in numbers])
    as_numbers = _pieces_of(names, [NUMERIC], sizes, facts.transpose(2, 0, 1), cells.T)
    for name, key, listed, piece in zip(names, keys, declared, as_numbers, strict=True):
        if key[0] == Form.LABEL:
            table.require_sound(Form.LABEL, name, may_be_class=False)
            by_stage = zip(next(levels), next(levels), strict=True)
            found = [arm for stage in by_stage for arm in stage]
            pieces.append(_of_levels(name, sizes, found, listed, bool(sizes.any())))
        else:
            is_sound = table.is_sound(Form.NUMBER, name)
            pieces.append(piece if is_sound else replace(piece, is_sound=False))
    return pieces


def descriptions(before: Sample, after: Sample, tables: Mapping[str, Table]) -> list[Piece]:
    """`tables` holds the one in which each compared variable is found."""
    pieces: dict[str, Piece] = {}
    for table in {id(table): table for table in tables.values()}.values():
        names = [name for name in tables if tables[name] is table]
        pieces.update(zip(names, _pieces((before, after), table, names), strict=True))
    return [pieces[name] for name in tables]


def _key(name: str, forms: Sequence[Form], table: Table) -> str:
    return next((form for form in forms[:-1] if table.is_sound(form, name)), forms[-1]).of(name)


class SiteDescription(SitePart):
    names_levels = True

    def columns(self, plan: Plan) -> Iterable[str]:
        return (form.of(name) for name, forms in forms_of(plan).items() for form in forms)

    def pieces(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        # A propensity run may have derived columns of its own. No gap is filled in these.
        by_run = {
            source.key: table_with_columns(run.before.table, roles_of(source.filled_with(None)))
            for source in filter(None, (run.plan, run.plan.score))
        }
        tables = {name: by_run[source.key] for name, source in run.plan.compared.items()}
        return descriptions(run.before.first_rows, run.described.first_rows, tables)


PART = SiteDescription()

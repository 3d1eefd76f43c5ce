"""Each variable's size, mean and spread in the two groups, for `table1` and `balance`."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dra_core.expressions.tree import Kind
from dra_core.limits import MAX_LEVELS
from dra_core.maths.arrays import Floats
from dra_core.parts.description import Description, described
from dra_core.plan import Plan
from dra_core.plan.names import folded
from dra_core.records.shapes import NUMERIC
from dra_core.records.study import STAGES
from dra_core.values.labels import OTHER, in_order
from dra_site.analyses.run import SiteRun, roles_of
from dra_site.analyses.summaries import Levels, summaries
from dra_site.cohort.derived import table_with_columns
from dra_site.cohort.sample import Sample
from dra_site.cohort.sparse import rare_flags
from dra_site.cohort.survey import Question
from dra_site.memory.totals import IfNear, Total, group_names
from dra_site.parts import Asked, Declaring, SitePart
from dra_site.release.drafts import Draft, Piece
from dra_site.rows.columns import missing
from dra_site.rows.engine import total
from dra_site.rows.library import digest
from dra_site.rows.table import Form, Table

_NAME = "table1"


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
        yield Piece(described(name), record, rows[at], rows[at, :0], unguarded[at])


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
    return list(table.work.once(name, _described, stages, table, *asked))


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


def _gaps(chunk: pa.RecordBatch, keys: Sequence[str]) -> list[bytes]:
    """For each column, a name for the rows that lack it."""
    found = (missing(chunk[key]) for key in keys)
    return [
        hashlib.sha256(np.packbits(rows).data).digest() if rows.any() else b"" for rows in found
    ]


def _patterns(table: Table, keys: Sequence[str]) -> list[bytes]:
    by_column = zip(*table.engine.map(_gaps, table.chunks, keys), strict=True)
    return [b"|".join(each) if any(each) else b"" for each in by_column]


class _Alike(NamedTuple):
    """Variables of one table that the same people have, so that their sums are over one set."""

    names: list[str]
    table: Table
    key: str  # of one of them, if anyone lacks them
    pattern: int  # 0 if nobody does


def _alike(run: SiteRun) -> list[_Alike]:
    """A propensity run may have derived columns of its own. No gap is filled in these."""
    plan, forms, found = run.plan, forms_of(run.plan), list[_Alike]()
    for source in filter(None, (plan, plan.score)):
        names = [name for name, own in plan.compared.items() if own.key == source.key]
        table = table_with_columns(run.before.table, roles_of(source.filled_with(None)))
        keys = {name: _key(name, forms[name], table) for name in names}
        gaps = table.work.once((table.name, *keys.values()), _patterns, table, [*keys.values()])
        for pattern in dict.fromkeys(gaps):
            own = [name for name, gap in zip(names, gaps, strict=True) if gap == pattern]
            found.append(
                _Alike(own, table, keys[own[0]] * bool(pattern), (1 + len(found)) * bool(pattern))
            )
    return found


def _key(name: str, forms: Sequence[Form], table: Table) -> str:
    return next((form for form in forms[:-1] if table.is_sound(form, name)), forms[-1]).of(name)


class SiteDescription(SitePart):
    names_levels = True

    def columns(self, plan: Plan) -> Iterable[str]:
        return (form.of(name) for name, forms in forms_of(plan).items() for form in forms)

    def totals(self, run: SiteRun, declaring: Declaring) -> Iterable[Total]:
        plan, alike = run.plan, run.once(_alike)

        def measures(names: Iterable[str]) -> frozenset[str]:
            return declaring.counts.union(*(plan.compared[name].sources([name]) for name in names))

        whole = measures(name for each in alike if not each.pattern for name in each.names)
        whole |= {_NAME}  # one column may follow from another, as age does from the year of birth
        like = Total(_NAME, whole, IfNear.REDUCE, has_gaps=any(each.pattern for each in alike))
        yield from declaring.by_group(run, like, Question())
        for each in (each for each in alike if each.pattern):
            own = replace(
                like, measures=measures(each.names) - declaring.counts, pattern=each.pattern
            )
            yield from declaring.by_group(run, own, Question(among=each.key), each.table)

    def pieces(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        found: dict[str, Piece] = {}
        for each in run.once(_alike):
            before, after = (
                (asked.surveyor.without(sample, left_out) if asked.surveyor else sample).first_rows
                for sample, stage in zip(run.stages, STAGES, strict=True)
                for left_out in [asked.allowed.left_out(group_names(_NAME, stage), each.pattern)]
            )
            over = [(name, each.pattern) for name in group_names(_NAME)]
            pieces = _pieces((before, after), each.table, each.names)
            found.update(zip(each.names, (replace(p, over=over) for p in pieces), strict=True))
        return [found[name] for name in run.plan.compared]


PART = SiteDescription()

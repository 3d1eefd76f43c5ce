"""The guards' counts in cells that the request alone fixes, so that they add across sites."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dra_core.maths.arrays import Ints, positions
from dra_core.plan.effects import TIMES
from dra_core.plan.names import is_among
from dra_core.values.labels import in_order
from dra_site.cohort.census import Census
from dra_site.cohort.roles import CURVE
from dra_site.cohort.spans import Grouping, cells_by, codes_of_cell
from dra_site.release.counts import Counts, Split
from dra_site.rows.table import Form


def fixed_counts(census: Census) -> Counts:
    plan, counts = census.sample.plan, census.counts
    if plan.model.keeps_scores_at_sites or plan.levels_to_fit:
        return counts
    terms = len(plan.model.declared_terms())
    return replace(counts, splits=list(_splits(census)), unusual={}, terms=terms)


def people_by_level(census: Census) -> dict[str, dict[str, int]]:
    """Of each variable whose levels the fit waits for."""
    sample, found = census.sample, {}
    for name in sample.plan.levels_to_fit:
        role = Form.LABEL.of(name) if is_among(name, sample.plan.model.covariates) else CURVE
        found[name] = dict(
            zip(sample.labels(role), census.tallies[role].rows.tolist(), strict=True)
        )
    return found


def _splits(census: Census) -> Iterator[Split]:
    sample, plan = census.sample, census.sample.plan
    for name in plan.model.class_terms:
        yield _of_levels(census, name, Form.LABEL.of(name), plan.model.declared_levels(name))
    if plan.study.km_var:
        yield _of_levels(census, plan.study.km_var, CURVE, plan.curve_levels)
    if census.arms:
        yield Split(plan.exposure or "", census.arms.rows, census.arms.events)
    for name in dict.fromkeys([*census.numbers, *filter(None, (plan.rows.weight, plan.rows.freq))]):
        yield _of_numbers(census, name)
    if plan.rows.cluster:
        ids = sample.spanning_clusters if sample.has_few_clusters else census.counts.rows
        yield Split(plan.rows.cluster, np.array([ids]), np.array([census.counts.events]))
    for name, knots in plan.model.splines.items():
        for grouping in (Grouping(Form.NUMBER.of(name), knots, side) for side in ("left", "right")):
            yield _of_cells(census, f"{name} between knots", [name], [grouping])
    for product in plan.model.interactions:
        names = product.split(TIMES)
        yield _of_cells(census, product, names, [_grouping(census, name) for name in names])


def _of_levels(census: Census, name: str, role: str, levels: Sequence[str]) -> Split:
    tally, at = census.tallies[role], positions(tuple(in_order(levels)), census.sample.labels(role))
    return Split(name, np.append(tally.rows, 0)[at], np.append(tally.events, 0)[at])


def _is_flag(census: Census, name: str) -> bool:
    sides = census.sides.get(Form.NUMBER.of(name))
    return sides is not None and set(sides) <= {0, 1}


def _of_numbers(census: Census, name: str) -> Split:
    """A flag's zeros and ones. Any other column gives both the rows that lack its commonest value.

    So each cell is at most the network's rows that differ from the others.
    """
    sides = census.sides.get(Form.NUMBER.of(name), {})
    if _is_flag(census, name):
        cells = [sides.get(value, (0, 0)) for value in (0, 1)]
    elif len(sides) == 2:
        rows, events = zip(*sides.values(), strict=True)
        cells = [(min(rows), min(filter(None, events), default=0))] * 2
    else:
        unusual = census.counts.unusual.get(name, 0)
        cells = [(unusual, census.counts.events if unusual and name in census.numbers else 0)] * 2
    return Split(name, *np.array(cells, dtype=np.int64).T)


def _grouping(census: Census, name: str) -> Grouping | None:
    plan = census.sample.plan
    if plan.model.is_class(name):
        return Grouping(Form.LABEL.of(name))
    cuts = plan.model.knots(name) or ((1.0,) if _is_flag(census, name) else None)
    return Grouping(Form.NUMBER.of(name), cuts) if cuts else None


def _of_cells(
    census: Census, title: str, names: Sequence[str], groupings: Sequence[Grouping | None]
) -> Split:
    """A number with no grouping has two cells, as in `_of_numbers`."""
    sample, plan = census.sample, census.sample.plan
    levels = [tuple(in_order(plan.model.declared_levels(name))) for name in names]
    shape = [
        len(known) or 1 + max(len(plan.model.knots(n)), 1)
        for n, known in zip(names, levels, strict=True)
    ]
    places: list[Ints] = [
        positions(sample.labels(Form.LABEL.of(name)), known) if known else np.arange(size)
        for name, known, size in zip(names, levels, shape, strict=True)
    ]
    grouped = [grouping for grouping in groupings if grouping]
    measured = [Form.NUMBER.of(n) for n, by in zip(names, groupings, strict=True) if not by]
    rows, events = np.zeros((2, *shape), dtype=np.int64)
    for code, cell in cells_by(sample, grouped, measured[0] if measured else None).items():
        codes = iter(codes_of_cell(code, len(grouped)))
        at = tuple(
            p[next(codes)] if by else slice(None) for p, by in zip(places, groupings, strict=True)
        )
        rows[at] = cell.rows - max(cell.held.values()) * bool(measured)
        events[at] = cell.events
    return Split(title, rows.ravel(), events.ravel())

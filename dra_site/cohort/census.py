"""Count a run's rows, for the guards and for the centres of its terms."""

import collections
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from dra_core.errors import DataError
from dra_core.limits import MAX_EVENTS, MAX_LEVELS, MAX_STATUS_CODES, MAX_STRATA
from dra_core.maths.arrays import Floats, Ints, Mask, sum_by
from dra_core.plan import Family
from dra_core.plan.names import is_among
from dra_core.records.shapes import NUMERIC, Terms
from dra_site.cohort.flags import ModelFlags
from dra_site.cohort.outliers import outliers
from dra_site.cohort.roles import CLUSTER, CURVE, STATUS, STRATUM, regressor_form
from dra_site.cohort.sample import Block, Sample
from dra_site.cohort.spans import likely_commonest, spans_and_cells
from dra_site.cohort.sparse import Flags, rare_flags
from dra_site.release.counts import Concentration, Counts, Split, Tally
from dra_site.rows.engine import total
from dra_site.rows.table import Form


def _tally(block: Block, codes: Ints, size: int) -> Floats:
    """By code: what `Block.counts` lists, and the weight. A code of -1 is not counted."""
    at, cells = block.event_rows, size + 1
    code = codes + 1
    rows, events = np.bincount(code, minlength=cells), np.bincount(code[at], minlength=cells)
    people, event_people = rows, events
    if block.has("freq"):
        freq = block.number("freq")
        people, event_people = (
            np.bincount(code, freq, cells),
            np.bincount(code[at], freq[at], cells),
        )
    weight = np.bincount(code, block.mass, cells) if block.has("weight") else people
    return np.array([rows, events, people, event_people, weight], dtype=np.float64)[:, 1:]


def _count(block: Block, sizes: dict[str, int]) -> tuple[Floats, ...]:
    freq, mass, at = block.number("freq"), block.mass, block.event_rows
    whole = np.array([len(block), len(at), freq.sum(), freq[at].sum(), mass.sum(), mass[at].sum()])
    treated = (
        [_tally(block, block.number("treated").astype(np.int64), 2)] if block.has("treated") else []
    )
    tallies = (
        _tally(block, block.codes(role), size) if block.has(role) else whole[:5, None]
        for role, size in sizes.items()
    )
    return whole, *tallies, *treated


def _flag_extremes(block: Block, flags: Flags) -> Floats:
    measures = np.array([np.ones(len(block)), block.event, block.mass])
    rows, events, weight = (flags.totals(measure) for measure in measures)
    zeros = np.array([0 * rows, len(block) - rows, block.event.sum() - events])
    ones = np.array([np.ones(len(rows)), rows, events])
    least, greatest = np.where(zeros[1] > 0, zeros, ones), np.where(rows > 0, ones, zeros)
    return np.vstack([least, greatest, weight]).T


def _extremes(block: Block, keys: list[str], listed: pa.RecordBatch | None) -> Floats:
    """Per column: for its least and its greatest value, the value, its rows and its events."""
    found, left = np.zeros((len(keys), 7)), np.arange(len(keys))
    if listed is not None and len(block):
        flags = Flags(block, listed)
        found[flags.place], left = _flag_extremes(block, flags), np.delete(left, flags.place)
    for place in left:
        facts, key = found[place], keys[place]
        column = block.column(key).astype(np.float64, copy=False)
        for at, value in ((0, column.min(initial=np.inf)), (3, column.max(initial=-np.inf))):
            there = column == value
            facts[at : at + 3] = (
                value,
                np.count_nonzero(there),
                np.count_nonzero(there & block.event),
            )
        facts[6] = column @ block.mass
    return found


def _commonest(block: Block, keys: list[str]) -> list[dict[float, int]]:
    return [likely_commonest(block.column(key)) for key in keys]


def _level_totals(block: Block, role: str, multiplier: str, size: int) -> Floats:
    return sum_by(block.codes(role), block.mass * block.column(multiplier), size)


def _given_weights(block: Block, role: str) -> Floats:
    weight = block.number(role)
    offset = block.number("offset") if block.has("offset") else 0
    return np.asarray(np.log(weight) + np.log(block.number("freq")) + offset)


def _score_weights(block: Block) -> Floats:
    weight = block.number("weight") / block.number("base_weight")
    return np.asarray(np.minimum(weight, np.finfo(float).max))


def _concentration(
    block: Block, measure: Callable[[Floats], Concentration], of: Callable[..., Floats], *more: str
) -> Concentration:
    return measure(of(block, *more))


def _is_zero_or_one(block: Block, key: str) -> bool:
    column = block.column(key)
    return bool(((column == 0) | (column == 1)).all())


class Census:
    """The counts of a run's rows, events and levels at this site, and the means of its terms.

    `rows` and `events` are of rows, for the fit. The guards' counts are of people.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        plan, roles = sample.plan, sample.roles
        classes = {form.of(name): name for form, name in roles.covariates if form is Form.LABEL}
        grouping = classes | ({CURVE: plan.study.km_var} if plan.study.km_var else {})
        coded = [*grouping, STRATUM, *([STATUS] if roles.response.status else [])]
        sizes = {role: sample.label_count(role) for role in coded}
        if sample.has_few_clusters and plan.rows.cluster and sample.people is None:
            grouping[CLUSTER], sizes[CLUSTER] = plan.rows.cluster, sample.spanning_clusters
        self._check_values(classes)
        whole, *tallies = total(sample.map(_count, sizes))
        self._check_limits(whole[2], grouping, sizes)
        self.rows, self.events, self.people, self.event_people = (round(x) for x in whole[:4])
        self.weight, self.event_weight = float(whole[4]), float(whole[5])
        self.tallies = {
            role: self._by_person(Tally.of(sums), Block.codes, role)
            for role, sums in zip(sizes, tallies, strict=False)
        }

        self._splits = [
            Split(name, self.tallies[role].rows, self.tallies[role].events)
            for role, name in grouping.items()
        ]
        self.arms: Tally | None = None
        if len(tallies) > len(sizes):
            self.arms = self._by_person(Tally.of(tallies[-1]), Block.number, "treated")
            self._splits.append(Split(plan.treatment, self.arms.rows, self.arms.events))
        self.means: dict[str, float] = {}
        numeric = [name for form, name in roles.covariates if form is Form.NUMBER]
        if roles.response.number and not roles.response.is_time:
            numeric.append(roles.response.number)
        self._upper_sides: dict[str, float] = {}
        self.numbers = numeric
        # For each column of one or two values: the rows and the events with each.
        self.sides: dict[str, dict[float, tuple[int, int]]] = {}
        self._survey_numbers(numeric)
        self._measured = [n for n in numeric if Form.NUMBER.of(n) not in self._upper_sides]

    @cached_property
    def _event(self) -> Mask:
        return self.sample.events()

    def _by_person(self, tally: Tally, codes_of: Callable[..., Any], role: str) -> Tally:
        """For the guards, a person counts once under each code that their rows have."""
        if (people := self.sample.people) is None:
            return tally
        codes, size = self.sample.gather(codes_of, role).astype(np.int64), len(tally.rows)
        events = people.count_by(np.where(self._event, codes, -1), size)
        return replace(tally, rows=people.count_by(codes, size), events=events)

    def _concentration(
        self, measure: Callable[[Floats], Concentration], of: Callable[..., Floats], *more: str
    ) -> Concentration:
        sample = self.sample
        if sample.people is not None:
            return measure(sample.people.greatest(sample.gather(of, *more)))
        found: Concentration = total(sample.map(_concentration, measure, of, *more))
        return found

    def _check_values(self, classes: dict[str, str]) -> None:
        sample, plan = self.sample, self.sample.plan
        for role, name in classes.items():
            declared = plan.model.declared_levels(name)
            if declared and not set(declared).issuperset(sample.labels(role)):
                problem = f'column "{name}" has a level that class_levels does not list'
                remedy = "Recode it at the site, or list it. Letter case matters."
                raise DataError(sample.table.path, problem, remedy)
        profiled = (
            plan.model.covariates[0] if plan.model.one_round and plan.model.censoring else None
        )
        for name in filter(None, (plan.study.exposure_var, profiled)):
            if not all(sample.map(_is_zero_or_one, Form.NUMBER.of(name))):
                problem = f'column "{name}" has values other than 0 and 1'
                remedy = "An exposure is 1 for the treated, and 0 for the others. Recode it."
                raise DataError(sample.table.path, problem, remedy)

    @cached_property
    def counts(self) -> Counts:
        sample, plan, response = self.sample, self.sample.plan, self.sample.roles.response
        codes = {}
        if response.status:
            codes = dict(
                zip(sample.labels(STATUS), self.tallies[STATUS].rows.tolist(), strict=True)
            )
        people = sample.people
        counts = Counts(
            rows=self.rows if people is None else len(people),
            events=self.events if people is None else people.count(self._event),
            left_out=sample.left_out,
            event_column=response.status or (response.number if response.is_count else None),
            codes=codes,
            strata=self.tallies[STRATUM],
            splits=[],
            unusual={},
            terms=0,
            given_weights=Concentration(),
            score_weights=Concentration(),
            competing=sum(codes.get(at, 0) for at in plan.model.competing_values)
            * plan.model.fine_gray,
        )
        is_weighted = plan.rows.weight and not plan.rows.are_split  # a case's days add no weight
        if is_weighted or plan.rows.freq or (plan.model.offset and not plan.blind):
            role = "base_weight" if plan.score else "weight"
            given = self._concentration(Concentration.of, _given_weights, role)
            counts = replace(counts, given_weights=given)
        if plan.score:
            of_scores = self._concentration(Concentration.of_shares, _score_weights)
            counts = replace(counts, score_weights=of_scores)
        if plan.model.keeps_scores_at_sites:  # nothing about its terms leaves
            return counts
        unusual = self._unusual(
            [*self._measured, *filter(None, (plan.rows.weight, plan.rows.freq))]
        )
        # Under masks a site may hold just a few of a column's unusual values.
        varied = (name for name in self._measured if unusual[name] > 5 * plan.secure_sums)
        means = {name: self.means[Form.NUMBER.of(name)] for name in varied}
        return replace(
            counts,
            splits=[*self._splits, *spans_and_cells(sample, self._upper_sides)],
            unusual=unusual,
            outliers=outliers(sample, means, counts.rows),
            terms=sum(
                max(sample.label_count(form.of(name)) - 1, 0) if form is Form.LABEL else 1
                for form, name in sample.roles.covariates
            ),
            pairs=self.flags.pairs,
            is_exposure_alone=self._is_exposure_alone,
        )

    @property
    def _is_exposure_alone(self) -> bool:
        plan = self.sample.plan
        name, *others = (each.name for each in plan.model.regressors)
        has_two_values = Form.NUMBER.of(name) in self.sides or not self.rows
        if plan.model.is_class(name):
            has_two_values = bool(plan.score)
        is_alone = not others and has_two_values and is_among(name, [plan.exposure or name])
        return is_alone and plan.model.family in (Family.COX, Family.LOGISTIC)

    def _unusual(self, names: list[str]) -> dict[str, int]:
        if (people := self.sample.people) is not None:
            each = (
                people.steady(self.sample.gather(Block.column, Form.NUMBER.of(n))) for n in names
            )
            usual = (max(likely_commonest(values).values(), default=0) for values in each)
            return {name: len(people) - alike for name, alike in zip(names, usual, strict=True)}
        held: list[collections.Counter[float]] = [collections.Counter() for _ in names]
        for found in self.sample.map(_commonest, [Form.NUMBER.of(name) for name in names]):
            for counter, rows in zip(held, found, strict=True):
                counter.update(rows)
        most = (max(counter.values(), default=0) for counter in held)
        return {name: self.rows - rows for name, rows in zip(names, most, strict=True)}

    def _check_limits(self, people: float, grouping: dict[str, str], sizes: dict[str, int]) -> None:
        path = self.sample.table.path
        if people > MAX_EVENTS:
            problem = (
                f'column "{self.sample.plan.rows.freq}" adds up to over the limit of {MAX_EVENTS:,}'
            )
            raise DataError(path, problem, "Use it as Weight, not Freq.")
        for role, name in grouping.items():
            if sizes[role] > MAX_LEVELS:
                problem = f'column "{name}" is over the limit of {MAX_LEVELS:,} levels'
                raise DataError(path, problem, "Group its values, or use it as a number.")
        # With a column of ids as the status, censoring_lev could ask after one person.
        if sizes.get(STATUS, 0) > MAX_STATUS_CODES:
            status = self.sample.roles.response.status
            problem = (
                f'column "{status}" is over the limit of {MAX_STATUS_CODES} codes for a status'
            )
            raise DataError(path, problem, "Recode it as 0 and 1, or name another column.")
        if sizes[STRATUM] > MAX_STRATA:
            raise DataError(path, f"there are over {MAX_STRATA:,} strata, the limit", "Use fewer.")

    def _survey_numbers(self, names: list[str]) -> None:
        keys = [Form.NUMBER.of(name) for name in names]
        listed = rare_flags(self.sample.table, keys)
        found = np.array(list(self.sample.map(_extremes, keys, listed)))
        for at, (name, key) in enumerate(zip(names, keys, strict=True)):
            low, high = found[:, at, :3], found[:, at, 3:6]
            least, greatest = low[:, 0].min(), high[:, 0].max()
            sides = np.array(
                [low[low[:, 0] == least, 1:].sum(0), high[high[:, 0] == greatest, 1:].sum(0)]
            )
            has_sides = least == greatest or sides[:, 0].sum() == self.rows
            if has_sides and (people := self.sample.people) is not None:
                column = self.sample.gather(Block.column, key)
                there = (column == least, column == greatest)
                sides = np.array([[people.count(s), people.count(s & self._event)] for s in there])
            if has_sides:
                ends = zip((least, greatest), sides.astype(np.int64).tolist(), strict=True)
                self.sides[key] = {value: (rows, events) for value, (rows, events) in ends if rows}
            if has_sides and least < greatest:
                self._upper_sides[key] = float(greatest)
                self._splits.append(Split(name, *sides.T.astype(np.int64)))
            # A constant's mean must be exact, so that nothing is left of it once centred.
            self.means[key] = float(
                least if least == greatest else found[:, at, 6].sum() / (self.weight or 1)
            )

    @cached_property
    def terms(self) -> Terms:
        """Every level that this site has, with no reference left out, centred on its own means."""
        plan = self.sample.plan
        found: list[tuple[str, str, float]] = []
        for regressor in plan.model.regressors:
            name, key = regressor.name, regressor_form(regressor).of(regressor.name)
            if key in self.means:
                found.append((name, NUMERIC, self.means[key]))
                continue
            sums = weight = self.tallies[key].weight
            if multiplier := self.sample.multipliers.get(key):
                sums = total(self.sample.map(_level_totals, key, multiplier, len(weight)))
            means = sums / (weight.sum() or 1)
            found += [(name, *pair) for pair in zip(self.sample.labels(key), means, strict=True)]
        return Terms(
            tuple(f[0] for f in found), tuple(f[1] for f in found), np.array([f[2] for f in found])
        )

    @cached_property
    def flags(self) -> ModelFlags:
        return ModelFlags(self.sample, self.terms, self.sides, self.rows)

    def own_centre(self, terms: Terms) -> Terms:
        return terms.centred_on(terms.uncentred.recoding(self.terms)[1:, 0])

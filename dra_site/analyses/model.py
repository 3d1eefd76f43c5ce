"""What the families have in common at a site."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from dra_core.errors import DataError, RunError
from dra_core.limits import MAX_TERMS
from dra_core.maths.arrays import Floats, Ints, Labels, positions
from dra_core.plan import Plan
from dra_core.plan.cohort import UNMATCHED
from dra_core.reading.source import fold
from dra_core.records.kinds import ColumnKinds, Doubt, ReadAs
from dra_core.records.parcel import Parcel
from dra_core.records.replies import Moments, RowCounts
from dra_core.values.labels import is_numeric
from dra_core.values.notices import Notice, Words
from dra_site.cohort.census import Census
from dra_site.cohort.flags import Thin
from dra_site.cohort.roles import PAST_MAX_TIME, STATUS, Response
from dra_site.cohort.sample import Block, Encoding, Sample
from dra_site.release.drafts import AllCodes, Draft
from dra_site.rows.doubts import near_misses
from dra_site.rows.engine import total
from dra_site.rows.table import Form

# Takes the site's own residual file, chunk by chunk.
KeepRows: TypeAlias = Callable[[Iterator[pa.RecordBatch]], None] | None  # None: no file of rows


def gram(Z: Floats, weight: Floats) -> Floats:
    """Z diag(weight) Z' for weights that are not negative, as one symmetric product. Uses up Z."""
    Z *= np.sqrt(weight)
    return Z @ Z.T


def design_and_predictor(block: Block, encoding: Encoding, beta: Floats) -> tuple[Floats, Floats]:
    X = block.matrix(encoding)[-len(beta) :]  # NOINT has no use for the first row, of ones
    return X, beta @ X + (block.number("offset") if block.has("offset") else 0)


def _scatter(block: Block, encoding: Encoding) -> Floats:
    return gram(block.matrix(encoding)[1:], block.mass)


def event_total(block: Block, encoding: Encoding) -> Floats:
    return block.matrix(encoding) @ (block.mass * block.event)


class SiteModel(ABC):
    """One run's model at this site. It is kept between rounds, with what it has worked out."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.plan = sample.plan
        self.census = Census(sample)
        self.thin_cells: Ints = np.zeros((0, 4), dtype=np.int64)  # of its flags, by the guards
        if len(self.census.terms) > MAX_TERMS:
            raise RunError(f"the model is over the limit of {MAX_TERMS:,} terms. Use fewer levels.")
        require_sound_codes(sample)

    @property
    def thin(self) -> Thin:
        return self.census.flags.encoding if len(self.thin_cells) else Encoding([]), self.thin_cells

    @staticmethod
    @abstractmethod
    def response(plan: Plan) -> Response: ...

    @abstractmethod
    def _describe(self, task: Parcel) -> list[Draft]:
        """The family's part of the first round, in the site's own terms."""

    @abstractmethod
    def evaluate(self, task: Parcel, keep_rows: KeepRows) -> list[Draft]:
        """Any later round, in the center's terms."""

    def describe(self, task: Parcel) -> list[Draft]:
        terms = self.census.terms
        return [
            Moments(terms.variable, terms.level, terms.centre, self.scatter),
            *self._describe(task),
        ]

    @cached_property
    def scatter(self) -> Floats:
        return np.asarray(total(self.sample.map(_scatter, self.sample.encoding(self.census.terms))))

    def enrolment(self) -> list[Draft]:
        census, sample = self.census, self.sample
        left_out = {reason: count for reason, count in sample.left_out.items() if count}
        drafts: list[Draft] = [
            RowCounts(
                census.rows + sum(left_out.values()),
                census.rows,
                census.people,
                census.event_people,
                census.weight,
                census.event_weight,
                tuple(left_out),
                np.array(list(left_out.values()), dtype=np.int64),
            ),
        ]
        if (named := self.plan.columns_judged) and not self.plan.is_variant:
            found, names = sample.table.findings, list(map(fold, named))
            read_as = [[found.read_as.get(name) is way for way in ReadAs] for name in names]
            doubts = [[(name, doubt) in self._doubts for doubt in Doubt] for name in names]
            drafts.append(ColumnKinds(named, *(np.array(x, np.int64) for x in (read_as, doubts))))
        response = sample.roles.response
        if response.status and not self.plan.is_variant:
            labels = _codes(sample)
            is_event = [response.is_event(label) for label in labels]
            rows = census.tallies[STATUS].rows[positions(labels, sample.labels(STATUS))]
            drafts.append(AllCodes(labels, rows, is_event))
        return drafts

    @cached_property
    def _doubts(self) -> set[tuple[str, Doubt]]:
        table, response = self.sample.table, self.sample.roles.response
        sought = dict(self.plan.study.subgroups)
        if response.status and not all(map(is_numeric, response.listed)):
            sought[response.status] = (*response.listed, *self.plan.model.competing_values)
        return table.findings.doubts | {
            (fold(name), doubt)
            for name, levels in sought.items()
            for doubt in near_misses(table, Form.LABEL.of(name), levels)
        }

    def notices(self) -> Iterator[str]:
        sample = self.sample
        yield from sample.table.notices(form.of(name) for form, name in sample.roles.converted)
        yield from sorted(doubt.warning(name) for name, doubt in self._doubts)
        yield from sample.scores.notices if sample.scores else ()
        arms = self.census.arms
        if self.plan.exposure and arms and np.count_nonzero(arms.rows) == 1:
            yield Notice(Words.ONE_GROUP, self.plan.exposure)
        if self.plan.design.match and sample.left_out[UNMATCHED] and not self.census.rows:
            yield Notice(Words.NO_MATCHES)


def _codes(sample: Sample) -> Labels:
    """Of the status column, as the file has them."""
    return tuple(code for code in sample.labels(STATUS) if code != PAST_MAX_TIME)


def require_sound_codes(sample: Sample) -> None:
    """The request names the status's codes, and no site guesses which of its own are meant."""
    response, path = sample.roles.response, sample.table.path
    if not response.status:
        return
    labels, key = _codes(sample), "event_lev" if response.listed_are_events else "censoring_lev"
    if response.listed_are_events and len(labels) > 2:
        problem = f'column "{response.status}" has more than two values'
        raise DataError(path, problem, "A logistic outcome has two. Recode it.")
    text_for_numbers = all(map(is_numeric, response.listed)) and not all(map(is_numeric, labels))
    unmatched = len(labels) > 1 and not set(labels) & set(response.listed)
    if text_for_numbers or (
        unmatched and (response.listed_are_events or not all(map(is_numeric, labels)))
    ):
        raise DataError(
            path,
            f'column "{response.status}" has codes or text that do not fit {key} '
            f"({' '.join(response.listed)})",
            f"Recode the column at the site, or correct {key}. Letter case matters.",
        )


def has_fractions(sample: Sample) -> bool:
    """Whether any weight is not a whole number."""
    return any(sample.map(_fractional))


def _fractional(block: Block) -> bool:
    return bool((block.number("weight") % 1).any())

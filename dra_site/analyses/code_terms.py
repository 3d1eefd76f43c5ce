"""The codes that are terms of a site's own score: who has each, and how they go with treatment."""

import hashlib
import operator
from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
import scipy

from dra_core.maths.arrays import Floats, Ints, mixed
from dra_core.parts.description import Description
from dra_core.parts.overlap import TELLING_CORRELATION
from dra_core.plan.codes import ANY, Setting, in_setting
from dra_core.records.shapes import NUMERIC
from dra_site.cohort.sample import Block, Sample
from dra_site.release.drafts import CodeMeasures
from dra_site.rows.coded import records_of
from dra_site.rows.engine import total

_PEOPLE_PER_HOLDER = 1000  # a rarer code is no term
_ROWS_AT_ONCE = 8192


def rows_in_table(sample: Sample) -> Ints:
    return np.flatnonzero(sample.gather(operator.attrgetter("used")))


def _sizes(block: Block) -> Floats:
    """What each row adds to the rows, the people and the weight."""
    return np.array([np.ones(len(block)), block.number("freq"), block.mass])


def _in_window(sample: Sample) -> Iterator[tuple[Ints, Ints]]:
    """The row and the code of each record that may make a term, a part at a time."""
    plan, model = sample.plan, sample.plan.model
    records, excluded = records_of(sample.table, plan), [*model.exclude_codes]
    if plan.rows.cohort:  # the drugs themselves, and the copies of records in a setting
        excluded += (each for _, drug in plan.rows.cohort.pattern_lists for each in drug)
        excluded += (in_setting(ANY, setting) for setting in Setting)
    assert model.code_covariates is not None
    for row, code, day in records.scan(~records.matching(excluded)):
        inside = (day >= -model.code_covariates) & (day <= 0)
        yield row[inside], code[inside]


def records_in_window(sample: Sample) -> int:
    return sum(len(row) for row, _ in _in_window(sample))


def in_parts(rows: Ints) -> list[Ints]:
    """Few enough at a time that their codes can be written out as numbers."""
    return np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE))


def _held(sample: Sample) -> tuple[list[str], Any]:
    """All the codes in order, and for each row of the table those that it has in the window."""
    records = records_of(sample.table, sample.plan)
    # One scan counts each row's records and the next puts them in place, so none is held twice.
    starts = np.zeros(sample.table.rows + 1, np.int64)
    for row, _ in _in_window(sample):
        np.add.at(starts, row + 1, 1)
    starts = np.cumsum(starts)
    columns, filled = np.empty(starts[-1], np.int32), starts.copy()
    for row, code in _in_window(sample):  # a part is in the order of its rows
        columns[filled[row] + np.arange(len(row)) - np.searchsorted(row, row)] = code
        np.add.at(filled, row, 1)
    # With 64-bit `starts`, SciPy would widen `columns`.
    starts = starts.astype(np.int32) if starts[-1] < 2**31 else starts
    parts = np.ones(len(columns), dtype=bool), columns, starts
    held = scipy.sparse.csr_array(parts, shape=(sample.table.rows, len(records.codes)))
    held.sum_duplicates()
    return records.codes.to_pylist(), held


class CodeTerms:
    """The codes that are common enough to be terms of a score, and which rows have each.

    `people` are the rows that the score is fitted to. `held` has a row for each of the table.
    """

    def __init__(self, people: Sample) -> None:
        self._people = people
        names, self.held = _held(people)
        with_it, everyone = self._totals(people, people.events())
        holders = with_it[1].sum(axis=0)
        is_term = (holders > 0) & (holders * _PEOPLE_PER_HOLDER >= everyone[1].sum())
        self.names, self.held = tuple(compress(names, is_term)), self.held[:, is_term]
        self._with_it, self._everyone = with_it[..., is_term], everyone

    def _totals(self, sample: Sample, treated: Any) -> tuple[Floats, Floats]:
        """By size and group: of the rows with each code, and of all."""
        sizes = np.zeros((self.held.shape[0], 3, 2))
        sizes[rows_in_table(sample), :, treated.astype(int)] = sample.gather(_sizes).T
        parts = in_parts(np.arange(len(sizes)))
        with_it = total(self.held[rows].T @ sizes[rows].reshape(-1, 6) for rows in parts).T
        return with_it.reshape(3, 2, self.held.shape[1]), sizes.sum(axis=0)[..., None]

    @property
    def signature(self) -> str:
        """Changes with the codes that the fitted rows have, but not with the rows' order."""
        digests = b"".join(hashlib.sha256(name.encode()).digest()[:8] for name in self.names)
        salts, parts = np.frombuffer(digests, "<u8"), in_parts(rows_in_table(self._people))
        hashes = np.concatenate([self.held[rows] @ salts for rows in parts])
        return f"{mixed(hashes + self._people.events()).sum():016x}"

    def telling(self) -> CodeMeasures:
        """The codes that correlate with treatment so well that they may be the drug itself."""
        with_it, everyone = self._with_it, self._everyone
        without = everyone - with_it
        has, lacks = with_it[1], without[1]
        margins = has.sum(axis=0) * lacks.sum(axis=0) * everyone[1].prod()
        correlation = (has[1] * lacks[0] - has[0] * lacks[1]) / np.sqrt(np.maximum(margins, 1))
        tells = np.abs(correlation) >= TELLING_CORRELATION
        fewest = np.minimum(with_it[0].sum(axis=0), without[0].sum(axis=0))
        return CodeMeasures(tuple(compress(self.names, tells)), correlation[tells], fewest[tells])

    def balance(self, before: Sample, after: Sample) -> CodeMeasures:
        """Each code's standardised difference after the design, as `balance` has a flag's."""
        stages = (self._totals(s, s.gather(Block.number, "treated") == 1) for s in (before, after))
        with_it, everyone = (np.stack(each, axis=1) for each in zip(*stages, strict=True))
        _, people, weight = np.broadcast_to(everyone, with_it.shape)
        cells = np.array([with_it[0], everyone[0] - with_it[0]])
        mean = with_it[2] / np.where(weight > 0, weight, 1)
        mean[(cells[1] == 0) & (weight > 0)] = 1  # whatever the rounding of the two sums
        levels = (NUMERIC,) * len(self.names)
        scatter = weight * mean * (1 - mean)
        known = np.rint(people).astype(np.int64)
        described = Description(self.names, levels, known, 0 * known, weight, mean, scatter)
        fewest = np.where(cells > 0, cells, np.inf).min(axis=(0, 1, 2))
        # A code that no one in these rows has must not pass for having no small count.
        fewest = np.minimum(fewest, cells[:, 0].sum(axis=1).min(axis=0))
        return CodeMeasures(self.names, described.differences()[1], fewest)

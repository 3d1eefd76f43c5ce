"""A site's own propensity model under a lasso, or under a ridge on codes or on many terms."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import scipy

from dra_core.maths.arrays import Bits, Floats, Ints, Mask, mixed, run_starts
from dra_core.maths.lasso import PenalisedLogistic
from dra_core.parts.own_score import ScoreFit
from dra_core.plan import Plan
from dra_core.plan.model import Model
from dra_core.plan.names import is_among
from dra_core.records.shapes import NUMERIC, Terms
from dra_site.analyses.code_terms import CodeTerms, in_parts, records_in_window, rows_in_table
from dra_site.cohort.census import Census
from dra_site.cohort.sample import Block, Encoding, Sample, Scores
from dra_site.cohort.sparse import FEWEST_COLUMNS
from dra_site.rows.engine import PerChunk
from dra_site.rows.library import digest
from dra_site.rows.table import Form

_FOLDS = 10
_SMALL_GROUP = 50
_COLUMNS_AT_ONCE = 32
_FIRM_RIDGE = 1e-3  # under less, Newton's method is surer to settle
_STRAY = 5  # so many spreads beyond the bulk of a column
# The bytes that a fit holds at its peak, as measured.
_PER_ROW, _PER_ROW_IN_FOLDS, _PER_VALUE, _PER_RECORD = 450, 550, 60, 11


def is_sparse(plan: Plan) -> bool:
    """Whether the run is a score that `LassoScore` fits."""
    model = plan.model
    if model.lasso is not None or model.code_covariates is not None:
        return True
    is_wide = len(model.covariates) - len(model.class_terms) >= FEWEST_COLUMNS
    return model.by_site and is_wide and model.ridge >= _FIRM_RIDGE and not model.no_intercept


def memory_needed(rows: Sample, census: Census) -> int:
    """The most bytes that the fit will hold, none of which can go to disk."""
    model, count = rows.plan.model, rows.table.rows
    is_flag = [
        level != NUMERIC or Form.NUMBER.of(name) in census.sides
        for name, level in zip(census.terms.variable, census.terms.level, strict=True)
    ]
    values = 1 + np.where(is_flag, np.abs(census.terms.centre).clip(0, 1), 1).sum()
    per_row = _PER_ROW + _PER_ROW_IN_FOLDS * (model.lasso == "cv") + _PER_VALUE * values
    records = 0 if model.code_covariates is None else records_in_window(rows)
    return int(count * per_row + _PER_RECORD * records)


def _listed(block: Block, encoding: Encoding) -> Any:
    """The intercept and the terms, of which only a few are written out at a time."""
    rows, values = [np.arange(len(block), dtype=np.int32)], [np.ones(len(block))]
    for at in range(0, len(encoding.columns), _COLUMNS_AT_ONCE):
        some = Encoding(encoding.columns[at : at + _COLUMNS_AT_ONCE], encoding.multipliers)
        for column in block.matrix(some)[1:]:
            held = np.flatnonzero(column != 0)  # of a mask, which is many times quicker
            rows.append(held.astype(np.int32))
            values.append(column[held])
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    parts = np.concatenate(values), np.concatenate(rows), starts
    return scipy.sparse.csc_array(parts, shape=(len(block), len(rows)))


def _is_forced(plan: Plan, terms: Terms) -> Mask:
    """A forced variable brings its levels and its spline, but not its products."""
    model = plan.model
    forced = [r.name for r in model.regressors if is_among(r.effect, model.force_vars)]
    forced += [plan.exposure] if plan.exposure and model.ridge else []
    return np.array([is_among(name, forced) for name in terms.variable], dtype=bool)


class _Matrix:
    """The listed terms and then the codes, which are written out as numbers a part at a time."""

    def __init__(self, listed: Any, codes: CodeTerms | None, in_table: Ints) -> None:
        self.listed, self._in_table = listed, in_table
        self._held = codes.held if codes else scipy.sparse.csr_array((in_table.max() + 1, 0))
        self.width = listed.shape[1] + self._held.shape[1]

    def parts(self) -> Iterator[Any]:
        for some in in_parts(np.arange(len(self._in_table))):
            yield scipy.sparse.hstack([self.listed[some], self._held[self._in_table[some]]], "csr")

    def flags(self, rows: Ints) -> list[Any]:
        parts = in_parts(self._in_table[rows]) if self._held.shape[1] else []
        return [self._held[some].astype(np.int8) for some in parts]


def _standardised(values: Floats, people: Floats, is_scaled: bool) -> Floats:
    """Less their median, as a year would lose its digits beside the intercept; and then scaled.

    The scale is the range of the middle 98% of the people, so neither the origin nor a stray value
    decides a term's penalty, and a flag's is 1. A stray value is drawn in, or it alone could hold
    the coefficient at 0.
    """
    order = np.argsort(values)
    up_to = np.cumsum(people[order])
    count = up_to[-1]
    trimmed = min(max(count // 100, 1), (count - 1) // 2)
    places = np.searchsorted(up_to, [trimmed + 1, (count + 1) // 2, count - trimmed])
    low, middle, high = values[order[places]]
    if not is_scaled:
        return np.asarray(values - middle)
    spread, is_other = high - low, (values != middle) & (people > 0)
    if not spread and is_other.any():  # the few who differ have the say
        distances = np.abs(values[is_other] - middle)
        spread = np.quantile(distances, 0.5, weights=people[is_other], method="inverted_cdf")
    drawn_in = values.clip(low - _STRAY * spread, high + _STRAY * spread)
    return np.asarray((drawn_in - middle) / (spread or 1))


def _hashes(X: Any) -> Bits:
    """Of each row's values. Every row has an entry, which is the intercept's."""
    salts = mixed(np.arange(1, X.shape[1] + 1, dtype=np.uint64))
    return np.add.reduceat(mixed(X.data.view(np.uint64) ^ salts[X.indices]), X.indptr[:-1])


def _are_apart(logit: Floats, treated: Mask, count: Ints) -> bool:
    """Whether half of one group lies beyond 99% of the other. A penalty keeps scores off 0 and 1.

    Half of a small group may do so by chance, so there the whole of it must.
    """
    low, high = (
        np.quantile(logit[group], shares, weights=count[group], method="inverted_cdf")
        for group, shares in ((~treated, [0.5, 0.99, 1]), (treated, [0, 0.01, 0.5]))
    )
    if min(count[treated].sum(), count[~treated].sum()) < _SMALL_GROUP:
        return bool(high[0] > low[2])
    return bool(high[2] > low[1] or high[1] > low[0])


def _scored(block: Block, logit: Floats) -> pa.RecordBatch:
    columns = {"logit": logit, "assigned": block.event.astype(np.float64)}
    return pa.record_batch({name: block.spread(each, np.nan) for name, each in columns.items()})


class LassoScore:
    """A site's penalised propensity model, with the scores that it gives.

    `rows` all get a score. The fit is to one row for each person, and outlives the process.
    """

    def __init__(self, rows: Sample, terms: Terms, codes: CodeTerms | None) -> None:
        self._rows, people, model = rows, rows.first_rows, rows.plan.model
        is_first = np.isin(rows_in_table(rows), rows_in_table(people))
        is_forced = _is_forced(rows.plan, terms)
        weight, freq = (rows.gather(Block.number, role) for role in ("weight", "freq"))
        X = _Matrix(self._scaled(terms, is_forced, freq * is_first), codes, rows_in_table(rows))

        # Equal rows are merged and all are put in order, so the file's order changes no digit.
        treated = rows.events()
        hashes = np.concatenate([_hashes(part) for part in X.parts()])
        hashes += mixed(np.where(treated, weight, -weight).view(np.uint64))
        order = np.flatnonzero(is_first)[np.argsort(hashes[is_first])]
        starts = run_starts(hashes[order].view(np.int64))
        kept, count = order[starts], np.add.reduceat(freq[order], starts).astype(np.int64)
        content = hashlib.sha256(hashes[kept].tobytes() + count.tobytes()).hexdigest()

        free = 1 + int(is_forced.sum())
        name = digest("lasso", content, X.width, free, model.lasso, model.ridge)
        engine, distinct = rows.table.engine, (PerChunk([X]), kept, treated[kept], weight[kept])
        stored = engine.keep(name, _fitted, *distinct, count, free, model)
        (found,) = engine.map(pa.RecordBatch.to_pydict, stored)
        beta = np.array(found["beta"][0])
        self._logit = np.concatenate([part @ beta for part in X.parts()])
        self._name = digest(rows.plan.name, hashlib.sha256(self._logit.tobytes()).hexdigest())
        self.codes_chosen = int(np.count_nonzero(beta[1 + len(terms) :]))
        self.fit = ScoreFit(
            terms=len(beta) - 1,
            concordance=0.0,
            settled=found["settled"][0],
            separated=found["separated"][0] or _are_apart(self._logit[kept], treated[kept], count),
            codes=len(codes.names) if codes else 0,
            non_zero=int(np.count_nonzero(beta[1:])),
            penalty=found["penalty"][0],
        )

    def _scaled(self, terms: Terms, is_forced: Mask, people: Floats) -> Any:
        """The intercept, the forced terms and the other listed terms."""
        rows, has_lasso = self._rows, self._rows.plan.model.lasso is not None
        encoding = rows.encoding(terms.uncentred)
        columns = [encoding.columns[at] for at in np.argsort(~is_forced, kind="stable")]
        chunks = rows.map(_listed, Encoding(columns, encoding.multipliers))
        X = scipy.sparse.vstack(list(chunks), format="csc")
        found, free = [], 1 + is_forced.sum()
        for at in range(X.shape[1]):
            column = X[:, at : at + 1]
            if (column.data != 1).any():  # a flag is left as it is
                values = _standardised(column.toarray().ravel(), people, has_lasso and at >= free)
                column = scipy.sparse.csc_array(values[:, None])
            found.append(column)
        return scipy.sparse.hstack(found, format="csc").tocsr()

    def scores(self, notices: list[str]) -> Scores:
        chunks = self._rows.keep(self._name, _scored, self._rows.scatter(self._logit))
        return Scores(self._name, chunks, notices)


def _fitted(
    X: _Matrix, kept: Ints, treated: Mask, weight: Floats, count: Ints, free: int, model: Model
) -> pa.RecordBatch:
    """Each of the `kept` rows stands for `count` people, who are dealt to the folds one by one."""
    problem = PenalisedLogistic(X.listed[kept], free, treated, weight * count, X.flags(kept))
    if isinstance(model.lasso, str):
        # NumPy promises that this generator's draws never change.
        draws, left = np.random.RandomState(0), count
        shares = np.empty((len(count), _FOLDS), np.float32)
        for fold in range(_FOLDS):
            dealt = draws.binomial(left, 1 / (_FOLDS - fold))
            shares[:, fold], left = dealt / count, left - dealt
        penalty, found = problem.cross_validated(shares)
    else:
        penalty = float(model.lasso or 0)
        found = problem.fit(penalty, model.ridge / float(weight @ count))
    facts = {"settled": found.settled, "separated": found.separated, "penalty": penalty}
    return pa.record_batch({name: [fact] for name, fact in (facts | {"beta": found.beta}).items()})

"""Designs on the propensity score: trim, then match or stratify or weight. All of it stays here."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dra_core.maths.arrays import Floats, Ints, Mask, run_starts, sum_by
from dra_core.maths.glm import log_probability
from dra_core.plan import Plan
from dra_core.values.notices import Notice, Words
from dra_site.cohort.matching import matched_sets
from dra_site.cohort.roles import ALIKE
from dra_site.cohort.sample import Block, Sample, Scores
from dra_site.rows.columns import values
from dra_site.rows.library import digest
from dra_site.rows.lots import lots
from dra_site.rows.table import Table

_TRIMMED, _UNMATCHED, _ONE_GROUP = 1, 2, 3  # places in screening.DESIGN_REASONS
# Rows with the same covariates can get logits that differ in their last digits.
_SAME_LOGIT = 1e-11


def apply_design(before: Sample, treated_share: float) -> Scores:
    """The scores of a run's rows, with their weights and sets."""
    plan = before.plan
    assert before.scores is not None
    columns = before.table.name if plan.design.exact else ""
    name = digest(before.scores.name, before.groups_name, replace(plan.design, truncate=0), columns)
    placed = before.table.work.latest(name, _placed, before)  # outcomes on the same rows share it
    chunks = before.keep("design", _for_each_row, before.scatter(placed), plan, treated_share)
    notices = [*before.scores.notices, *_about_strata(plan, placed[1])]
    return Scores(digest(name, plan.design.truncate, treated_share), chunks, notices)


def _about_strata(plan: Plan, sets: Floats) -> Iterator[Notice]:
    if plan.design.strata and (count := len(np.unique(sets[sets > 0]))) < plan.design.strata:
        words = Words.ONE_STRATUM if count == 1 else Words.FEWER_STRATA
        yield Notice(words, count, plan.design.strata)


def plain_weights(table: Table, scores: Scores, plan: Plan, treated_share: float) -> Scores:
    """With no trimming and no sets a row's weight is its own affair, so all outcomes share it."""
    name = digest(
        "weights", scores.name, plan.design.weighting, plan.design.truncate, treated_share
    )
    chunks = table.work.once(
        name, table.engine.keep, name, _weighed, scores.chunks, plan, treated_share
    )
    return Scores(name, chunks, scores.notices, weighs_each_row_alone=True)


def _weighed(scores: pa.RecordBatch, plan: Plan, share: float) -> pa.RecordBatch:
    with np.errstate(all="ignore"):
        weight = score_weights(
            values(scores["logit"]), values(scores["assigned"]) == 1, plan, share
        )
    return scores.append_column("weight", pa.array(weight))


def _for_each_row(block: Block, placed: Floats, plan: Plan, share: float) -> pa.RecordBatch:
    """`placed` holds the used rows' codes for being dropped, their sets and their weights."""
    logit, assigned = block.number("logit"), block.number("assigned")
    dropped, sets, weight = placed
    if not plan.design.has_sets:
        weight = score_weights(logit, assigned == 1, plan, share)
    found = {"logit": logit, "assigned": assigned, "weight": weight, "dropped": dropped}
    columns = {name: block.spread(of_used, np.nan) for name, of_used in found.items()}
    if plan.design.has_sets:
        columns["set"] = block.spread(sets, 0).astype(np.int32)
    return pa.record_batch(columns)


def score_weights(logit: Floats, treated: Mask, plan: Plan, share: float) -> Floats:
    towards, low = np.where(treated, logit, -logit), plan.design.truncate
    own, other = (np.clip(np.exp(log_probability(x)), low, 1 - low) for x in (towards, -towards))
    match plan.design.weighting:
        case "ate":
            return np.asarray(1 / own)
        case "att":
            return np.where(treated, 1, other / own)
        case "overlap":
            return np.asarray(other)
        case "stabilized":
            return np.asarray(np.where(treated, share, 1 - share) / own)
    return np.ones(len(logit))


@dataclass(frozen=True)
class Ranked:
    """Rows in the order of their scores."""

    logit: Floats
    treated: Mask
    people: Floats
    mass: Floats

    def only(self, rows: Mask) -> "Ranked":
        return Ranked(self.logit[rows], self.treated[rows], self.people[rows], self.mass[rows])


def _facts(block: Block) -> Floats:
    """A person with several rows is counted at one of them."""
    sizes = np.array([block.number("freq"), block.mass]) * block.number("placed")
    return np.array([block.number("logit"), block.number("assigned"), *sizes])


def ranks(logit: Floats) -> tuple[Ints, Floats]:
    """The rows' order, and the logits in it, with those that differ only by rounding made equal."""
    order = np.argsort(logit)
    ordered = logit[order]
    is_new = np.diff(ordered, prepend=-np.inf) > _SAME_LOGIT
    return order, ordered[is_new][np.cumsum(is_new) - 1]


def _placed(before: Sample) -> Floats:
    """For each used row: its code for being dropped, its set and its weight."""
    plan = before.plan
    logit, assigned, people, mass = before.gather(_facts)
    order, logit = ranks(logit)
    tie = 2 * np.cumsum(np.diff(logit, prepend=-np.inf) > 0) + assigned[order].astype(np.int64)
    by_group = np.argsort(tie, kind="stable")
    order, tie = order[by_group], tie[by_group]
    if plan.design.match and len(tied := np.flatnonzero(np.bincount(tie)[tie] > 1)):
        hashes = before.table.row_hashes()[before.gather(_used)][order[tied]]
        order[tied] = order[tied][np.lexsort((lots(hashes, tie[tied]), tie[tied]))]
    ranked = Ranked(logit, assigned[order] == 1, people[order], mass[order])
    inside = within_trim(ranked, plan.design.trim)
    dropped, sets, weight = placed = np.zeros((3, len(order)))
    dropped[~inside] = _TRIMMED
    if plan.design.has_sets and inside.any():
        kept = ranked.only(inside)
        alike = before.gather(Block.codes, ALIKE)[order][inside]
        sets[inside], weight[inside] = (
            _matched(kept, alike, plan) if plan.design.match else strata(kept, plan)
        )
        dropped[inside & (sets == 0)] = _UNMATCHED if plan.design.match else _ONE_GROUP
    unsorted = np.empty_like(placed)
    unsorted[:, order] = placed
    return unsorted


def _used(block: Block) -> Mask:
    return block.used


def within_trim(rows: Ranked, trim: str | float | None) -> Mask:
    if trim is None:
        return np.ones(len(rows.logit), dtype=bool)
    if isinstance(trim, str):
        groups = [rows.logit[rows.treated], rows.logit[~rows.treated]]
        low = max(group.min(initial=np.inf) for group in groups)
        high = min(group.max(initial=-np.inf) for group in groups)
    else:
        high = np.log((1 - trim) / trim) + _SAME_LOGIT
        low = -high
    return np.asarray((rows.logit >= low) & (rows.logit <= high))


def _matched(rows: Ranked, alike: Ints, plan: Plan) -> tuple[Ints, Floats]:
    """Sets, numbered from 1, and weights. Only rows with the same code in `alike` are matched."""
    spread = float(np.std(rows.logit, ddof=1)) if len(rows.logit) > 1 else 0.0
    most, caliper = plan.design.match or 1, plan.design.caliper * spread
    order, sets = np.argsort(alike, kind="stable"), np.zeros(len(alike), dtype=np.int64)
    for own in np.split(order, run_starts(alike[order])[1:]):
        found = matched_sets(rows.logit[own], rows.treated[own], most, caliper)
        sets[own] = np.where(found < 0, 0, 1 + own[found])
    is_used = np.bincount(sets[sets > 0], minlength=1) > 0
    numbered = np.cumsum(is_used.astype(np.int64))[sets]
    untreated = np.maximum(np.bincount(sets)[sets] - 1, 1)
    return numbered, np.where(rows.treated | plan.design.is_conditional, 1, 1 / untreated)


def strata(rows: Ranked, plan: Plan) -> tuple[Ints, Floats]:
    """Strata from 1, or 0 where one lacks a group, and the weights of fine stratification."""
    count, treated = plan.design.strata or 1, rows.treated
    basis = rows.only(treated) if plan.design.weighting == "att" else rows
    if not len(basis.logit):
        return np.zeros(len(treated), dtype=np.int64), np.ones(len(treated))
    stratum = _strata_at_quantiles(rows.logit, basis, count)
    with_treated, without = (sum_by(stratum, rows.mass * g, count) for g in (treated, ~treated))
    has_both = (with_treated > 0) & (without > 0)
    numbered = np.where(has_both[stratum], stratum + 1, 0)
    if plan.design.weighting == "none" or not has_both.any():
        return numbered, np.ones(len(treated))
    overall = with_treated[has_both].sum() / (with_treated + without)[has_both].sum()
    one, other = (overall, 1 - overall) if plan.design.is_stabilised else (1, 1)
    shares = np.where(has_both, with_treated / np.maximum(with_treated + without, 1e-300), 0.5)
    here = shares[stratum]
    if plan.design.weighting == "att":
        return numbered, np.where(treated, 1, here / (1 - here) * other / one)
    return numbered, np.where(treated, one / here, other / (1 - here))


def _strata_at_quantiles(logit: Floats, basis: Ranked, count: int) -> Ints:
    """R's type 7 on the score, closed on the right. A cut that falls on a score equals it."""
    distinct = logit[run_starts(logit)]
    if len(distinct) <= count:
        return np.searchsorted(distinct, logit)
    so_far = np.cumsum(basis.people).astype(np.int64)
    below, rest = np.divmod((so_far[-1] - 1) * np.arange(1, count), count)
    low = basis.logit[np.searchsorted(so_far, below, side="right")]
    high = basis.logit[np.searchsorted(so_far, np.minimum(below + 1, so_far[-1] - 1), side="right")]
    # In logs, so that scores near 0 and near 1 keep their digits.
    with np.errstate(divide="ignore"):
        shares = np.log([1 - rest / count, rest / count])
    ends = np.array([low, high])
    score, other = (np.logaddexp(*(shares + log_probability(x))) for x in (ends, -ends))
    cuts = np.clip(np.where(rest == 0, low, score - other), low, high)
    # A cut that ties would part nothing, so it parts its score from those below.
    is_idle = (cuts == np.append(cuts[1:], distinct[-1])) & np.isin(cuts, distinct)
    cuts[is_idle] = np.nextafter(cuts[is_idle], -np.inf)
    return np.searchsorted(cuts, logit, side="left")


def _by_score(sample: Sample) -> Floats:
    """The shares of the treated and of the untreated who have each score, in its order."""
    logit, assigned, people, _ = sample.gather(_facts)
    order, logit = ranks(logit)
    by_group = people[order] * np.array([assigned[order], 1 - assigned[order]])
    return np.asarray(
        np.add.reduceat(by_group, run_starts(logit), axis=1) / by_group.sum(1)[:, None]
    )


def concordance(sample: Sample) -> float:
    """The c statistic of a design's scores."""
    treated, untreated = _by_score(sample)
    return float(treated @ (np.cumsum(untreated) - untreated / 2))


def widest_gap(sample: Sample) -> float:
    """Between the two groups' distributions of the score."""
    treated, untreated = _by_score(sample)
    return float(np.abs(np.cumsum(treated - untreated)).max())

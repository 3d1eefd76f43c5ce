"""Totals for the treated and the untreated, and the histogram of their scores."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dra_core.maths.arrays import Floats, Ints
from dra_core.parts.groups import GroupTotals
from dra_core.records.study import GROUPS
from dra_site.analyses.run import SiteRun
from dra_site.analyses.sandwich import sandwich_meat
from dra_site.cohort.design import widest_gap
from dra_site.cohort.histogram import histogram
from dra_site.cohort.sample import Block, Sample
from dra_site.memory.totals import FOLLOW_UP, group_names
from dra_site.parts import Asked, SitePart
from dra_site.release.drafts import Draft, Piece
from dra_site.rows.engine import total

_OF_PEOPLE = [0, 2, 4, 5]  # in `_totals`: the rows, their repeats, their weights and squares
# A preference score from 0.3 to 0.7, as a logit, with a margin for rounding.
_EQUIPOISE = np.log(0.7 / 0.3) + 1e-11

_AREA_DIGITS = 3


def _arms(block: Block) -> tuple[Floats, Floats]:
    treated = block.number("treated")
    return 1 - treated, treated


def _time_at_risk(block: Block, is_timed: bool) -> Floats:
    if not is_timed:
        return np.zeros(len(block))
    end = block.number("response")
    return end - block.number("entry") if block.has("entry") else end


def _totals(block: Block, is_timed: bool) -> Floats:
    """By arm. The last three are the products of `_rate_parts`, where each row is its own id."""
    time, at = _time_at_risk(block, is_timed), block.event_rows
    freq, mass = block.number("freq"), block.mass
    square = block.scaled(mass, "weight")
    plain_time = block.scaled(time, "freq")
    mass_time = block.scaled(plain_time, "weight")
    square_time = block.scaled(mass_time, "weight")
    times, found = square_time * time, []
    for arm in _arms(block):
        events = arm[at]
        counts = (arm @ arm, events.sum(), arm @ freq, events @ freq[at])
        weights = (arm @ mass, arm @ square, events @ mass[at], arm @ mass_time)
        products = (events @ square[at] * is_timed, events @ square_time[at], arm @ times)
        found.append([*counts, *weights, arm @ plain_time, *products])
    return np.transpose(found)


def _rate_parts(block: Block, is_timed: bool) -> Floats:
    event, time = block.event * float(is_timed), _time_at_risk(block, is_timed)
    arms = _arms(block)
    return np.array([arm * part for part in (event, time) for arm in arms])


def _rate_meat(stage: Sample, products: Floats, is_timed: bool) -> Floats:
    if stage.has_clusters:
        return sandwich_meat(stage, 4, _rate_parts, is_timed)
    events, mixed, times = map(np.diag, products)
    return np.block([[events, mixed], [mixed, times]])


def _stage_totals(stage: Sample, is_timed: bool) -> Floats:
    """Events and time are of all the rows. A person counts once in each group that they are in."""
    sums: Floats = total(stage.map(_totals, is_timed))
    if stage.people is not None:
        arm = stage.gather(Block.number, "treated").astype(np.int64)
        entering = stage.only("groups", stage.people.within(arm).first)
        sums[_OF_PEOPLE] = total(entering.map(_totals, is_timed))[_OF_PEOPLE]
        sums[1] = stage.people.count_by(np.where(stage.events(), arm, -1), 2)
    return sums


def _assigned(block: Block) -> Floats | Ints:
    return np.bincount(block.number("assigned").astype(np.int64), block.number("freq"), 2)


def _preferences(block: Block, log_odds: float) -> Floats | Ints:
    is_outside = np.abs(block.number("logit") - log_odds) > _EQUIPOISE
    return np.bincount(is_outside, block.number("freq"), 2)


def _equipoise(before: Sample) -> list[int]:
    """The people in equipoise, and the others. Preference is the score, less the share treated."""
    if not before.scores:
        return [0, 0]
    untreated, treated = total(before.first_rows.map(_assigned))
    log_odds = np.log(treated) - np.log(untreated)
    return [round(people) for people in total(before.first_rows.map(_preferences, log_odds))]


def _overlap(before: Sample) -> float:
    """The area that the groups' histograms share, before any bars are merged.

    Groups can lie apart within one bar. No true area is over 1 less the widest gap between them.
    """
    people = histogram(before)[1]
    if not people.any(axis=1).all():
        return 0.0
    shared = (people / people.sum(axis=1, keepdims=True)).min(axis=0).sum()
    return round(min(float(shared), 1 - widest_gap(before)), _AREA_DIGITS)


def group_totals(before: Sample, after: Sample, fitted: Sample) -> Piece:
    """`after` has the weights that describe the groups, and `fitted` those of the fit."""
    is_timed, stages = before.roles.response.is_time, (before.at_true_times, after.at_true_times)
    sums = np.stack([_stage_totals(stage, is_timed) for stage in stages], axis=1)
    rows, events, people, event_people = np.rint(sums[:4]).astype(np.int64)
    meat = np.array([_rate_meat(stage, sums[9:, at], is_timed) for at, stage in enumerate(stages)])
    # Plain counts of people need no robust error, and for an arm with one event this tells its day.
    is_plain = not (before.plan.rows.weight or before.plan.rows.cluster)
    meat[[is_plain, is_plain and not before.plan.score]] = 0
    weight, square, event_weight, time = sums[4:8]
    sides = _equipoise(stages[0])
    record = GroupTotals(people, event_people, weight, square, event_weight, time, meat)
    record = replace(record, plain_time=sums[8])
    mixing = weight[1].prod() / (weight[1].sum() or 1)
    record = replace(record, in_equipoise=sides[0], out_of_equipoise=sides[1], mixing=mixing)
    if before.scores and not before.plan.is_variant:
        first = stages[0].first_rows
        area = first.table.work.once((before.scores.name, first.groups_name), _overlap, first)
        record = replace(record, overlapping=area * people[0].sum())
    if fitted is not after and fitted.plan.design.weighs_rows:
        record = replace(record, fit_weight=_stage_totals(fitted.at_true_times, is_timed)[4:6])
    if after.plan.rows.subgroup:  # only counts: the run's sums less these could be one person's
        blank = np.zeros((2, 2))
        counts = GroupTotals(people, event_people, blank, blank, blank, blank, np.zeros_like(meat))
        return Piece(GROUPS, counts, rows.ravel(), events.ravel(), rows[0] - rows[1])
    shown, over = np.append(rows[0] - rows[1], sides), [(n, 0) for n in group_names(FOLLOW_UP)]
    return Piece(GROUPS, record, rows.ravel(), events.ravel(), shown, over)


class SiteGroups(SitePart):
    def pieces(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        return [group_totals(run.before, run.described, run.after)]


PART = SiteGroups()

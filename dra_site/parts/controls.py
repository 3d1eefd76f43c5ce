"""Negative controls: the profile of a run's fit, with each of many patterns as its outcome."""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from dra_core.errors import DataError
from dra_core.maths.arrays import Floats, Ints, sum_by
from dra_core.maths.cells import Cells, round_up
from dra_core.maths.cox import Events
from dra_core.maths.profile import NEAR, WIDE
from dra_core.parts.controls import ControlProfiles
from dra_core.plan import Plan
from dra_core.records.parcel import Parcel
from dra_core.records.replies import Profile, ProfileSandwich
from dra_core.records.study import STAGES
from dra_site.analyses.cox import kernel
from dra_site.analyses.cox.by_group import GroupSums
from dra_site.analyses.cox.passes import Placement
from dra_site.analyses.cox.profile import profile_drafts, profile_of_slots
from dra_site.analyses.risk_sets import RiskSets
from dra_site.analyses.run import SiteRun
from dra_site.cohort.roles import STRATUM
from dra_site.cohort.sample import Block, Sample
from dra_site.memory.totals import OF_CONTROLS, IfNear, Total, group_names
from dra_site.parts import Asked, Declaring, SitePart
from dra_site.release.controls import piece_of
from dra_site.release.drafts import Draft, Piece
from dra_site.rows.coded import CodedRecords, records_of
from dra_site.rows.ids import ids_of
from dra_site.rows.raw.series import Series
from dra_site.rows.table import Form, Table


class _Control(NamedTuple):
    counts: Ints  # for the guards, the people and then those with the event, in each group
    events: float
    profile: Parcel


_NO_EVENTS = _Control(np.zeros((2, 2), np.int64), 0, Parcel())


def _followed(run: SiteRun) -> Sample:
    """Everyone, whatever the run's own outcome."""
    plan, table = run.plan.with_outcome(None), run.before.table
    return run.rows_of(plan.on_rows(max_time=None, time_unit=None), table.whole or table)


def control_profiles(run: SiteRun, fewer: Callable[[Sample], Sample] = lambda rows: rows) -> Piece:
    plan, table = run.plan, run.before.table
    table, patterns = table.whole or table, plan.study.negative_controls
    if table.raw and plan.rows.are_split:
        controls = [_of_series(table.raw.series(plan, (each,)), plan) for each in patterns]
    elif _rows_stand_alone(plan, table):
        records = records_of(table, plan)
        cohort = _SortedCohort(fewer(run.once(_followed)), records, plan)
        controls = [cohort.control(*own) for own in _first_days(records, patterns)]
    else:
        each = (run.rows_of(plan.with_outcome(p), table.scratch()) for p in patterns)
        controls = [_repeated(fewer(rows)) for rows in each]
    curves = np.zeros((3, len(controls), WIDE.count))
    meat = np.zeros((len(controls), NEAR.count * plan.sandwich))
    for at, control in enumerate(controls):
        if profile := control.profile.get(Profile):
            curves[:, at] = profile.gain, profile.gradient, profile.information
        if sandwich := control.profile.get(ProfileSandwich):
            meat[at] = sandwich.meat
    events = np.rint([control.events for control in controls]).astype(np.int64)
    counts = np.array([control.counts for control in controls])
    record = ControlProfiles(events, 0 * events, curves[0], curves[1], curves[2], meat)
    return piece_of(record, counts[:, 0], counts[:, 1])


def _rows_stand_alone(plan: Plan, table: Table) -> bool:
    """Whether each is a person at risk from the start, with a weight that no other row moves."""
    if plan.design.trim or plan.design.has_sets or plan.rows.entry:
        return False
    name = plan.rows.cluster
    return not name or (table.has([Form.ID.of(name)]) and ids_of(table, plan) is None)


def _groups(sample: Sample) -> Ints:
    """The run's own check has not seen the rows that only its outcome leaves out."""
    name = sample.plan.model.covariates[0]
    group = sample.gather(Block.column, Form.NUMBER.of(name))
    if not ((group == 0) | (group == 1)).all():
        problem = f'column "{name}" has values other than 0 and 1'
        raise DataError(sample.table.path, problem, "Recode it, since negative_controls need that.")
    return np.asarray(group, dtype=np.int64)


def _repeated(sample: Sample) -> _Control:
    """From the rows of a run that has this control as its outcome."""
    group, events = _groups(sample), kernel.own_events(sample, STRATUM)
    if not len(events.cells):
        return _NO_EVENTS
    if people := sample.people:
        among = (group, np.where(sample.events(), group, -1))
        counts = np.array([people.count_by(codes, 2) for codes in among])
    else:
        counts = np.array([np.bincount(x, minlength=2) for x in (group, group[sample.events()])])
    by_group = GroupSums.of(Placement.own(sample, events.cells))
    drafts = profile_drafts(by_group, Events(events.count, events.weight))
    return _Control(counts, float(events.count.sum()), Parcel(drafts))


def _of_series(series: Series, plan: Plan) -> _Control:
    """Each case is a risk set, with their days outside the one window and inside it."""
    cuts = series.cuts()
    cases, case = np.unique(cuts.person, return_inverse=True)
    if not (size := len(cases)):
        return _NO_EVENTS
    slot = (2 * series.windows_of(cuts) + ~cuts.is_event) * size + case
    days = sum_by(slot, cuts.days.astype(np.float64), 4 * size).reshape(2, 2, size)
    of_events = days[:, 0].sum(axis=0)
    events, by_slot = Events(of_events.astype(np.int64), of_events), days.reshape(2, -1)
    sets = RiskSets(Cells(np.arange(size), np.ones(size)), late_entry=False)
    by_slot = np.pad(by_slot, ((0, 0), (0, 1)))
    counts = np.count_nonzero([days.sum(axis=1), days[:, 0]], axis=2)
    return _Control(
        counts, of_events.sum(), Parcel(profile_of_slots(sets, events, by_slot, by_slot, plan))
    )


def _first_days(records: CodedRecords, patterns: tuple[str, ...]) -> Iterator[tuple[Ints, Floats]]:
    """For each pattern, the rows that have such a record, and their first day. It is one scan."""
    fits = (scipy.sparse.csr_array(records.matching([pattern])[None]) for pattern in patterns)
    controls, size = scipy.sparse.vstack(list(fits)).T.tocsr(), len(records.is_placed)
    parts = [(np.zeros(0, np.int64), np.zeros(0))]
    for row, code, day in records.scan(np.diff(controls.indptr) > 0):
        at, control = controls[code].nonzero()  # two concepts may share a descendant
        parts.append(_least_by(control.astype(np.int64) * size + row[at], day[at]))
    key, day = _least_by(*map(np.concatenate, zip(*parts, strict=True)))
    starts = np.searchsorted(key, size * np.arange(1, len(patterns)))
    return zip(np.split(key % size, starts), np.split(day, starts), strict=True)


def _least_by(key: Ints, values: Floats) -> tuple[Ints, Floats]:
    order = np.argsort(key)
    starts = np.flatnonzero(np.diff(key[order], prepend=-1))
    return key[order[starts]], np.minimum.reduceat(values[order], starts)


class _SortedCohort:
    """The rows by stratum and end of follow-up. A control changes only those who have its code."""

    def __init__(self, sample: Sample, records: CodedRecords, plan: Plan) -> None:
        self._plan = plan
        used = np.flatnonzero(sample.gather(operator.attrgetter("used")))
        stratum, group = sample.gather(Block.codes, STRATUM), _groups(sample)
        end, weight, freq = (sample.gather(Block.number, n) for n in ("response", "weight", "freq"))
        order = np.lexsort((end, stratum))
        order = order[records.is_placed[used[order]]]
        self._place = np.full(len(records.is_placed), -1)  # of each row of the table
        self._place[used[order]] = np.arange(len(order))
        self._end = np.minimum(end[order], plan.rows.max_time or np.inf)
        self._exits = Cells(stratum[order], self._rounded(self._end))
        self._group, self._freq, mass = group[order], freq[order], (weight * freq)[order]
        self._people = np.bincount(self._group, minlength=2)
        # An id is one person however often Freq repeats the row.
        squared = mass**2 if sample.has_clusters else mass * weight[order]
        by_group = np.array([mass, squared])[:, None] * (self._group == np.arange(2)[:, None])
        self._sums = np.pad(by_group.reshape(4, -1), ((0, 0), (0, 1)))

    def _rounded(self, time: Floats) -> Floats:
        unit = self._plan.rows.time_unit
        return round_up(time, unit) if unit else time

    def control(self, rows: Ints, first: Floats) -> _Control:
        at = self._place[rows]
        at, first = at[at >= 0], first[at >= 0]
        prior, is_event = at[first <= 0], (first > 0) & (first <= self._end[at])
        cases = at[is_event]
        if not len(cases):
            return _NO_EVENTS
        cells, cell = Cells.distinct(self._exits.group[cases], self._rounded(first[is_event]))
        size, group = len(cells), self._group
        of_cases = np.array([sum_by(cell, sums, size) for sums in self._sums[:, cases]])
        of_others = self._by_last_cell(cells, but=np.append(prior, cases))
        by_slot = np.hstack([of_cases, of_others, np.zeros((4, 1))])
        count = np.rint(sum_by(cell, self._freq[cases], size)).astype(np.int64)
        events, sets = Events(count, of_cases[:2].sum(axis=0)), RiskSets(cells, late_entry=False)
        drafts = profile_of_slots(sets, events, by_slot[:2], by_slot[2:], self._plan)
        left_out, with_event = (np.bincount(group[each], minlength=2) for each in (prior, cases))
        counts = np.array([self._people - left_out, with_event])
        return _Control(counts, float(count.sum()), Parcel(drafts))

    def _by_last_cell(self, cells: Cells, but: Ints) -> Floats:
        """Sums of those who leave from each event time until the next.

        They are added anew, since a difference would not be quite 0 where no one is left.
        """
        starts = self._exits.up_to(cells.group, np.nextafter(cells.time, -np.inf))
        ends = np.append(starts[1:], len(self._exits))
        ends = np.minimum(ends, self._exits.before(cells.group + 1))
        set_aside, self._sums[:, but] = self._sums[:, but], 0
        sums = np.add.reduceat(self._sums, np.column_stack([starts, ends]).ravel(), axis=1)
        self._sums[:, but] = set_aside
        return np.where(starts < ends, sums[:, ::2], 0)


class SiteControls(SitePart):
    def totals(self, run: SiteRun, declaring: Declaring) -> Iterable[Total]:
        """Their counts are sums of people's diagnoses. In a series each has its own cases."""
        if run.plan.rows.are_split:
            return ()
        like = Total(OF_CONTROLS, frozenset([OF_CONTROLS]), IfNear.REDUCE)
        return declaring.of_groups(run.once(_followed), like)

    def pieces(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        names, by = group_names(OF_CONTROLS, STAGES[1]), asked.surveyor
        if by and (members := asked.allowed.left_out(names)):
            piece = control_profiles(run, lambda rows: by.without(rows, members))
        else:
            piece = run.once(control_profiles)
        return [replace(piece, over=[(name, 0) for name in names])]


PART = SiteControls()

"""A case series: each case's days, cut at their windows, birthdays and events, and made rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy

from dra_core.maths.arrays import Ints, Mask, distinct, run_starts
from dra_core.plan import raw
from dra_core.plan.codes import Patterns
from dra_core.plan.raw import CaseSeries, Window
from dra_core.records.patterns import RecordDoubt
from dra_site.rows.raw.reader import Histories
from dra_site.rows.raw.timeline import Stretches, day_at, moments, person_at, supplied

_DAYS_IN_A_YEAR = 365.25
_MONTHS_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Cases:
    """Those who have a record of a run's outcome or of a control, with each pattern's records."""

    people: Histories
    records: dict[str, Stretches]
    population: int  # of the whole site
    doubts: set[RecordDoubt]

    def of(self, patterns: Iterable[str]) -> Stretches:
        found = (self.records[pattern] for pattern in patterns)
        return Stretches(*map(np.concatenate, zip(*found, strict=True)))

    def count(self, patterns: Iterable[str]) -> int:
        return len(distinct(person_at(self.of(patterns).first)))


class Cuts(NamedTuple):
    """Runs of days, in order, in which only the calendar changes. An event's day stands alone."""

    first: Ints
    last: Ints
    band: Ints
    is_event: Mask

    @property
    def person(self) -> Ints:
        return person_at(self.first)

    @property
    def days(self) -> Ints:
        return self.last - self.first + 1


def months_of(day: Ints) -> Ints:
    """Counted from January 1970."""
    return day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


class Series:
    """The cases of one outcome."""

    def __init__(self, cases: Cases, rules: CaseSeries, outcome: Patterns) -> None:
        self.cases, self.rules, people = cases, rules, cases.people
        records = distinct(cases.of(outcome).first)
        records = records[run_starts(person_at(records))] if rules.first_only else records
        seen = people.observed
        counted = Stretches(seen.first + rules.washout, seen.last).joined(0)
        is_aged = ~np.isnan(people.birth[person_at(records)])
        tests = [seen.hold(records), counted.hold(records), is_aged][: len(rules.reasons)]
        passed = np.cumprod(tests, axis=0).sum(axis=0)
        self.passed = np.full(len(people.ids), -1)  # for each person, how many of the tests
        np.maximum.at(self.passed, person_at(records), passed)
        self._events, is_case = records[passed == len(tests)], self.passed == len(tests)
        self.counted = counted.only(is_case[person_at(counted.first)])
        fills = cases.of(rules.treated_codes)
        fills = fills.only(is_case[person_at(fills.first)])
        self.episodes = supplied(fills, rules.stockpile).joined(rules.refill_gap)

    def days_in(self, window: Window) -> Stretches:
        first, last = self.episodes
        return Stretches(
            first + window.start, last if window.end is None else first + window.end
        ).joined()

    @cached_property
    def _birthdays(self) -> Ints:
        """For each case in turn, the first moment of each of their bands but the youngest."""
        cases = distinct(person_at(self._events))[:, None]
        days = np.ceil(np.round(np.multiply(self.rules.age_bands, _DAYS_IN_A_YEAR), 6))
        return moments(cases, self.cases.people.birth[cases] + days).ravel()

    def cuts(self, *more: Stretches) -> Cuts:
        """Cut also where any of `more` begins or ends."""
        each = (self.counted, *map(self.days_in, self.rules.windows), *more)
        starts = (edge for first, last in each for edge in (first, last + 1))
        edges = distinct(np.concatenate([*starts, self._birthdays, self._events, self._events + 1]))
        first, last = Stretches(edges[:-1], edges[1:] - 1).only(self.counted.hold(edges[:-1]))
        born = np.searchsorted(self._birthdays, first, side="right")
        band = born - np.searchsorted(person_at(self._birthdays), person_at(first))
        return Cuts(first, last, band, Stretches(self._events, self._events).hold(first))

    def windows_of(self, cuts: Cuts, windows: Sequence[Window] | None = None) -> Ints:
        """Each one's first window, counted from 1, or 0 if it is in none."""
        found = np.zeros(len(cuts.first), np.int64)
        for at, window in enumerate(self.rules.windows if windows is None else windows, 1):
            found[(found == 0) & self.days_in(window).hold(cuts.first)] = at
        return found

    def rows(self) -> pa.RecordBatch:
        """One for each event, one for a case's other days that are alike, and one for no case."""
        rules, cuts = self.rules, self.cuts()
        window, person = self.windows_of(cuts), cuts.person
        kind = (person * (len(rules.windows) + 1) + window) * (len(rules.age_bands) + 1) + cuts.band
        kind = np.where(cuts.is_event, -cuts.first, kind)
        _, example, cell = np.unique(kind, return_index=True, return_inverse=True)
        parts = zip(*_by_calendar(cuts, example[cell], rules), strict=True)
        cut, month, days = map(np.concatenate, parts)
        columns = {
            raw.CASE: person[cut].astype(np.int32),
            raw.DAYS: days.astype(np.int32),
            raw.EVENT: cuts.is_event[cut].view(np.int8),
            raw.ONE_TIME: np.ones(len(cut), np.int8),
            **{w.name: (window == at)[cut].view(np.int8) for at, w in enumerate(rules.windows, 1)},
            raw.AGE_BAND: np.array(rules.levels.get(raw.AGE_BAND, [0]), float)[cuts.band[cut]],
            raw.MONTH: (1 + month % 12).astype(np.int8),
            raw.YEAR: (1970 + month // 12).astype(np.int16),
        }
        others = np.flatnonzero((self.passed >= 0) & (self.passed < len(rules.reasons)))
        whose = np.append(person[cut], others)
        is_other = np.arange(len(whose)) >= len(cut)
        return pa.record_batch(
            {
                raw.PERSON: self.cases.people.ids.ids.take(whose),
                raw.PASSED: self.passed[whose].astype(np.int8),
                **{
                    name: pa.array(np.pad(values, (0, len(others))), mask=is_other)
                    for name, values in columns.items()
                },
            }
        )


def _by_calendar(cuts: Cuts, alike: Ints, rules: CaseSeries) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Each kind of cut, each month that the model tells apart, and the days that are in both."""
    first, last = day_at(cuts.first), day_at(cuts.last)
    step = 1 if rules.season else 12 if rules.calendar else 2**20  # in months
    shift = months_of(first).min(initial=0) // 12 * 12
    start, end = ((months_of(day) - shift) // step for day in (first, last))
    months = shift + step * np.arange(end.max(initial=0) + 2)
    edges = months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    months = (months if rules.calendar else months % 12) - shift * rules.calendar
    count = end - start + 1
    for some in np.array_split(np.arange(len(count)), 1 + count.sum() // _MONTHS_AT_ONCE):
        cut = np.repeat(some, count[some])
        at = np.arange(len(cut)) - np.repeat(np.cumsum(count[some]) - end[some] - 1, count[some])
        days = np.minimum(last[cut] + 1, edges[at + 1]) - np.maximum(first[cut], edges[at])
        shape = len(count) + 1, months.max() + 1
        sums = scipy.sparse.csr_array((days, (alike[cut], months[at])), shape=shape).tocoo()
        yield sums.row.astype(np.int64), sums.col + shift * rules.calendar, sums.data

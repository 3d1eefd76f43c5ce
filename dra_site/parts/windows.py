"""Total a case series by window, and compare its events with those that the model expects.

Each check looks within one case's days in one window, so it needs no estimate of the drug's effect.
"""

import math
from collections.abc import Iterable

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Mask, distinct, sum_by
from dra_core.maths.profile import WIDE
from dra_core.parts.windows import (
    PROBE_DAYS,
    SERIES_CHECKS,
    SWINGS,
    WINDOWS,
    SeriesChecks,
    WindowTotals,
)
from dra_core.plan.raw import AGE_BAND, MONTH, YEAR, Window
from dra_core.records.parcel import Parcel
from dra_core.records.shapes import NUMERIC
from dra_core.records.tasks import Ask, Coding, Coefficients
from dra_core.values.labels import OTHER
from dra_site.analyses.run import SiteRun
from dra_site.memory.totals import FOLLOW_UP, group_names
from dra_site.parts import Asked, SitePart
from dra_site.release.drafts import Draft, Piece
from dra_site.rows.raw.series import Series, months_of
from dra_site.rows.raw.timeline import Stretches, day_at

_FARTHEST = 100  # for a coefficient, so that no sum overflows
_DECIMALS = 2


def _cases_by(person: Ints, kind: Ints, size: int) -> Ints:
    return np.bincount(distinct(person * size + kind) % size, minlength=size)


class _Days:
    """A run's days, cut also where the checks look."""

    def __init__(self, run: SiteRun) -> None:
        table, self._model = run.after.table, run.plan.model
        raw = (table.whole or table).raw
        assert raw
        self.series = series = raw.series(run.plan, run.plan.model.outcome_codes)
        probes = series.days_in(Window("", -PROBE_DAYS, -1)), _last_days(series)
        self.cuts = cuts = series.cuts(*probes)
        self.window, self.size = series.windows_of(cuts), len(series.rules.windows) + 1
        self._probes = [probe.hold(cuts.first) for probe in probes]
        origin = day_at(cuts.first).min() if len(cuts.first) else 0
        self._first, self._end = day_at(cuts.first) - origin, day_at(cuts.last) + 1 - origin
        months = months_of(origin + np.arange(self._end.max(initial=0) + 1))
        self._months, self._month = np.unique(months, return_inverse=True)  # that of each day
        self.cases = _cases_by(cuts.person, self.window, self.size)
        is_event = cuts.is_event
        self.with_event = _cases_by(cuts.person[is_event], self.window[is_event], self.size)

    def totals(self, is_blind: bool) -> Piece:
        cuts, passed, shown = self.cuts, self.series.passed, int(not is_blind)
        days = np.bincount(self.window, cuts.days, self.size).astype(np.int64)
        events = np.bincount(self.window[cuts.is_event], minlength=self.size) * shown
        cases, everyone = len(distinct(cuts.person)), max(self.series.cases.population, 1)
        share = math.ceil(100 * np.count_nonzero(passed >= 0) / everyone) / 100
        record = WindowTotals(days, events, cases, cases * share)
        return Piece(
            WINDOWS,
            record,
            self.cases,
            self.with_event * shown,
            events,
            [(n, 0) for n in group_names(FOLLOW_UP)],
        )

    def checks(self, task: Parcel) -> Piece:
        """At the task's coefficients, or else at none."""
        cuts, rules = self.cuts, self.series.rules
        by_age = self._ratios(task, AGE_BAND, rules.levels.get(AGE_BAND, ["0"]))[cuts.band]
        by_month = self._ratios(task, MONTH, map(str, 1 + self._months % 12))
        by_day = (by_month * self._ratios(task, YEAR, map(str, 1970 + self._months // 12)))[
            self._month
        ]
        so_far = np.append(0, np.cumsum(by_day))
        # Beside a month with no events, rounding may lose another's days altogether.
        weight = by_age * np.maximum(so_far[self._end] - so_far[self._first], by_day[self._first])
        # A window before exposure would hide the very days in question.
        later = [window for window in rules.windows if window.end is None or window.end >= 0]
        windows = self.series.windows_of(cuts, later), self.window
        strata = [np.unique(cuts.person * self.size + w, return_inverse=True)[1] for w in windows]
        probes = [self._probe(*each, weight) for each in zip(self._probes, strata, strict=True)]
        rate = np.bincount(strata[1], cuts.is_event) / np.bincount(strata[1], weight)
        trend = self._trend(rate[strata[1]] * by_age, by_day)
        by_window = np.hstack([1, *(self._ratios(task, w.name, [NUMERIC]) for w in rules.windows)])
        surprise = [self._surprise(at, weight, by_window) for at in range(1, self.size)]
        record = SeriesChecks(*(np.round(each, _DECIMALS) for each in (probes, trend, surprise)))
        cases = [len(distinct(cuts.person[probe])) for probe in self._probes]
        events = [len(distinct(cuts.person[probe & cuts.is_event])) for probe in self._probes]
        people = np.append(self.cases, cases)
        return Piece(SERIES_CHECKS, record, people, np.array(events), people[:0])

    def _ratios(self, task: Parcel, name: str, levels: Iterable[str]) -> Floats:
        """The model's, for some levels of a term."""
        betas: dict[tuple[str, str], float] = {}
        if given := task.get(Coefficients):
            terms = task[Coding]
            betas = dict(
                zip(zip(terms.variable, terms.level, strict=True), given.beta, strict=True)
            )
        named = self._model.declared_levels(name)
        known = (level if level in named or not named else OTHER for level in levels)
        found = np.array([betas.get((name, level), 0.0) for level in known])
        return np.asarray(np.exp(found.clip(-_FARTHEST, _FARTHEST)))

    def _probe(self, is_in: Mask, stratum: Ints, weight: Floats) -> Floats:
        is_event = self.cuts.is_event
        share = np.bincount(stratum, weight * is_in) / np.bincount(stratum, weight)
        share, inside = share[stratum[is_event]], is_in[is_event]
        return np.array([(1 - share) @ inside, share @ ~inside, share @ (1 - share)])

    def _trend(self, rate: Floats, by_day: Floats) -> Floats:
        """Each month's events are as likely to be that much too many as too few."""
        steps = sum_by(self._first, rate, len(by_day)) - sum_by(self._end, rate, len(by_day))
        expected = np.bincount(self._month, np.cumsum(steps) * by_day).clip(0)
        observed = np.bincount(self._month[self._first[self.cuts.is_event]], None, len(expected))
        above, below = (
            np.outer(np.log(ratio), observed) - np.outer(ratio - 1, expected)
            for ratio in (SWINGS, 1 / SWINGS)
        )
        return np.asarray((np.logaddexp(above, below) - np.log(2)).sum(axis=1))

    def _surprise(self, at: int, weight: Floats, by_window: Floats) -> Floats:
        if self.with_event[at]:
            return np.zeros(WIDE.count)
        person, is_in = self.cuts.person, self.window == at
        inside = np.bincount(person, weight * is_in)
        outside = np.bincount(person, weight * ~is_in * by_window[self.window])
        cases = person[self.cuts.is_event]
        odds = (inside[cases] / outside[cases])[inside[cases] > 0]
        return np.array([np.log1p(ratio * odds).sum() for ratio in np.exp(WIDE.beta)])


def _last_days(series: Series) -> Stretches:
    """Of observation, unless that ends with the data, which no event can bring about."""
    last = series.counted.last
    last = last[day_at(last) < day_at(last).max(initial=0)]
    return Stretches(last - PROBE_DAYS + 1, last).joined()


class SiteWindows(SitePart):
    def pieces(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        yield run.once(_Days).totals(run.plan.blind)
        if not run.plan.blind:
            yield run.once(_Days).checks(asked.task)

    def later(self, run: SiteRun, asked: Asked) -> Iterable[Draft]:
        is_last = Coefficients in asked.task and asked.task[Ask].summary
        return [run.once(_Days).checks(asked.task)] if is_last else ()


PART = SiteWindows()

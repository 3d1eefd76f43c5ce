"""The table `windows`, and the checks of a case series."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import scipy

from dra_center.findings.coefficients import Estimates
from dra_center.findings.held import held_note
from dra_center.findings.part import CenterPart, Finding, Measured
from dra_center.parts import FirstRound
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_center.tables.diagnostics import THRESHOLDS
from dra_core.maths.arrays import Floats
from dra_core.maths.profile import WIDE
from dra_core.parts.windows import SERIES_CHECKS, SWINGS, WINDOWS, SeriesChecks, WindowTotals
from dra_core.plan.raw import CaseSeries
from dra_core.records.parcel import Parcel

NO_EVENTS = "no events"
_QUANTILE = frames.normal_quantile(0.05)
_TOO_FEW = "Its events are too few to rule out twice the threshold."


def _limits_of_probe(inside: float, outside: float, variance: float) -> tuple[float, float]:
    """Score limits of Mantel and Haenszel's ratio, with half an event's grace for small counts."""

    def least(above: float, below: float) -> float:
        middle = above * below + _QUANTILE**2 * variance / 2
        return float(above**2 / (middle + np.sqrt(middle**2 - (above * below) ** 2)))

    with np.errstate(divide="ignore"):
        return least(max(inside - 0.5, 0), outside), np.divide(1, least(outside, inside + 0.5))


def _probed(sums: Floats) -> tuple[float, float] | None:
    """How near to 1 the ratio may be, and how far from it, whichever side it is on."""
    if not sums[2] > 0:
        return None
    low, high = _limits_of_probe(*sums)
    return max(low, 1 / high, 1), max(high, 1 / low if low else np.inf)


def _swung(trend: Floats) -> tuple[float, float]:
    likely = SWINGS[trend >= trend.max() - _QUANTILE**2 / 2]
    return float(likely[0]), float(likely[-1])


class Windows(CenterPart):
    def __init__(self, first: FirstRound) -> None:
        self._first, self._plan, series = first, first.plan, first.plan.rows.cohort
        assert isinstance(series, CaseSeries)
        self._series, self._size = series, len(series.windows)
        self._totals = first.pool.total_of_those_sent(WindowTotals, window=self._size + 1)
        self._held = held_note(first.plan, first.pool.holding_back(WINDOWS))
        self._note_checks(first.pool)

    def _note_checks(self, pool: Pool) -> None:
        shape = {"swing": len(SWINGS), "risk_window": self._size, "node": WIDE.count}
        self._checks = pool.total_of_those_sent(SeriesChecks, None, probe=2, probe_sum=3, **shape)
        self._checks_held = held_note(self._plan, pool.holding_back(SERIES_CHECKS))

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        if pool.total_of_those_sent(SeriesChecks):
            self._note_checks(pool)

    def finish(self) -> Finding:
        finding, size, totals = Finding(measured=dict(self._measured())), self._size, self._totals
        beta, error, upper = np.full((3, size), np.nan)
        notes, is_empty = [""] * size, np.zeros(size, dtype=bool)
        if self._plan.is_fitted:
            estimates, status = self._first.fit.estimates()
            error = estimates.errors(estimates.covariance)[:size]
            beta = np.where(estimates.usable, estimates.beta, np.nan)[:size]
            is_empty = (estimates.infinite & (estimates.beta < 0))[:size]
            upper = np.array([self._upper_limit(at) if is_empty[at] else 0 for at in range(size)])
            notes = _notes(estimates, size, status.code == 2)
            if status.code == 1 and (is_empty == estimates.infinite[:size]).all():
                empty = "Converged, but for the windows or levels of time that have no events."
                finding.status = replace(status, code=0, reason=empty)
            finding.facts.append(("Events", self._first.rows.events))
        margin, blank = frames.normal_quantile(self._plan.model.alpha) * error, [None] * size
        events = totals.events[1:] if totals and self._plan.is_fitted else blank
        finding.tables["windows"] = frames.table(
            ("Window", [window.name for window in self._series.windows]),
            ("Events", pa.array(events, pa.int64())),
            ("Days", pa.array(totals.days[1:] if totals else blank, pa.int64())),
            ("Estimate", beta),
            ("StdErr", error),
            ("RateRatio", np.where(is_empty, 0, np.exp(beta))),
            ("LowerCL", np.where(is_empty, 0, np.exp(beta - margin))),
            ("UpperCL", np.where(is_empty, upper, np.exp(beta + margin))),
            (
                "Note",
                [
                    "; ".join(filter(None, (n, self._held and f"totals {self._held}")))
                    for n in notes
                ],
            ),
        )
        return finding

    def _upper_limit(self, at: int) -> float:
        """The rate ratio at which a window would have no events only half as often as alpha."""
        if self._checks is None:
            return np.nan
        excess = WIDE.through(self._checks.surprise[at]) + np.log(self._plan.model.alpha / 2)
        if not excess(-WIDE.reach) < 0 < excess(WIDE.reach):
            return np.nan
        return float(np.exp(scipy.optimize.brentq(excess, -WIDE.reach, WIDE.reach)))

    def _measured(self) -> Iterator[tuple[str, Measured]]:
        totals, checks = self._totals, self._checks
        if self._series.first_only:
            share = totals.common / totals.cases if totals and totals.cases else None
            yield "common_outcome", Measured(share, [f"It was {self._held}."] * bool(self._held))
        found = [*map(_probed, checks.probes), _swung(checks.trend)] if checks else [None] * 3
        doubts = [f"It was {self._checks_held}."] * bool(self._checks_held)
        for check, limits in zip(
            ("pre_exposure", "observation_end", "time_trend"), found, strict=True
        ):
            if limits is None:
                yield check, Measured(None, doubts or ["No case has days to compare."])
            else:
                is_weak = limits[0] <= THRESHOLDS[check] < limits[1] / 2
                yield check, Measured(limits[0], [*doubts, *[_TOO_FEW] * bool(is_weak)])


def _notes(estimates: Estimates, size: int, is_unfinished: bool) -> list[str]:
    faults = [~estimates.kept, estimates.infinite & (estimates.beta < 0), estimates.infinite]
    otherwise = "not converged" * is_unfinished
    return list(np.select(faults, ["aliased", NO_EVENTS, "infinite"], otherwise)[:size].tolist())


def begin(first: FirstRound) -> Iterator[CenterPart]:
    yield Windows(first)

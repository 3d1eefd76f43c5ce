"""From sums over risk sets to the terms of the partial likelihood.

Sums come as matrices with a column per cell. Row 0 holds the sum of r = w exp(b'z), and the other
rows the sums of r z. Everything is formed from ratios to row 0, so no square can overflow.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dra_core.maths.arrays import Floats, Ints, run_starts

_EVENTS_AT_ONCE = 2**20
_WIDEST_LOG = 600  # of a sum whose reciprocal can still be multiplied safely


@dataclass(frozen=True)
class Events:
    """Per cell: how many events tie, and their total weight."""

    count: Ints
    weight: Floats


@dataclass(frozen=True)
class CellSums:
    """The sums over the risk set at each event time. They add across sites and chunks."""

    at_risk: Floats
    tied: Floats | None  # over the events alone; None under Breslow

    def predicted(self, step: Floats) -> "CellSums":
        """Row 0 after a step in the coefficients, with an error of second order."""

        def moved(sums: Floats) -> Floats:
            logs = np.log(sums[0]) + step @ sums[1:] / sums[0]
            logs = np.nan_to_num(logs, nan=-_WIDEST_LOG).clip(-_WIDEST_LOG, _WIDEST_LOG)
            return np.atleast_2d(np.exp(logs))

        at_risk = moved(self.at_risk)
        return CellSums(
            at_risk, None if self.tied is None else np.minimum(moved(self.tied), at_risk)
        )

    @property
    def is_in_range(self) -> bool:
        return bool((np.abs(np.log(self.at_risk[0])) < _WIDEST_LOG).all())

    @property
    def tied_share(self) -> Floats:
        tied = 0.0 if self.tied is None else self.tied[0]
        return np.asarray(tied / self.at_risk[0])


class CoxTerms:
    """Each event time's share in the log-likelihood, its gradient and its information.

    For the s-th of d tied events, f = (s - 1) / d under Efron and 0 under Breslow.

    Its denominator is D = S0 - f Q0 = S0 / u, where u = 1 / (1 - f Q0 / S0).
    """

    def __init__(self, events: Events, sums: CellSums) -> None:
        self.events = events
        self.sums = sums
        self._s0 = sums.at_risk[0]
        self._share = sums.tied_share
        means = np.zeros((3, len(self._s0)))
        for cell, f in self._later_events():
            u = 1 / (1 - f * self._share[cell])
            self._add_means(means, cell, u - 1, f * u, np.log(u))
        self._u, self._fu, self._log = 1 + means[0], means[1], -means[2]

    def _later_events(self) -> Iterator[tuple[Ints, Floats]]:
        """Each event with f above 0: its cell, and f. In blocks, as Freq can be huge."""
        if self.sums.tied is None or not len(self._s0):
            return
        ends = np.cumsum(self.events.count - 1)
        for start in range(0, int(ends[-1]), _EVENTS_AT_ONCE):
            stop = min(start + _EVENTS_AT_ONCE, int(ends[-1]))
            counts = np.diff(np.clip(ends, start, stop), prepend=start).astype(np.int64)
            cell = np.repeat(np.arange(len(ends)), counts)
            yield cell, (ends[cell] - np.arange(start, stop)) / self.events.count[cell]

    def _add_means(self, means: Floats, cell: Ints, *values: Floats) -> None:
        """To each row, these events' share in their cell's mean of one of the values."""
        starts = run_starts(cell)
        sums = np.array([np.add.reduceat(each, starts) for each in values])
        means[:, cell[starts]] += sums / self.events.count[cell[starts]]

    @property
    def at_risk_increment(self) -> Floats:
        return np.asarray(self.events.weight * self._u / self._s0)

    @property
    def own_event_increment(self) -> Floats:
        return np.asarray(self.events.weight * self._fu / self._s0)

    def loglik(self, beta: Floats, event_total: Floats) -> float:
        return float(beta @ event_total - self.events.weight @ (np.log(self._s0) + self._log))

    def gradient(self, event_total: Floats) -> Floats:
        return np.asarray(event_total - self.event_means @ self.events.weight)

    @cached_property
    def _ratios(self) -> tuple[Floats, Floats | None]:
        tied = self.sums.tied
        return self.sums.at_risk[1:] / self._s0, None if tied is None else tied[1:] / self._s0

    def _mix(self, of_at_risk: Floats, of_tied: Floats) -> Floats:
        at_risk, tied = self._ratios
        return at_risk * of_at_risk if tied is None else at_risk * of_at_risk - tied * of_tied

    @property
    def event_means(self) -> Floats:
        """The risk set's covariate means, averaged over a cell's tied events."""
        return self._mix(self._u, self._fu)

    def _squares(self, other_share: Floats) -> Floats:
        """Per cell, the means of u v, f u v and f f u v, where v is u at the other share."""
        squares = np.zeros((3, len(self._s0)))
        squares[0] = 1
        for cell, f in self._later_events():
            uv = 1 / ((1 - f * self._share[cell]) * (1 - f * other_share[cell]))
            self._add_means(squares, cell, uv - 1, f * uv, f * f * uv)
        return squares

    @cached_property
    def _own_squares(self) -> Floats:
        return self._squares(self._share)

    def _outer(self, squares: Floats, weight: Floats) -> Floats:
        at_risk, tied = self._ratios
        plain, once, twice = squares * weight
        outer = self._mix(plain, once) @ at_risk.T
        if tied is not None:
            outer -= self._mix(once, twice) @ tied.T
        return (outer + outer.T) / 2

    def information(
        self, products: Floats, predicted: "CoxTerms | None" = None, scale: Floats | float = 1.0
    ) -> Floats:
        """A - B, where A is `products`, and both weight each cell by `scale`.

        If A was summed with predicted increments, each event's share of it is off by q = true D /
        predicted D. Weighting B alike keeps the difference a sum of covariances, which no poor
        prediction can make indefinite.
        """
        if predicted is None:
            return products - self._outer(self._own_squares, self.events.weight * scale)
        weight = self.events.weight * self._s0 / predicted._s0
        outer = self._outer(self._squares(predicted._share), weight * scale)
        mean_q = weight @ (predicted._u - self._share * predicted._fu) / self.events.weight.sum()
        return np.asarray((products - outer) / mean_q)

    def increment_means(self) -> tuple[Floats, Floats]:
        """Both increments, with each event's share multiplied by its risk set's means."""
        plain, once, twice = self._own_squares * (self.events.weight / self._s0)
        return self._mix(plain, once), self._mix(once, twice)


def transformed_time(time: Floats, transform: str | None) -> Floats:
    """The function of time along which `ph_test` looks for a trend."""
    return np.log(time) if transform == "log" else time

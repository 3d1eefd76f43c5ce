"""One curve of cumulative incidence (Aalen and Johansen), and each person's influence on it.

With no competing events it is 1 less Kaplan and Meier's curve. The variance is the sum of the
people's squared influences: the infinitesimal jackknife. A person's influence on the risk F at
any time is `state @ basis`, where the basis (1, -F, G) is the same for everyone, and the state
changes only where one of their rows begins or ends. A fourth member of the state serves the
area under F. So all the variances follow from the running sum of state state'.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Labels, positions
from dra_core.maths.cells import Cells

STATE_SIZE = 4


def _before(values: Floats, first: float = 0.0) -> Floats:
    return np.append(first, values)[:-1]


@dataclass(frozen=True)
class Incidence:
    """One curve of cumulative incidence, from the weights at risk and leaving at each step."""

    time: Floats
    at_risk: Floats
    events: Floats
    competing: Floats

    @cached_property
    def _per_person(self) -> Floats:
        return np.divide(1, self.at_risk, out=np.zeros(len(self.time)), where=self.at_risk > 0)

    @cached_property
    def _per_survivor(self) -> Floats:
        survivors = self.at_risk - self.events - self.competing
        some = survivors > 1e-12 * self.at_risk
        return np.divide(1, survivors, out=np.zeros(len(self.time)), where=some)

    @cached_property
    def _hazard(self) -> Floats:
        """Of leaving by either kind of event."""
        is_emptied = (self._per_survivor == 0) & (self.at_risk > 0)
        return np.where(is_emptied, 1, (self.events + self.competing) * self._per_person)

    @cached_property
    def _free_before(self) -> Floats:
        return _before(np.cumprod(1 - self._hazard, dtype=np.float64), 1.0)

    @cached_property
    def risk(self) -> Floats:
        return np.minimum(np.cumsum(self._free_before * self.events * self._per_person), 1)

    @cached_property
    def _observed(self) -> Floats:
        """What leaving adds to the state's first two members, by status."""
        competing = np.array([self.risk * self._per_survivor, self._per_survivor])
        event = competing + np.array([self._free_before * self._per_person, 0 * self.risk])
        return np.array([0 * event, event, competing])

    @cached_property
    def _expected(self) -> Floats:
        """What being at risk takes off them, up to each step."""
        _, event, competing = self._observed
        each = (event * self.events + competing * self.competing) * self._per_person
        return np.cumsum(each, axis=1)

    @cached_property
    def _basis(self) -> Floats:
        first, second = self._expected
        return np.array([np.ones(len(self.time)), -self.risk, self.risk * second - first])

    @cached_property
    def _basis_area(self) -> Floats:
        """From the first step up to each."""
        areas = np.cumsum(self._basis[:, :-1] * np.diff(self.time), axis=1)
        return np.pad(areas, ((0, 0), (1, 0)))[:, : len(self.time)]

    def _change(self, first_two: Floats, third: float) -> Floats:
        three = np.vstack([first_two, np.full(len(self.time), third)])
        return np.vstack([three, -(three * self._basis_area).sum(axis=0)])

    def entering(self) -> Floats:
        """The change of state for a row of weight 1, by the step at which it is first at risk."""
        return self._change(np.array([_before(each) for each in self._expected]), 1)

    def leaving(self) -> Floats:
        """The same by its status, and by the step at which it is last at risk."""
        return np.array([self._change(own - self._expected, -1) for own in self._observed])

    def squares_from_the_start(self, weight_square: Floats) -> Floats:
        """Changes in the sum of state state', where each row is a person who enters at once.

        `weight_square` is of those who leave, by status and step. The censored come first.
        """
        ended = self.leaving() + np.array([[0.0], [0], [1], [0]])
        changes = np.einsum("sj,saj,sbj->abj", weight_square, ended, ended)
        changes[2, 2] -= weight_square.sum(axis=0)
        changes[2, 2, :1] += weight_square.sum()
        return np.asarray(changes)

    def squares_of_events(self, weight_square: Floats) -> Floats:
        """The same from the events alone, which is nearly right whenever people enter."""
        observed = np.array([self._change(own, 0) for own in self._observed])
        return np.asarray(np.einsum("sj,saj,sbj->abj", weight_square, observed, observed))

    def _area_basis(self, times: Floats) -> Floats:
        at = self.step_at(times)
        basis, area = (np.pad(x, ((0, 0), (0, 1)))[:, at] for x in (self._basis, self._basis_area))
        since = times - np.append(self.time, 0)[at]
        return np.vstack([area + basis * since, at >= 0])

    def bases(self, times: Floats) -> Floats:
        """What turns a state into an influence: by the risk or its area, by member, and by time."""
        of_risk = np.pad(self._basis, ((0, 1), (0, 1)))[:, self.step_at(times)]
        return np.array([of_risk, self._area_basis(times)])

    def measures(self, times: Floats) -> Floats:
        """The risk at each time, and the area under it."""
        return np.array([np.append(self.risk, 0)[self.step_at(times)], self.area(times)])

    def step_at(self, times: Floats) -> Ints:
        """The last step up to each time; -1 before the first."""
        return np.searchsorted(self.time, times * (1 + 1e-12), side="right") - 1

    def area(self, times: Floats) -> Floats:
        """Under the risk, up to each time."""
        return np.asarray(-self._area_basis(times)[1])

    def variances(self, changes: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Of the risk at each step, and of its area up to each time."""
        squares, area = np.cumsum(changes, axis=-1), self._area_basis(times)
        of_risk = np.einsum("aj,abj,bj->j", self._basis, squares[:3, :3], self._basis)
        then = np.pad(squares, ((0, 0), (0, 0), (0, 1)))[..., self.step_at(times)]
        return of_risk, np.einsum("aj,abj,bj->j", area, then, area)

    def greenwood(self, times: Floats) -> tuple[Floats, Floats]:
        """The same two by Greenwood's formula, for counts of people with no competing events."""
        each = self._hazard * self._per_survivor
        survival_area = self._basis_area[0] + self._basis_area[1]
        of_area = [
            each[: at + 1] @ (whole - survival_area[: at + 1]) ** 2
            for at, whole in zip(
                self.step_at(times), self._area_basis(times)[:2].sum(0), strict=True
            )
        ]
        return (1 - self.risk) ** 2 * np.cumsum(each), np.array(of_area)


def curves_of(
    cells: Cells, count: int, at_risk: Floats, events: Floats, competing: Floats
) -> list[tuple[slice, Incidence]]:
    """Each of `count` curves, with its place among the cells."""
    edges = np.searchsorted(cells.group, np.arange(count + 1))
    places = [slice(start, end) for start, end in itertools.pairwise(edges)]
    return [
        (at, Incidence(cells.time[at], at_risk[at], events[at], competing[at])) for at in places
    ]


def with_times(levels: Labels, labels: Labels, cells: Cells, times: Sequence[float]) -> Cells:
    """Event times by their curve among `levels`, with further times in every curve."""
    group = np.append(
        positions(labels, levels)[cells.group], np.repeat(np.arange(len(levels)), len(times))
    )
    return Cells.distinct(group, np.append(cells.time, np.tile(times, len(levels))))[0]

"""All that the guards know of a run's rows. None of it leaves as it is.

They are counts of stored rows, whatever `Freq` says: a request could name any column as `Freq`.
Where `id_var` names people, all of one person's rows in a group count as one row, and all their
events there as one event.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dra_core.maths.arrays import Floats, Ints
from dra_site.release.thresholds import few


@dataclass(frozen=True)
class Tally:
    """The rows, events and weight in each level, side or stratum."""

    rows: Ints
    events: Ints
    people: Ints
    event_people: Ints
    weight: Floats

    @classmethod
    def of(cls, sums: Floats) -> "Tally":
        rows, events, people, event_people = np.rint(sums[:4]).astype(np.int64)
        return cls(rows, events, people, event_people, sums[4])


@dataclass(frozen=True)
class Concentration:
    """The logarithms of sum(r) and sum(r r), for the rows' shares r in a sum."""

    log_sum: float = -np.inf
    log_square: float = -np.inf

    @classmethod
    def of(cls, log_share: Floats) -> "Concentration":
        top = float(log_share.max(initial=-np.inf))
        if not np.isfinite(top):
            return cls()
        share = np.exp(log_share - top)
        return cls(top + np.log(share.sum()), 2 * top + np.log(share @ share))

    @classmethod
    def of_shares(cls, share: Floats) -> "Concentration":
        top = float(share.max(initial=0))
        if not 0 < top < np.inf:
            return cls()
        share = share / top
        return cls(np.log(top * share.sum()), 2 * np.log(top) + np.log(share @ share))

    def __add__(self, other: "Concentration") -> "Concentration":
        return Concentration(
            np.logaddexp(self.log_sum, other.log_sum),
            np.logaddexp(self.log_square, other.log_square),
        )

    @property
    def effective_rows(self) -> float:
        return float(np.exp(2 * self.log_sum - self.log_square)) if np.isfinite(self.log_sum) else 0


class Split(NamedTuple):
    """Rows and events in each level of a class variable, or on each side of a two-valued one."""

    variable: str
    rows: Ints
    events: Ints


class FlagPairs(NamedTuple):
    """The people with each two of a model's 0/1 columns. First is everyone; last, the events."""

    names: Sequence[str] = ("", "")
    both: Ints = np.zeros((2, 2), dtype=np.int64)
    held: Callable[[], Iterable[Floats]] = tuple  # by this site's people, a column for each

    @property
    def cells(self) -> Ints:
        """By the side of one column, that of another, and those two."""
        each, both = np.diag(self.both), self.both
        lacking = both[0, 0] - each[:, None] - each + both
        return np.array([[lacking, each - both], [each[:, None] - both, both]])

    @property
    def fewest(self) -> int:
        return int(min(self.cells[self.cells > 0], default=0))

    def thin_cells(self, least: int) -> Ints:
        """Those of two terms that hold a few people: the two, and the side of each."""
        cells = self.cells[..., :-1, :-1]
        return np.argwhere(np.triu((cells > 0) & (cells < least), 1))[:, [2, 3, 0, 1]]

    def isolating(self, most: float, ridge: float, with_events: bool, least: int) -> list[str]:
        """The columns that together give one of this site's people more leverage than that.

        Those with under `least` on one side do so alone, and are another guard's concern.
        """
        each = np.diag(self.both)[: None if with_events else -1]
        at = np.flatnonzero([not few([n, each[0] - n], least) for n in each])
        spread, axes = np.linalg.eigh(self.both[np.ix_(at, at)] + ridge * np.eye(len(at)))
        if len(at) < most * spread[spread > 2 * ridge].min(initial=np.inf):
            return []
        whitening = (axes / np.sqrt(np.maximum(spread, ridge))).T
        for part in self.held():
            leverage = np.sum((whitening @ part[at]) ** 2, axis=0)
            if leverage.max(initial=0) > most:
                mix = np.abs(whitening.T @ whitening @ part[at, leverage.argmax()])
                return [self.names[n] for n in at[mix > mix.max() / 2].tolist() if self.names[n]]
        return []


@dataclass(frozen=True)
class Counts:
    """A run's people and events, overall and by each value of its columns."""

    rows: int
    events: int
    left_out: Mapping[str, int]
    event_column: str | None  # the column that says who had an event
    codes: Mapping[str, int]  # the rows with each of its codes, if it holds codes
    strata: Tally
    splits: Sequence[Split]
    unusual: Mapping[str, int]  # per column of numbers, the rows that lack its commonest value
    terms: int
    given_weights: Concentration  # of Weight, Freq and the offset together
    score_weights: Concentration
    pairs: FlagPairs = FlagPairs()  # noqa: RUF009
    # Per measurement with a value far out: the two farthest people's squares, over all the others'.
    outliers: Mapping[str, float] = field(default_factory=dict)
    competing: int = 0  # the people with a competing event, under fine_gray
    is_exposure_alone: bool = False  # a Cox or logistic model of one flag, which sums no covariate

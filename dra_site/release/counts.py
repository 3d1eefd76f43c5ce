"""All that the guards know of a run's rows. None of it leaves as it is.

They are counts of stored rows, whatever `Freq` says: a request could name any column as `Freq`.
Where `id_var` names people, all of one person's rows in a group count as one row, and all their
events there as one event.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dra_core.maths.arrays import Floats, Ints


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
    fewest_in_pairs: int  # in any cell of the table of two yes/no columns


class RowSets(NamedTuple):
    """A bit for each row of the file, packed: the untreated's, and then the treated's.

    A person with several rows is at the first of them.
    """

    size: int
    before: NDArray[np.uint8]
    after: NDArray[np.uint8]
    events: NDArray[np.uint8]  # after the design

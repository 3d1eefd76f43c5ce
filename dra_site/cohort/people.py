"""The people behind a run's rows, where one person may have several."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Mask, distinct


@dataclass(frozen=True)
class People:
    """The person whom each of a run's rows belongs to, and the order of a person's rows.

    Each array, here and in the arguments, has a value for every used row of the site.
    """

    person: Ints  # numbered from 0, with no gaps
    turn: Ints  # least for a person's earliest row

    @classmethod
    def of(cls, number: Ints, turn: Ints) -> "People":
        return cls(np.unique(number, return_inverse=True)[1], turn)

    def __len__(self) -> int:
        return int(self.person.max(initial=-1)) + 1

    def earliest(self, among: Mask) -> Mask:
        """Each person's first row of these."""
        least = np.full(len(self), np.iinfo(np.int64).max)
        np.minimum.at(least, self.person[among], self.turn[among])
        return np.asarray(self.turn == least[self.person])

    @cached_property
    def first(self) -> Mask:
        return self.earliest(np.ones(len(self.person), dtype=bool))

    def within(self, codes: Ints) -> "People":
        """A person counts anew for each code that their rows have."""
        dense = np.unique(codes, return_inverse=True)[1]
        return People.of(dense * len(self) + self.person, self.turn)

    def count(self, among: Mask) -> int:
        return int(np.count_nonzero(np.bincount(self.person[among])))

    def count_by(self, codes: Ints, size: int) -> Ints:
        """The people who have a row with each code. A code of -1 is not counted."""
        pairs = distinct(self.person * (size + 1) + codes + 1)
        return np.bincount(pairs % (size + 1), minlength=size + 1)[1:]

    def greatest(self, values: Floats | Mask) -> Floats:
        """For each person."""
        most = np.full(len(self), -np.inf)
        np.maximum.at(most, self.person, values.astype(np.float64, copy=False))
        return most

    def steady(self, values: Floats) -> Floats:
        """For each person the value that all their rows have, or NaN."""
        values = values.astype(np.float64, copy=False)
        most = self.greatest(values)
        return np.where(most == -self.greatest(-values), most, np.nan)

    def is_steady(self, values: Floats, tolerance: float = 0) -> bool:
        """Whether no person's rows differ by more."""
        return bool((self.greatest(values)[self.person] - values <= tolerance).all())

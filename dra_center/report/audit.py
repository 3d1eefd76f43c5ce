"""The audit of counts: which can be shown so that no secret follows by adding and subtracting.

Each count is an unknown. What a reader knows is a set of linear combinations of the unknowns: the
identities, such as "the groups add up to the total", and the counts shown so far. A count is shown
unless that would bring a secret into their span. A count that is refused never enters the span
later either, for it would bring that secret with it.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from fractions import Fraction

Combination = Mapping[Hashable, int]
_Vector = dict[int, Fraction]


def _eliminated(vector: _Vector, pivot: int, row: _Vector) -> _Vector:
    """`row` has 1 at `pivot`."""
    factor, result = vector[pivot], dict(vector)
    for at, weight in row.items():
        result[at] = result.get(at, Fraction(0)) - factor * weight
    return {at: weight for at, weight in result.items() if weight}


class CountAudit:
    """What a reader can work out from the counts shown so far, and what must stay secret."""

    def __init__(self, identities: Iterable[Combination], secrets: Iterable[Combination]) -> None:
        self._places: dict[Hashable, int] = {}
        self._known: dict[int, _Vector] = {}  # in echelon form, by each row's last place
        self._secrets: list[_Vector] = []  # less what is known
        self._secrets_at: dict[int, set[int]] = defaultdict(set)
        for identity in identities:
            self._learn(self._unknown_part(identity))
        for number, secret in enumerate(secrets):
            self._secrets.append(self._unknown_part(secret))
            for at in self._secrets[number]:
                self._secrets_at[at].add(number)

    def allows(self, count: Hashable) -> bool:
        """Whether a count can be shown. If so, it is taken as shown."""
        return self._learn(self._unknown_part({count: 1}))

    def _unknown_part(self, combination: Combination) -> _Vector:
        vector = {
            self._places.setdefault(count, len(self._places)): Fraction(weight)
            for count, weight in combination.items()
            if weight
        }
        while pivots := [at for at in vector if at in self._known]:
            vector = _eliminated(vector, max(pivots), self._known[max(pivots)])
        return vector

    def _learn(self, vector: _Vector) -> bool:
        if not vector:
            return True
        pivot = max(vector)
        row = {at: weight / vector[pivot] for at, weight in vector.items()}
        touched = {
            number: _eliminated(self._secrets[number], pivot, row)
            for number in self._secrets_at[pivot]
            if pivot in self._secrets[number]
        }
        if not all(touched.values()):
            return False
        self._known[pivot] = row
        for number, secret in touched.items():
            self._secrets[number] = secret
            for at in secret:
                self._secrets_at[at].add(number)
        return True

"""Under masks: how far this site's people hide the other sites', and theirs this site's.

Each site seals the overlaps of its latest sets to the others, and they learn the network's sum.
What the center could subtract is taken out first, so a set that has left unmasked hides no one.
"""

from collections.abc import Sequence

import numpy as np

from dra_core.maths.arrays import Ints
from dra_site.memory.store import Memory, Told
from dra_site.release.cells import digest_of
from dra_site.release.nearness import RIDGE, Cover, measures_of, sketch_gaps, sketch_pairs
from dra_site.release.thresholds import OVERLAPS

WINDOW = 192  # earlier totals, which is about twenty runs
_UNIT, _OFFSET = 2**20, 2**50  # counts are whole and not negative, and overlaps are neither


def windows(earlier: Sequence[Told], network: str, request: str) -> tuple[tuple[str, ...], ...]:
    """The earlier columns of all requests, of this one, and none. Sites may differ in their past,
    and the widest on which they agree is used.
    """
    columns = list(dict.fromkeys(old.column for old in earlier if old.network == network))
    of_request = [column for column in columns if column.startswith(request)]
    return tuple(dict.fromkeys(tuple(each[-WINDOW:]) for each in (columns, of_request, [])))


class Window:
    """Some earlier totals and a run's own, each of which every site has under the same name."""

    def __init__(
        self, columns: Sequence[str], earlier: Sequence[Told], own: Sequence[Told]
    ) -> None:
        # A column's first total has all its people. Later ones are patterns of missing values.
        by_column = {each.column: each for each in (*earlier, *own) if not each.pattern}
        new = [each for each in own if not each.pattern]
        self._totals = [
            by_column[name] for name in dict.fromkeys([*columns, *(n.column for n in new)])
        ]
        self._pairs = [
            (one, other)
            for one in new
            for other in self._totals
            if other is not one and measures_of(one.measures) & measures_of(other.measures)
        ]
        self._earlier = earlier
        self.name = f"{OVERLAPS} {digest_of([each.column for each in self._totals])}"

    def cells(self, memory: Memory) -> Ints:
        inside = {(each.members, each.network) for each in self._totals}
        outside = (o for o in self._earlier if o.is_sent and (o.members, o.network) not in inside)
        known = list(dict.fromkeys(old.members for old in outside))[-memory.most_sets :]
        gaps = [
            sketch_gaps(new, old) * (new.members not in known and old.members not in known)
            for new, old in self._pairs
        ]
        known += [each.members for each in self._totals if each.has_gaps]
        size = len(self._totals)
        overlaps = memory.overlaps([*(each.members for each in self._totals), *known])
        cross, among = overlaps[size:, :size], overlaps[size:, size:] + RIDGE * np.eye(len(known))
        hidden = overlaps[:size, :size] - cross.T @ np.linalg.solve(among, cross)
        whole = np.rint(hidden[np.tril_indices(size)] * _UNIT).astype(np.int64) + _OFFSET
        return np.concatenate([whole, *gaps])

    def cover(self, others: Ints, sites: int) -> Cover:
        size = len(self._totals)
        lengths = [size * (size + 1) // 2, *(len(sketch_pairs(*pair)) for pair in self._pairs)]
        whole, *gaps = np.split(others, np.cumsum(lengths)[:-1])
        lower = np.zeros((size, size))
        lower[np.tril_indices(size)] = (whole - (sites - 1) * _OFFSET) / _UNIT
        pairs = ((new.column, old.column) for new, old in self._pairs)
        columns = {each.column: at for at, each in enumerate(self._totals)}
        return Cover(columns, lower + np.tril(lower, -1).T, dict(zip(pairs, gaps, strict=True)))

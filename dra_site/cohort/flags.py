"""A model's 0/1 columns, and who has each. Its sums of products are totals within each of them."""

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property

import numpy as np

from dra_core.maths.arrays import Floats, Ints, Mask
from dra_core.records.shapes import Terms, every_term
from dra_site.cohort.roles import STATUS
from dra_site.cohort.sample import Block, Encoding, Sample
from dra_site.release.counts import FlagPairs

# A model's flags, and their cells that hold one or two people: two flags, and the side of each.
Thin = tuple[Encoding, Ints]
_FEWEST_ROWS = 20  # among fewer, a measurement may have two values by chance


def held(block: Block, encoding: Encoding) -> Mask:
    """A row for everyone, one for each flag, and one for the events."""
    return np.vstack([block.matrix(encoding) != 0, block.event])


def in_cells(block: Block, encoding: Encoding, cells: Ints) -> Mask:
    """The rows that lie in any of these."""
    flags, found = held(block, encoding), np.zeros(len(block), dtype=bool)
    for one, other, side, other_side in cells.tolist():
        found |= (flags[one] == side) & (flags[other] == other_side)
    return found


class ModelFlags:
    """Those of a run: each level, the references too, and each column of two values.

    Under masks every site lists every term, and nobody has one that is no flag there.
    """

    def __init__(
        self, sample: Sample, terms: Terms, sides: Mapping[str, Collection[float]], rows: int
    ) -> None:
        self._sample, plan = sample, sample.plan
        is_fixed = plan.secure_sums and not plan.levels_to_fit
        terms = (every_term(plan) if is_fixed else terms).uncentred
        encoding, self.names = sample.encoding(terms), list[str]()
        columns = []
        for name, (key, code, _) in zip(terms.names, encoding.columns, strict=True):
            found = sorted(sides.get(key, ()))
            is_flag = code is None and found and (set(found) <= {0, 1} or rows >= _FEWEST_ROWS)
            if code is not None or is_flag:
                columns.append((key, code, found[0] if is_flag and len(found) == 2 else 0.0))
            elif is_fixed:
                columns.append((STATUS, -2, 0.0))
            self.names += [name.casefold()] * (len(columns) - len(self.names))
        self.encoding = Encoding(columns)

    def _parts(self) -> Iterator[Floats]:
        """A person with several rows has whatever any of them has."""
        sample = self._sample
        if (people := sample.people) is None:
            return (part.astype(np.float32) for part in sample.map(held, self.encoding))
        return iter(
            [np.array([people.greatest(each) for each in sample.gather(held, self.encoding)])]
        )

    @cached_property
    def pairs(self) -> FlagPairs:
        both = sum((part @ part.T).astype(np.int64) for part in self._parts())
        return FlagPairs(("", *self.names, ""), np.asarray(both), self._parts)

"""What the one rule is told of each total: what it sums, and over whom. No value is in it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from dra_core.maths.arrays import Bits, Ints, mixed
from dra_core.records.study import ARMS, STAGES

Members = NDArray[np.uint8]  # a bit for each person whom the data set has ever had, packed
# Each person adds a hash of their part in a total to one of these buckets. So two sketches differ
# in about as many buckets as there are people whose parts differ.
Sketch = NDArray[np.uint16]
BUCKETS = 256  # a power of 2
HAS, LACKS = "1:", "0:"  # before the names of the two sketches of a 0/1 column
FOLLOW_UP, COUNT = "(follow-up)", "(count)"  # measures that are no column
SUBGROUPS, OF_CONTROLS = "(subgroups)", "(controls)"  # totals of those whom these count
IDS = "ids"  # the sketch that has a bucket for each id, where the members are rows


class IfNear(Enum):
    """What becomes of a total that is near another."""

    REFUSE = auto()
    REDUCE = auto()  # a few more people are left out of it
    ROUND = auto()


@dataclass(frozen=True)
class Total:
    """Sums that a run would send: the columns that they measure, and their people."""

    name: str  # within its run or variant. Under masks every site has the same names.
    measures: frozenset[str]
    if_near: IfNear
    members: Members = field(default_factory=lambda: np.zeros(0, np.uint8))
    sketches: Mapping[str, Sketch] = field(default_factory=dict)
    pattern: int = 0  # above 0 for those of its people who have a value of its measures
    has_gaps: bool = False  # whether a total of this name has such a pattern
    stand_in: str = ""  # the total whose people it takes, if it has only a few more
    has_products: bool = False  # exact sums within each side of each 0/1 column
    is_side: bool = False  # it is one of those, and may well be a few people from another

    @property
    def size(self) -> int:
        return count(self.members)

    def without(self, people: Ints) -> "Total":
        members, marks = self.members.copy(), sketcher(people)(mixed(people.astype(np.uint64)))
        np.bitwise_and.at(members, people // 8, ~(128 >> people % 8).astype(np.uint8))
        sketches = {name: sketch + marks for name, sketch in self.sketches.items()}
        return replace(self, members=members, sketches=sketches)


def count(members: Members) -> int:
    return int(np.bitwise_count(members).sum())


def sketcher(people: Ints) -> Callable[[Bits | int], Sketch]:
    """What makes a sketch of these people's parts in any total."""
    salts, buckets = mixed(people.astype(np.uint64) + np.uint64(1)), people & (BUCKETS - 1)

    def sketch(parts: Bits | int) -> Sketch:
        hashes = mixed(salts + np.asarray(parts, np.uint64)) >> np.uint64(48)
        sums = np.bincount(buckets, hashes.view(np.int64).astype(np.float64), BUCKETS)
        return sums.astype(np.int64).astype(np.uint16)

    return sketch


def name_in(tag: str, name: str, pattern: int = 0) -> str:
    """By which a ruling knows a total of the run, or of one of its variants."""
    return f"{tag}/{name} {pattern}"


def group_names(name: str, stage: str = "") -> list[str]:
    """Those of a total for each group, and for each stage unless one is named."""
    return [f"{name} {each} {arm}" for each in ([stage] if stage else STAGES) for arm in ARMS]


OF_SUBGROUPS = [name_in("", name) for name in group_names(SUBGROUPS, STAGES[1])]

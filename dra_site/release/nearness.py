"""Whether a total is near those that have left: whether, with them, it would set someone apart."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from dra_core.maths.arrays import Floats, Ints
from dra_site.memory.store import Memory, Told
from dra_site.memory.totals import BUCKETS, HAS, IDS, LACKS, Members, count
from dra_site.release.thresholds import few

# A person's leverage is the greatest share that they can have in any combination of the sets. One
# of two people has a half. The ridge lets sets depend on each other, and costs a little of that.
MOST_LEVERAGE, RIDGE = 0.49, 1e-3
_LEAST_GAIN = 0.05  # less is what any large set adds to someone's leverage
FEWEST = 3  # people with one side of a 0/1 column, or in a set whose own size is judged elsewhere
_BYTES_AT_ONCE = 2**14


@dataclass(frozen=True)
class Cover:
    """What the other sites' people add, under masks: their overlaps, and their sketches' gaps."""

    columns: Mapping[str, int] = field(default_factory=dict)
    overlaps: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    gaps: Mapping[tuple[str, str], Ints] = field(default_factory=dict)

    def among(self, totals: Sequence[Told]) -> Floats:
        at = [self.columns.get(total.column, -1) for total in totals]
        return np.pad(self.overlaps, (0, 1))[np.ix_(at, at)]


@functools.lru_cache(maxsize=1024)
def measures_of(text: str) -> frozenset[str]:
    return frozenset(text.splitlines())


def sketch_pairs(new: Told, old: Told) -> list[tuple[str, str]]:
    """Those of one name, and each 0/1 column of one alone with each of the other alone."""
    only = [
        [name for name in one.sketches if name.startswith(HAS) and name not in other.sketches]
        for one, other in ((new, old), (old, new))
    ]
    shared = [(name, name) for name in new.sketches if name in old.sketches]
    return [*shared, *((ours, theirs) for ours in only[0] for theirs in only[1])]


def sketch_gaps(new: Told, old: Told) -> Ints:
    pairs = sketch_pairs(new, old)
    gaps = (np.count_nonzero(new.sketch(ours) != old.sketch(theirs)) for ours, theirs in pairs)
    return np.fromiter(gaps, np.int64, len(pairs))


def is_flag(sketch: str) -> bool:
    return sketch.startswith((HAS, LACKS))


def flags_are_near(new: Told, old: Told, others: Ints | int = 0) -> bool:
    """Whether, of those by whom two models differ, one or two have some 0/1 column, or lack it."""
    own = sketch_gaps(new, old)
    is_shared = np.array([is_flag(a) and a == b for a, b in sketch_pairs(new, old)], dtype=bool)
    return old.has_products and few((own + others)[is_shared & (own > 0)], FEWEST)


class Nearness:
    """The judge of new totals, beside those that have been `sent`."""

    def __init__(self, memory: Memory, least: int, sent: list[Told], cover: Cover) -> None:
        self._memory, self._least, self._sent, self._cover = memory, least, sent, cover

    def near(self, new: Told) -> Told | None:
        """The total that it is nearest to, if it is near."""
        for earlier in self.comparable(new) if new.size else ():
            same = [old for old in earlier if old.members == new.members]
            has_left = any(self._is_again(new, old) for old in same)
            if has_left and not any(old.is_covered for old in earlier):
                continue
            lent = (old for old in same if old.is_cover and old.network != new.network)
            whole = (old for old in earlier if old.size and not (old.is_side or new.is_side))
            close = (old for old in whole if self._are_close(new, old))
            found = next(lent, None) or next(close, None) or self._isolating(new, earlier)
            if found := found or self._reweighting(new, earlier):
                return found
        return None

    def comparable(self, new: Told) -> Iterator[list[Told]]:
        """For each of its measures, the totals that have it. Most measures have the same ones."""
        lists = {old.measures for old in self._sent}
        holders = {
            frozenset(text for text in lists if measure in measures_of(text))
            for measure in measures_of(new.measures)
        }
        for texts in sorted(holders, key=sorted):
            yield [old for old in self._sent if old.measures in texts]

    def has_left_unmasked(self, new: Told) -> bool:
        return all(
            any(old.members == new.members and not old.network for old in earlier)
            for earlier in self.comparable(new)
        )

    @staticmethod
    def _is_again(new: Told, old: Told) -> bool:
        return old.network in ("", new.network) and old.sketches == new.sketches

    def _are_close(self, new: Told, old: Told) -> bool:
        """Whether they differ by a few people, some of whom are this site's."""
        if new.sketches and old.sketches and self._sketches_are_close(new, old):
            return True
        if new.members == old.members or abs(new.size - old.size) >= self._least:
            return False
        apart = count(self._memory.members(new.members) ^ self._memory.members(old.members))
        others = np.array([1, -1]) @ self._cover.among([new, old]) @ [1, -1]
        return bool(apart + others < self._least - 0.5)

    def _sketches_are_close(self, new: Told, old: Told) -> bool:
        is_by_size = not any(is_flag(name) or name == IDS for name in new.sketches)
        if is_by_size and abs(new.size - old.size) >= self._least:
            return False
        others = self._cover.gaps.get((new.column, old.column), 0)
        if new.has_products and flags_are_near(new, old, others):
            return True
        limits = [
            FEWEST * (ours != theirs) if is_flag(ours) else min(self._least, BUCKETS // 2)
            for ours, theirs in sketch_pairs(new, old)
        ]
        own = sketch_gaps(new, old)
        return bool(((own > 0) & (own + others < limits)).any())

    def _reweighting(self, new: Told, earlier: list[Told]) -> Told | None:
        """One of several totals that make up its people, if a few of those now weigh otherwise."""
        for weights in dict.fromkeys(old.weights for old in earlier if old.weights != new.weights):
            alike = {old.members: old for old in reversed(earlier) if old.weights == weights}
            if new.members in alike:  # so the two have been compared
                continue
            own = (old for old in reversed(earlier) if old.weights == new.weights)
            alike = {old.members: old for old in own if old.members != new.members} | alike
            span = [*alike.values()][: self._memory.most_sets]
            overlaps = self._memory.overlaps([each.members for each in (*span, new)])
            is_new = np.diag(np.linalg.cholesky(overlaps + RIDGE * np.eye(len(overlaps)))) > 0.5
            if is_new[-1]:
                continue
            mix = np.linalg.solve(overlaps[np.ix_(is_new, is_new)], overlaps[is_new, -1]).round()
            parts = [
                (int(n), span[at]) for n, at in zip(mix, np.flatnonzero(is_new), strict=True) if n
            ]
            for name in new.sketches:
                if not is_flag(name) and all(name in old.sketches for _, old in parts):
                    whole = sum(times * old.sketch(name).astype(np.int64) for times, old in parts)
                    if few(
                        [int(np.count_nonzero((whole - new.sketch(name)) % 2**16))], self._least
                    ):
                        return parts[0][1]
        return None

    def _isolating(self, new: Told, earlier: list[Told]) -> Told | None:
        """The set that does most to cancel the new one, if what is left rests on one or two."""
        columns = self._cover.columns
        distinct = {(old.members, columns.get(old.column)): old for old in reversed(earlier)}
        span = [*distinct.values()][: self._memory.most_sets]
        overlaps = self._memory.overlaps([each.members for each in (*span, new)])
        overlaps += self._cover.among([*span, new]) + RIDGE * np.eye(len(overlaps))
        if not span or overlaps[-1, -1] < FEWEST:
            return None
        mix = np.append(-np.linalg.solve(overlaps[:-1, :-1], overlaps[:-1, -1]), 1)
        rest = max(float(overlaps[-1] @ mix), RIDGE)
        if np.abs(mix).sum() ** 2 < _LEAST_GAIN * rest:
            return None
        sets = [self._memory.members(each.members) for each in (*span, new)]
        for patterns in _patterns(sets, mix, np.sqrt(_LEAST_GAIN * rest)):
            if (
                np.sum(patterns * np.linalg.solve(overlaps, patterns), axis=0) > MOST_LEVERAGE
            ).any():
                return span[int(np.abs(mix[:-1]).argmax())]
        return None


def _patterns(sets: Sequence[Members], mix: Floats, least: float) -> Iterator[Floats]:
    """Which sets each person is in, for those who count at least so much in this mix of them."""
    matter = np.flatnonzero(np.abs(mix) > least / 10 / len(mix))
    for start in range(0, len(sets[0]), _BYTES_AT_ONCE):
        part = np.array([members[start : start + _BYTES_AT_ONCE] for members in sets])
        share = sum(np.float32(mix[at]) * np.unpackbits(part[at]) for at in matter)
        if len(people := np.flatnonzero(np.abs(share) >= least)):
            yield (part[:, people // 8] >> (7 - people % 8) & 1).astype(np.float64)

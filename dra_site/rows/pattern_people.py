"""Count the cohort's people whom patterns fit, as they are written or in another spelling."""

import bisect
import functools
from collections.abc import Iterable, Iterator

import numpy as np
import scipy

from dra_core.maths.arrays import Ints
from dra_core.plan.codes import ANY, Patterns
from dra_core.records.patterns import OTHER_SPELLINGS, Spelling
from dra_site.rows.coded import CodedRecords

_LAST_CHARACTER = "\U0010ffff"


def _bare(code: str, spellings: Iterable[Spelling] = OTHER_SPELLINGS) -> str:
    return functools.reduce(lambda text, spelling: spelling.without(text), spellings, code)


class Vocabulary:
    """A file's codes, in the order of what is left of each once its spelling is taken away."""

    def __init__(self, records: CodedRecords) -> None:
        self._codes: list[str] = records.codes.to_pylist()
        self._in_order = sorted((_bare(code), place) for place, code in enumerate(self._codes))

    def near(self, pattern: str) -> list[int]:
        """The places of the codes that fit in some spelling."""
        first = _bare(pattern.removesuffix(ANY))
        last = first + _LAST_CHARACTER * pattern.endswith(ANY)
        ends = (first, -1), (last, len(self._codes))
        start, stop = (bisect.bisect(self._in_order, end) for end in ends)
        places = [place for _, place in self._in_order[start:stop]]
        if any(self._fits(pattern, place, ()) for place in places) and pattern.endswith(ANY):
            # Without its zeros, 00093* would take in every code that starts with 93.
            return [place for place in places if self._fits(pattern, place, OTHER_SPELLINGS[:-1])]
        return places

    def _fits(self, pattern: str, place: int, ignored: Iterable[Spelling]) -> bool:
        code, stem = (_bare(t, ignored) for t in (self._codes[place], pattern.removesuffix(ANY)))
        return code.startswith(stem) if pattern.endswith(ANY) else code == stem

    def differences(self, pattern: str, place: int) -> Iterator[Spelling]:
        """The ways in which a code that is near the pattern is written otherwise."""
        for spelling in OTHER_SPELLINGS:
            if not self._fits(pattern, place, [s for s in OTHER_SPELLINGS if s is not spelling]):
                yield spelling


def pattern_people(
    records: CodedRecords, vocabulary: Vocabulary, patterns: Patterns
) -> tuple[Ints, int]:
    """The people by pattern and `Spelling`, and those whom any pattern fits as it is written.

    A spelling that the list has too counts as asked for, so listing both settles the matter.
    """
    is_listed, size = records.matching(patterns), len(patterns) * len(Spelling)
    pairs = [(code, size) for code in np.flatnonzero(is_listed).tolist()]
    for at, pattern in enumerate(patterns):
        near = ((each, code) for each in records.meant(pattern) for code in vocabulary.near(each))
        for meant, code in near:
            ways = [Spelling.AS_ASKED] if is_listed[code] else vocabulary.differences(meant, code)
            pairs += [(code, at * len(Spelling) + way) for way in ways]
    codes, counts = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    counted_in = _marked(codes, counts, (len(is_listed), size + 1))
    rows = len(records.person)
    found = _marked(codes[:0], counts[:0], (rows, size + 1))
    for row, its_code, _ in records.scan(np.diff(counted_in.indptr) > 0):
        held = np.ones(len(row), dtype=bool), its_code, np.searchsorted(row, np.arange(rows + 1))
        found = found + scipy.sparse.csr_array(held, shape=(rows, len(is_listed))) @ counted_in
    by_person = _marked(records.person, np.arange(rows), (rows, rows)) @ found
    people = np.bincount(by_person.indices, minlength=size + 1)
    return people[:size].reshape(-1, len(Spelling)), int(people[size])


def _marked(rows: Ints, columns: Ints, shape: tuple[int, int]) -> "scipy.sparse.csr_array":
    return scipy.sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)

"""Which rows each run of a request has described. It stays here, to compare later runs with."""

import functools
import hashlib
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dra_core import files
from dra_core.maths.arrays import Ints


class Footprint(files.Stored):
    """One attempt of a run: the names of its sets of rows, and what it told of them."""

    place: int  # in the order in which the site answered
    run_id: str
    dataset: str
    rows: int  # in the file
    is_empty: bool  # before any design
    # Each is the untreated's, the treated's and everyone's.
    before: tuple[str, ...]
    after: tuple[str, ...]
    events: tuple[str, ...]
    described: tuple[str, ...]  # the pieces that have left, or may yet
    modelled: tuple[str, ...]  # those whose totals the fit sends, over the rows after the design
    weights: str  # equal for runs in which a row weighs the same, and empty where it weighs 1
    drops_rows: bool


class Footprints:
    """Those of one request. Runs that have the same rows share one file, and one comparison."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._bits = functools.lru_cache(maxsize=64)(self._read)
        self._apart = functools.cache(self._count_apart)

    @functools.cached_property
    def by_attempt(self) -> dict[str, Footprint]:
        names = (name for name in files.names_in(self._folder) if name.endswith(".json"))
        found = {
            name.removesuffix(".json"): files.load(Footprint, self._folder / name) for name in names
        }
        return {name: each for name, each in found.items() if each}

    def keep(self, attempt: str, footprint: Footprint) -> None:
        files.ensure(self._folder / f"{attempt}.json", footprint.to_bytes())
        self.by_attempt[attempt] = footprint

    def named(self, by_arm: NDArray[np.uint8]) -> tuple[str, ...]:
        self._folder.mkdir(parents=True, exist_ok=True)
        names = []
        for bits in (*by_arm, by_arm[0] | by_arm[1]):
            names.append(hashlib.sha256(bits.data).hexdigest()[:16])
            if not (path := self._folder / f"{names[-1]}.rows").exists():
                files.write(path, zlib.compress(bits.data, 1))
        return tuple(names)

    def _read(self, name: str) -> bytes:
        return zlib.decompress((self._folder / f"{name}.rows").read_bytes())

    def _count_apart(self, one: str, other: str) -> int:
        first, second = (np.frombuffer(self._bits(name), np.uint8) for name in (one, other))
        return int(np.bitwise_count(first ^ second).sum())

    def apart(self, ours: Iterable[str], theirs: Iterable[str]) -> Ints:
        """For each pair in turn, the people who are in one set and not in the other."""
        pairs = zip(ours, theirs, strict=True)
        return np.array([self._apart(*sorted(pair)) for pair in pairs], dtype=np.int64)

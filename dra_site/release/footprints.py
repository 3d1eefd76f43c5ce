"""Which rows each run of a request has described. It stays here, to compare later runs with."""

import functools
import hashlib
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dra_core import files
from dra_core.maths.arrays import Floats, Ints
from dra_core.parts.curves import grid_of
from dra_core.plan import Plan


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
    has_score: bool = False  # so that under site_results it tells of this site's own groups
    outcome: str = ""
    outcome_codes: tuple[str, ...] = ()  # whoever had one before is left out
    shown: dict[str, tuple[str, ...]] = {}  # the rows of each description
    grid: tuple[float, ...] = ()  # the times at which follow-up may be cut
    cuts: tuple[float, ...] = ()  # those at which it was


class FoundLevels(files.Stored):
    """The levels that the sites named for a run."""

    levels: dict[str, tuple[str, ...]]


def outcome_of(plan: Plan) -> str:
    return f"{plan.model.outcome} {plan.model.outcome_codes or plan.model.censoring}".casefold()


def times_counted(plan: Plan, earlier: Iterable[Footprint]) -> Floats:
    """Every time at which this run, or an earlier one on its outcome, may cut follow-up."""
    grid = grid_of(plan) if plan.study.km_unit else ()
    own = [*grid, *plan.study.periods, *filter(None, [plan.rows.max_time])]
    return np.unique([*own, *(time for each in earlier for time in each.grid)])


class Footprints:
    """The stored footprints of one request's runs.

    Runs that have the same rows share one file, and one comparison.
    """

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

    def before(self, attempt: str, dataset: str) -> Iterator[Footprint]:
        own = self.by_attempt.get(attempt)
        for other in self.by_attempt.values():
            if other.dataset == dataset.casefold() and (own is None or other.place < own.place):
                yield other

    def on_outcome(self, plan: Plan, attempt: str) -> list[Footprint]:
        earlier = self.before(attempt, plan.rows.dataset)
        return [other for other in earlier if other.outcome == outcome_of(plan)]

    def keep_levels(self, run: str, levels: Mapping[str, tuple[str, ...]]) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        files.ensure(self._folder / f"{run}.levels", FoundLevels(levels=dict(levels)).to_bytes())

    def levels(self, run: str) -> dict[str, tuple[str, ...]] | None:
        found = files.load(FoundLevels, self._folder / f"{run}.levels")
        return found.levels if found else None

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

"""For the guards: by how many rows `where` sets one run apart from the others of a request."""

import functools
import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dra_core.errors import RunError
from dra_core.spec import RunSpec
from dra_site.rows.derived import table_with_columns
from dra_site.rows.library import digest
from dra_site.rows.roles import Roles
from dra_site.rows.screening import chosen_and_usable
from dra_site.rows.table import Table

Bits = NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class _Rows:
    """A bit for each row of the file. Equal ones are one object, so each pair is compared once."""

    chosen: Bits
    used: Bits

    def apart_from(self, other: "_Rows") -> int:
        """A row that one run lacks anyway, for a missing value, makes no difference."""
        only_one = (self.used & ~other.chosen) | (other.used & ~self.chosen)
        return int(np.bitwise_count(only_one).sum())


class Differences:
    """Compares the rows of a message's runs, and of their subgroups, with those of earlier runs."""

    def __init__(
        self, table_of: Callable[[RunSpec], Table], roles_of: Callable[[RunSpec], Roles]
    ) -> None:
        self._table_of = table_of
        self._roles_of = roles_of
        self._distinct: dict[bytes, _Rows] = {}
        self._rows: dict[str, _Rows] = {}
        self._by_run: dict[int, tuple[RunSpec, frozenset[_Rows]]] = {}
        self._least = functools.cache(_least_apart)

    def rows_apart(self, spec: RunSpec, others: Iterable[RunSpec]) -> dict[str, int]:
        """For each of the other runs that differs at all, the least difference, with subgroups."""
        found: dict[str, int] = {}
        dataset, conditions = spec.dataset.casefold(), spec.conditions
        for other in others:
            if other.dataset.casefold() != dataset or not (conditions or other.conditions):
                continue
            own = self._groups(spec)
            try:
                theirs = self._groups(other)
            except RunError:  # its columns are gone or forbidden, so its rows cannot be known
                continue
            if least := self._least(own, theirs):
                found[other.run_id] = min(least, found.get(other.run_id, least))
        return found

    def _groups(self, spec: RunSpec) -> frozenset[_Rows]:
        if id(spec) not in self._by_run:
            table = self._table_of(spec)
            groups = [spec, *(repeat for _, repeat in spec.in_subgroups())]
            self._by_run[id(spec)] = spec, frozenset(self._of(table, each) for each in groups)
        return self._by_run[id(spec)][1]

    def _of(self, table: Table, spec: RunSpec) -> _Rows:
        name = digest(spec.digest(), spec.propensity and spec.propensity.digest())
        if name not in self._rows:
            roles = self._roles_of(spec)
            built = table_with_columns(table, roles)
            masks = np.hstack(list(built.engine.map(chosen_and_usable, built.chunks, roles)))
            bits = np.packbits(masks, axis=1)
            if spec.propensity:
                bits[1] &= self._of(table, spec.propensity).used
            content = hashlib.sha256(bits.data).digest()
            self._rows[name] = self._distinct.setdefault(content, _Rows(*bits))
        return self._rows[name]


def _least_apart(ours: frozenset[_Rows], theirs: frozenset[_Rows]) -> int:
    apart = (rows.apart_from(those) for rows in ours for those in theirs)
    return min(filter(None, apart), default=0)

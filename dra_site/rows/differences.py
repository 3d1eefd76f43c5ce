"""For the guards: by how many rows `where` sets one run apart from the others of a request."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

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


class _Rows(NamedTuple):
    """A bit for each row of the file."""

    chosen: Bits
    used: Bits

    def apart_from(self, other: "_Rows") -> int:
        """A row that one run lacks anyway, for a missing value, makes no difference."""
        only_one = (self.used & ~other.chosen) | (other.used & ~self.chosen)
        return int(np.bitwise_count(only_one).sum())


class Differences:
    """It serves one message, during which it remembers each run's rows."""

    def __init__(
        self, table_of: Callable[[RunSpec], Table], roles_of: Callable[[RunSpec], Roles]
    ) -> None:
        self._table_of = table_of
        self._roles_of = roles_of
        self._rows: dict[str, _Rows] = {}
        self._by_run: dict[int, tuple[RunSpec, list[_Rows]]] = {}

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
            apart = (rows.apart_from(those) for rows in own for those in theirs)
            least = min(filter(None, apart), default=0)
            if least:
                found[other.run_id] = min(least, found.get(other.run_id, least))
        return found

    def _groups(self, spec: RunSpec) -> list[_Rows]:
        if id(spec) not in self._by_run:
            table = self._table_of(spec)
            groups = [spec, *(repeat for _, repeat in spec.in_subgroups())]
            self._by_run[id(spec)] = spec, [self._of(table, each) for each in groups]
        return self._by_run[id(spec)][1]

    def _of(self, table: Table, spec: RunSpec) -> _Rows:
        name = digest(spec.digest(), spec.propensity and spec.propensity.digest())
        if name not in self._rows:
            roles = self._roles_of(spec)
            built = table_with_columns(table, roles)
            masks = np.hstack(list(built.engine.map(chosen_and_usable, built.chunks, roles)))
            chosen, used = np.packbits(masks, axis=1)
            if spec.propensity:
                used &= self._of(table, spec.propensity).used
            self._rows[name] = _Rows(chosen, used)
        return self._rows[name]

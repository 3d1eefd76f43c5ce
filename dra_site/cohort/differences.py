"""For the guards: by how many rows `where` sets one run apart from the others of a request."""

import functools
import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dra_core.errors import RunError
from dra_core.parts import variants_of
from dra_core.plan import Plan
from dra_site.cohort.derived import table_with_columns
from dra_site.cohort.roles import Roles
from dra_site.cohort.steps import chosen_and_usable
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
        self, table_of: Callable[[Plan], Table], roles_of: Callable[[Plan], Roles]
    ) -> None:
        self._table_of = table_of
        self._roles_of = roles_of
        self._distinct: dict[bytes, _Rows] = {}
        self._rows: dict[Plan, _Rows] = {}
        self._least = functools.cache(_least_apart)

    def rows_apart(self, plan: Plan, others: Iterable[Plan]) -> dict[str, int]:
        """For each of the other runs that differs at all, the least difference, with subgroups."""
        found: dict[str, int] = {}
        dataset, conditions = plan.rows.dataset.casefold(), plan.rows.conditions
        for other in others:
            if other.rows.dataset.casefold() != dataset or not (
                conditions or other.rows.conditions
            ):
                continue
            if other.rows.cohort != plan.rows.cohort:
                continue
            own = self._groups(plan)
            try:
                theirs = self._groups(other)
            except RunError:  # its columns are gone or forbidden, so its rows cannot be known
                continue
            if least := self._least(own, theirs):
                found[other.run_id] = min(least, found.get(other.run_id, least))
        return found

    def _groups(self, plan: Plan) -> frozenset[_Rows]:
        table = self._table_of(plan)
        groups = (plan, *(repeat for _, repeat in variants_of(plan)))
        return frozenset(self._of(table, each) for each in groups)

    def _of(self, table: Table, plan: Plan) -> _Rows:
        if plan not in self._rows:
            roles = self._roles_of(plan)
            built = table_with_columns(table, roles)
            masks = np.hstack(list(built.engine.map(chosen_and_usable, built.chunks, roles)))
            bits = np.packbits(masks, axis=1)
            if plan.score:
                bits[1] &= self._of(table, plan.score).used
            content = hashlib.sha256(bits.data).digest()
            self._rows[plan] = self._distinct.setdefault(content, _Rows(*bits))
        return self._rows[plan]


def _least_apart(ours: frozenset[_Rows], theirs: frozenset[_Rows]) -> int:
    apart = (rows.apart_from(those) for rows in ours for those in theirs)
    return min(filter(None, apart), default=0)

"""What the two groups are like, before and after the design: `table1`, and `balance` from it."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from dra_center.analyses.balance import imbalance_warnings, standardised
from dra_center.findings.held import Held, How, held_note, reduced_note
from dra_center.findings.part import CenterPart, Finding, Measured, stages_of
from dra_center.parts import FirstRound
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_center.tables.diagnostics import lack_of, moves_the_means
from dra_core.maths.arrays import Floats, Ints
from dra_core.parts.description import Description, described
from dra_core.plan import Plan
from dra_core.records.shapes import NUMERIC, Terms
from dra_core.records.study import Change
from dra_core.text import listing
from dra_core.values.labels import MISSING, OTHER, in_order

_TOO_RARE = (
    "held back: too few people in a group have a value of it (or, under min_cell_size, lack one), "
    "even over all the sites, or it is text that class_vars does not list"
)
_NOTHING = Description((), (), *np.zeros((2, 2, 2, 0), dtype=np.int64), *np.zeros((3, 2, 2, 0)))


class _Items:
    """Means and spreads by stage, arm and item. A stage or arm with no one in it has none."""

    def __init__(self, sums: Description, items: Sequence[tuple[str, str]]) -> None:
        self.sums = sums = sums.for_items(items)
        self.mean = np.where(sums.people > 0, sums.mean, np.nan)
        self.variance = sums.scatter / sums.weight * sums.people / (sums.people - 1)
        # One yardstick for both stages, so that only the means can shrink the difference.
        self.smd = standardised(self.mean[:, 0], self.mean[:, 1], self.variance[0])


class Describe(CenterPart):
    """The part that pools the sites' descriptions into `table1` and `balance`."""

    def __init__(self, plan: Plan, first: Pool) -> None:
        self._plan = plan
        self._sources = {name.casefold(): source for name, source in plan.compared.items()}
        self._sums = first.total_of_those_sent(Description, stage=2, arm=2) or _NOTHING
        self._held = {name: first.holding_back(described(name)) for name in plan.compared}
        self._reduced = reduced_note(Change.REDUCED, first)
        self._levels: dict[str, list[str]] = {}
        # An empty site takes text for numbers.
        is_held = np.ravel(self._sums.people.sum(axis=(0, 1)))
        is_held *= ~np.isin(self._sums.level, [OTHER, MISSING]) | self._sums.mean.any(axis=(0, 1))
        for variable, level in itertools.compress(self._sums.items, is_held):
            self._levels.setdefault(variable.casefold(), []).append(level)

    def _items(self, names: Sequence[str]) -> list[tuple[str, str]]:
        spelt = {name.casefold(): name for name in self._plan.compared}
        return [
            (spelt[name.casefold()], level) for name in names for level in self._levels_of(name)
        ]

    def _levels_of(self, name: str) -> list[str]:
        """In the order of class_levels, if it gives one."""
        found = self._levels.get(name.casefold(), [NUMERIC])
        if found == [NUMERIC]:
            return found
        declared = self._sources[name.casefold()].model.declared_levels(name)
        named = [level for level in declared if level in found] or in_order(found)
        return [*(level for level in named if level != OTHER), *[OTHER] * (OTHER in found)]

    def _notes(self, variables: Sequence[str]) -> list[str]:
        plan, held = self._plan, (self._held[name] for name in variables)
        notes = (_TOO_RARE * bool(n) if plan.secure_sums else held_note(plan, n) for n in held)
        return ["; ".join(filter(None, (note, self._reduced))) for note in notes]

    def finish(self) -> Finding:
        plan, finding = self._plan, Finding()
        if plan.described:
            finding.tables["table1"] = self._table1()
        if plan.score:
            finding.tables["balance"] = self._balance(plan.score, finding.warnings)
            finding.measured["balance"] = self._measured()
        if held := [name for name, sites in self._held.items() if sites]:
            note = (
                f"Table 1 and the balance lack {listing(held)}, which the guards held back even on "
                "the counts of all the sites."
                if plan.secure_sums
                else f"Some sites held back the description of {listing(held)}, since a value is "
                "rare in a group there. The Note of each says how many did. The fit has all "
                "their rows."
            )
            finding.held.append(
                Held("Table 1 and balance", How.HELD, note, max(self._held.values()))
            )
        return finding

    def _measured(self) -> Measured:
        """The largest SMD after the design, of every level too."""
        found = _Items(self._sums, self._items(list(self._plan.compared)))
        smd, is_constant = (
            np.abs(found.smd[1]),
            np.isclose(found.mean[1, 0], found.mean[1, 1], 1e-9, 1e-12),
        )
        unknown = itertools.compress(found.sums.variable, np.isnan(smd) & ~is_constant)
        partial = [*(name for name, sites in self._held.items() if sites), *unknown]
        largest = None if np.isnan(smd).all() else float(np.nanmax(smd))
        return Measured(largest, lack_of(partial, "some or all people for "))

    def _table1(self) -> pa.Table:
        found = _Items(self._sums, self._items(self._plan.described))
        sums, stages = found.sums, stages_of(self._plan)

        def by_arm(name: str, values: Floats | Ints) -> list[tuple[str, object]]:
            rows = values[: len(stages)].transpose(1, 0, 2).reshape(2, -1)
            return [(f"{name}Treated", rows[1]), (f"{name}Untreated", rows[0])]

        return frames.table(
            ("Variable", sums.variable * len(stages)),
            ("Level", sums.level * len(stages)),
            ("Stage", np.repeat(stages, len(sums.level)).tolist()),
            *by_arm("N", sums.people),
            *by_arm("Mean", found.mean),
            *by_arm("SD", np.sqrt(found.variance)),
            *by_arm("NMiss", sums.missing),
            ("SMD", found.smd[: len(stages)].ravel()),
            ("Note", self._notes(sums.variable) * len(stages)),
            ("SitesLacking", [self._held[name] for name in sums.variable] * len(stages)),
        )

    def _balance(self, scored: Plan, warnings: list[str]) -> pa.Table:
        """As in the propensity model, a reference level has no row."""
        items = []
        for name in scored.model.covariates:
            levels = sorted(in_order(self._levels_of(name)), key=lambda level: level != OTHER)
            reference = scored.model.class_ref.get(name) or levels[-1]
            items += [(name, level) for level in levels if level == NUMERIC or level != reference]
        spelt = {name.casefold(): name for name in self._plan.compared}
        found = _Items(self._sums, [(spelt[name.casefold()], level) for name, level in items])
        sums = found.sums
        names = Terms(sums.variable, sums.level, found.smd[1]).names
        if moves_the_means(self._plan):
            warnings += imbalance_warnings(names, found.smd[1], "the design")
        return frames.table(
            ("Parameter", frames.text(sums.variable)),
            ("ClassVal0", frames.text(sums.level)),
            ("MeanTreatedBefore", found.mean[0, 1]),
            ("MeanUntreatedBefore", found.mean[0, 0]),
            ("MeanTreatedAfter", found.mean[1, 1]),
            ("MeanUntreatedAfter", found.mean[1, 0]),
            ("SMDBefore", found.smd[0]),
            ("SMDAfter", found.smd[1]),
            ("Note", frames.text(self._notes(sums.variable))),
            ("SitesLacking", pa.array([self._held[name] for name in sums.variable], pa.int64())),
        )


def begin(first: FirstRound) -> Iterator[CenterPart]:
    yield Describe(first.plan.standardised(), first.pool)

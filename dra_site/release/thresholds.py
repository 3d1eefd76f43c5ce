"""The least counts that a site's policy asks of a run. Under secure sums, the strictest site's."""

from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass
from typing import Self

from dra_core.maths.arrays import Ints
from dra_site.config import Policy

_USUAL_GROUP = 6
# Names of counts. The first is of the sites whose own rows do not pass, and of those that are near.
FAILING, OVERLAPS = "failing", "overlaps"


@dataclass(frozen=True)
class Thresholds:
    """The least counts that may leave. In each, more is stricter. A count of 0 always passes."""

    group: int  # people in a bin, a stratum, or a cell of a description
    term: int  # people with each value of a model's column
    events: int  # in any cell
    apart: int  # people by whom two totals differ. At 0 or 1 the one rule is off.
    rows_per_term: float
    judges_curves: bool
    cell: int = 0  # people in any count that leaves, or in the difference of two

    @classmethod
    def of(cls, policy: Policy, asked: int) -> Self:
        """`asked` is the run's min_count_per_grp_glob, which can only raise the usual one."""
        group, dropped = (
            policy.min_count_per_grp or max(_USUAL_GROUP, asked),
            policy.min_count_dropped,
        )
        return cls(
            group=group,
            term=policy.min_count_per_term,
            events=policy.min_events_per_cell,
            apart=group if dropped is None else dropped,
            rows_per_term=1 / policy.max_terms_per_row,
            judges_curves=not policy.allows_curves,
        ).raised_to(policy.min_cell_size)

    def raised_to(self, cell: int) -> Self:
        """As `min_cell_size` raises them. No count is under 1 and above 0."""
        if cell <= 1:
            return self
        return self.strictest([self, type(self)(cell, cell, cell, cell, 0, True, cell)])

    @classmethod
    def strictest(cls, each: Iterable[Self]) -> Self:
        return cls(*map(max, zip(*map(astuple, each), strict=True)))


@dataclass(frozen=True)
class NetworkCounts:
    """What all the sites' notes add up to. It is the same at every site."""

    thresholds: Thresholds
    cells: Mapping[str, Ints]
    others: Mapping[str, Ints]  # the same, less this site's own
    sealed: frozenset[str]  # the names of the cells that this site has sent, added up or not
    levels: Mapping[str, tuple[str, ...]]  # that any site named, by the variable's folded name


def few(counts: Ints | Iterable[int], least: int) -> bool:
    """Whether any count is above 0 and under the least."""
    listed = counts.ravel().tolist() if hasattr(counts, "ravel") else counts
    return any(0 < count < least for count in listed)

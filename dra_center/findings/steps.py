"""The steps of attrition as they are known, where `min_cell_size` has hidden some totals."""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from dra_core.parts.enrolment import HiddenTotals
from dra_core.plan import Plan
from dra_core.plan.cohort import exclusion_reasons


class AttritionStep(NamedTuple):
    """One reason for leaving rows out, or several in a row that are counted together."""

    reasons: tuple[str, ...]
    lost: int | None  # None if the total above it is hidden

    @property
    def name(self) -> str:
        first, *more = self.reasons
        if len(more) < 2:
            return " or ".join(self.reasons)
        return f"{first}, {more[-1]} or a step between them"


def known_steps(
    plan: Plan, lost: Mapping[str, int], hidden: HiddenTotals | None
) -> Iterator[AttritionStep]:
    reasons = exclusion_reasons(plan)
    if hidden is None:
        yield from (AttritionStep((reason,), count) for reason, count in lost.items())
        return
    shown = [at for at in range(1, len(reasons)) if not hidden.sites[at]]
    for start, end in itertools.pairwise([0, *shown, len(reasons)]):
        count = sum(lost.get(reason, 0) for reason in reasons[start:end])
        yield AttritionStep(reasons[start:end], None if hidden.sites[start] else count)

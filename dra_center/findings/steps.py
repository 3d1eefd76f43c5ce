"""The steps of attrition as they are known, where `min_cell_size` has hidden some totals."""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from dra_core.parts.enrolment import HiddenTotals
from dra_core.plan import Plan
from dra_core.plan.cohort import exclusion_reasons, failing

NOT_MEETING = 'not meeting "{}"'
_MOST_NAMED = 2


class AttritionStep(NamedTuple):
    """One reason for leaving rows out, or several in a row that are counted together."""

    reasons: tuple[str, ...]
    lost: int | None  # None if the total above it is hidden

    @property
    def name(self) -> str:
        if len(self.reasons) <= _MOST_NAMED:
            return " or ".join(self.reasons)
        return f'any step from "{self.reasons[0]}" to "{self.reasons[-1]}"'

    def in_words(self, plan: Plan) -> str:
        """Its name as the reason for a loss. A condition's own label says whom it keeps."""
        form = "{}" if len(self.reasons) > _MOST_NAMED else NOT_MEETING
        said = {failing(label): form.format(label) for label, _ in plan.rows.conditions}
        return self._replace(reasons=tuple(said.get(each, each) for each in self.reasons)).name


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

"""The table `follow_up`, and each group's share of days without supply."""

from collections.abc import Iterator

from dra_center.findings.held import Held, How, held_note, uncounted_note
from dra_center.findings.part import CenterPart, Finding
from dra_center.parts import FirstRound
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_core.parts.follow_up import FOLLOW_UP, FollowUpEnds, ends_of, is_on_treatment
from dra_core.plan import Plan
from dra_core.records.study import ARMS

UNCOVERED = "Days Without Supply, {}"  # in `modelinfo`, for each group
# Where both drugs triple the hazard, so wide a gap moves their ratio by about 4%.
_WIDEST_GAP = 0.05


class FollowUp(CenterPart):
    def __init__(self, plan: Plan, first: Pool) -> None:
        self._plan, self._reasons = plan, ends_of(plan)
        self._total = first.total_of_those_sent(FollowUpEnds, reason=len(self._reasons), arm=2)
        self._held = held_note(plan, first.holding_back(FOLLOW_UP))
        self._uncounted = uncounted_note(first)

    def finish(self) -> Finding:
        total = self._total
        if total is None:
            return Finding(
                held=[Held("Follow-up", How.HELD, f"The table follow_up was {self._held}.")]
            )
        # A reason that one site has merged would lack that site's people.
        merged = total.merged > 0
        rows = [
            (why, n, "")
            for why, n, m in zip(self._reasons, total.people, merged, strict=True)
            if not m
        ]
        if names := [
            why for why, is_merged in zip(self._reasons, merged, strict=True) if is_merged
        ]:
            together = total.people[merged].sum(axis=0) + total.others
            rows.append((" or ".join(names), together, "merged for a small count"))
        notes = ["; ".join(filter(None, (note, self._held, self._uncounted))) for *_, note in rows]
        table = frames.table(
            ("Group", [ARMS[arm] for arm in (1, 0) for _ in rows]),
            ("Reason", [why for why, *_ in rows] * 2),
            ("N", [people[arm] for arm in (1, 0) for _, people, _ in rows]),
            ("Note", notes * 2),
        )
        finding, people = Finding({"follow_up": table}), total.people.sum(axis=0) + total.others
        if is_on_treatment(self._plan) and people.all():
            shares = total.uncovered / people
            finding.facts += [
                (UNCOVERED.format(ARMS[arm].title()), f"{shares[arm]:.0%}") for arm in (1, 0)
            ]
            if abs(shares[1] - shares[0]) > _WIDEST_GAP:
                finding.warnings.append(
                    f"No supply covers {shares[1]:.0%} of the treated's follow-up, and "
                    f"{shares[0]:.0%} of the untreated's. Such days dilute a drug's effect, so the "
                    "ratio is biased if the drugs have any. Compare it under a shorter refill_gap."
                )
        return finding


def begin(first: FirstRound) -> Iterator[CenterPart]:
    yield FollowUp(first.plan, first.pool)

"""The two groups' sizes, weights, rates and scores."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import scipy

from dra_center.analyses.balance import weight_table
from dra_center.analyses.describe import held_note, stages_of
from dra_center.findings.part import CenterPart, Finding, Measured
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_core.maths.arrays import Floats
from dra_core.plan import Family, Plan
from dra_core.records.study import ARMS, GROUPS, STAGES, GroupTotals, ScoreBins
from dra_core.text import listing

_PER = 1000
_RATE_COLUMNS = {
    "Stage": pa.string(),
    "Group": pa.string(),
    "N": pa.int64(),
    "NEvents": pa.int64(),
    **dict.fromkeys(("Events", "PersonTime", "Rate", "LowerCL", "UpperCL"), pa.float64()),
}


class Groups(CenterPart):
    """The part that makes `rates`, `group_counts`, `weight_sum` and `ps_dist`."""

    def __init__(self, plan: Plan, first: Pool) -> None:
        self._plan = plan
        self._total = first.total_of_those_sent(GroupTotals, stage=2, arm=2, rate_part=4)
        self._by_site = first.by_site(GroupTotals)
        self._held = held_note(plan, first.holding_back(GROUPS))
        self._bins = first.by_site(ScoreBins)

    def finish(self) -> Finding:
        plan, total, finding = self._plan, self._total, Finding()
        if self._held:
            finding.warnings.append(
                f"The totals of the two groups were {self._held}, since a group is too small "
                "there, or differs by too few people from another (min_count_dropped). The "
                "rates and the summary of weights lack those rows; the fit has them."
            )
        if total and plan.model.censoring and not plan.blind:
            finding.tables["rates"] = self._rates(total)
            unit = f"years of {plan.study.time_per_year:g}" if plan.study.time_per_year else "units"
            finding.facts.append(("Rates", f"Per {_PER:,} {unit} of {plan.model.outcome}"))
        if total and (plan.blind or plan.model.family in (Family.LOGISTIC, Family.POISSON)):
            finding.tables["group_counts"] = self._counts(total)
        if total and plan.score:
            sums = (total.people[1], total.weight[1], total.weight_square[1])
            finding.tables["weight_sum"] = weight_table(*sums, finding.warnings, plan)
            finding.measured["equipoise"] = self._equipoise(total)
        if self._bins:
            finding.tables["ps_dist"] = self._score_table()
        return finding

    def _equipoise(self, total: GroupTotals) -> Measured:
        def scored(sums: GroupTotals) -> int:
            return sums.in_equipoise + sums.out_of_equipoise

        if hiding := [
            s for s, own in self._by_site.items() if own.people.any() and not scored(own)
        ]:
            why = "whose min_cell_size hides the count"
            return Measured(None, [f"It lacks site {listing(hiding)}, {why}."])
        return Measured(total.in_equipoise / scored(total) if scored(total) else None)

    def _counts(self, total: GroupTotals) -> pa.Table:
        stages = stages_of(self._plan)
        events = total.events[: len(stages), ::-1].ravel()
        return frames.table(
            ("Stage", np.repeat(stages, 2).tolist()),
            ("Group", ARMS[::-1] * len(stages)),
            ("N", total.people[: len(stages), ::-1].ravel()),
            ("NEvents", pa.nulls(len(events), pa.int64()) if self._plan.blind else events),
            ("Note", [self._held] * 2 * len(stages)),
        )

    def _rates(self, total: GroupTotals) -> pa.Table:
        owned = [(None, total), *enumerate(self._by_site.values())]
        rows = [(site, *row) for site, sums in owned for row in _rate_rows(self._plan, sums)]
        sites, *columns = zip(*rows, strict=True)
        typed = (pa.array(c, kind) for c, kind in zip(columns, _RATE_COLUMNS.values(), strict=True))
        return frames.table(
            ("dp_cd", frames.typed(list(self._by_site)).take(pa.array(sites, pa.int64()))),
            *zip(_RATE_COLUMNS, typed, strict=True),
            ("Note", [self._held if site is None else "" for site in sites]),
        )

    def _score_table(self) -> pa.Table:
        parts = self._bins.values()
        site = np.repeat(np.arange(len(parts)), [len(part.low) for part in parts])

        def joined(field: str) -> Floats:
            return np.concatenate([getattr(part, field) for part in parts])

        return frames.table(
            ("dp_cd", frames.typed(list(self._bins)).take(site)),
            ("Stage", frames.text(STAGES).take(joined("stage"))),
            ("Group", frames.text(ARMS).take(joined("arm"))),
            ("Low", joined("low")),
            ("High", joined("high")),
            ("N", joined("people")),
            ("Weight", joined("weight")),
        )


def _rate_rows(plan: Plan, sums: GroupTotals) -> Iterator[tuple[object, ...]]:
    year, z = plan.study.time_per_year or 1, frames.normal_quantile(plan.model.alpha)
    for at, stage in enumerate(stages_of(plan)):
        events, time = sums.event_weight[at], sums.time[at]
        rate = events / time
        if at or plan.rows.weight:  # weighted events are no Poisson count
            influence = np.hstack([np.diag(1 / time), np.diag(-rate / time)])
            influence = np.nan_to_num(influence, nan=0, posinf=0, neginf=0)
            covariance = influence @ sums.meat[at] @ influence.T
            margin = np.exp(z * np.sqrt(np.maximum(np.diag(covariance), 0)) / rate)
            limits = np.array([rate / margin, rate * margin])
        else:
            covariance = np.diag(rate / time)
            limits = _poisson_limits(events, plan.model.alpha) / time
        scale = _PER * year
        for arm in (1, 0):
            sizes = (sums.people[at, arm], sums.events[at, arm], events[arm], time[arm] / year)
            estimates = np.where(time[arm] > 0, [rate[arm], *limits[:, arm]], np.nan)
            yield stage, ARMS[arm], *sizes, *(scale * estimates)
        error = np.sqrt(np.maximum(np.array([-1, 1]) @ covariance @ [-1, 1], 0))
        difference = rate[1] - rate[0] + z * error * np.array([0, -1, 1])
        yield stage, "difference", None, None, None, None, *(scale * difference)


def _poisson_limits(events: Floats, alpha: float) -> Floats:
    """Garwood's exact limits."""
    lower = np.where(events > 0, scipy.special.gammaincinv(events, alpha / 2), 0)
    return np.array([lower, scipy.special.gammaincinv(events + 1, 1 - alpha / 2)])

"""The two groups' sizes, weights, rates and scores."""

import math
from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
import pyarrow as pa
import scipy

from dra_center.analyses.balance import weight_table
from dra_center.findings.held import Held, How, held_note, uncounted_note, was_made
from dra_center.findings.part import CenterPart, Finding, Measured, stages_of
from dra_center.parts import FirstRound
from dra_center.pool import Pool
from dra_center.tables import frames
from dra_core.maths.arrays import Floats
from dra_core.parts.event_count import EventCount
from dra_core.parts.groups import GroupTotals
from dra_core.parts.overlap import MOST_IMBALANCE, ScoreBins
from dra_core.plan import Family, Plan
from dra_core.records.study import ARMS, GROUPS, STAGES, Change
from dra_core.text import listing

_PER = 1000

_UNEVEN_MIX = (
    "The sites differ in their share treated, so the two groups are not the same mix of sites. "
    "Rates, risks and Table 1 pool them as they are, and can differ for that reason alone. Weights "
    "or matching on a by_site score give both groups the same mix."
)
_RATE_COLUMNS = {
    "Stage": pa.string(),
    "Group": pa.string(),
    "N": pa.int64(),
    "NEvents": pa.int64(),
    **dict.fromkeys(("Events", "PersonTime", "Rate", "LowerCL", "UpperCL"), pa.float64()),
    "Weight": pa.float64(),
    "PlainTime": pa.float64(),
}


class Groups(CenterPart):
    """The part that makes `rates`, `group_counts`, `weight_sum` and `ps_dist`."""

    def __init__(self, plan: Plan, first: Pool) -> None:
        self._plan = plan
        self._total = first.total_of_those_sent(GroupTotals, stage=2, arm=2, rate_part=4)
        self._by_site = first.by_site(GroupTotals)
        self._lacking = first.holding_back(GROUPS)
        self._held = held_note(plan, self._lacking)
        self._uncounted = uncounted_note(first)
        self._note = "; ".join(filter(None, (self._held, _inexact_note(first))))
        self._site_notes = [_inexact_note(first, site) for site in self._by_site]
        self._bins = first.by_site(ScoreBins)
        self._all_events = first.total(EventCount).events if plan.blind else None

    def finish(self) -> Finding:
        plan, total, finding = self._plan, self._total, Finding()
        if self._held:
            where = " there" * (not plan.secure_sums)
            loss = (
                "The rates and the summary of weights lack those rows; the fit has them."
                if total
                else "The run has no rates and no summary of weights; the fit has everyone."
            )
            note = (
                f"The totals of the two groups were {self._held}, since a group is too "
                f"small{where}. {loss}"
            )
            finding.held.append(Held("Groups' totals", How.HELD, note, self._lacking))
        if total and plan.model.censoring and not plan.blind:
            finding.tables["rates"] = self._rates(total)
            unit = f"years of {plan.study.time_per_year:g}" if plan.study.time_per_year else "units"
            finding.facts.append(("Rates", f"Per {_PER:,} {unit} of {plan.model.outcome}"))
        if total and (plan.blind or plan.model.family in (Family.LOGISTIC, Family.POISSON)):
            finding.tables["group_counts"] = self._counts(total)
        if total and plan.score:
            weight, square = _weights_of_fit(total)
            sums = (total.people[1], weight, square)
            weights = weight_table(*sums, finding.warnings, plan)
            finding.tables["weight_sum"] = frames.noted(weights, self._uncounted)
        if total and _differ_in_mix(total, len(plan.sites)) and not plan.blind:
            finding.warnings.append(_UNEVEN_MIX)
        finding.measured = self._measured()
        if self._bins:
            finding.tables["ps_dist"] = self._score_table()
        return finding

    def _measured(self) -> dict[str, Measured]:
        plan, total = self._plan, self._total
        checks = {} if plan.model.family is Family.LINEAR else {"power": self._power}
        if plan.score:
            checks |= {
                "overlap": _overlap,
                "equipoise": _equipoise,
                "effective_size": _effective_share,
            }
        doubts = ["It lacks the totals of groups that were held back."] * bool(self._held)
        found = {
            check: Measured(value(total) if total else None, doubts)
            for check, value in checks.items()
        }
        hiding = [
            s for s, own in self._by_site.items() if own.people.any() and _equipoise(own) is None
        ]
        if plan.score and hiding:
            why = f"It lacks site {listing(hiding)}, whose min_cell_size hides the count."
            found["equipoise"] = found["equipoise"].joined(Measured(None, [why]))
        return found

    def _power(self, total: GroupTotals) -> float | None:
        """Schoenfeld's least detectable ratio, at a two-sided 5% and a power of 80%.

        A blind run has its events only from before the design.
        """
        sizes = total.people[0 if self._plan.blind else 1] * 1.0
        events = total.events[1].sum() if self._all_events is None else self._all_events
        if not sizes.any():
            return None
        root = math.sqrt(events * sizes.prod()) / sizes.sum()
        reach = NormalDist().inv_cdf(0.975) + NormalDist().inv_cdf(0.8)
        return math.exp(reach / root) if root > 0.01 else math.inf

    def _counts(self, total: GroupTotals) -> pa.Table:
        stages = stages_of(self._plan)
        events = total.events[: len(stages), ::-1].ravel()
        return frames.table(
            ("Stage", np.repeat(stages, 2).tolist()),
            ("Group", ARMS[::-1] * len(stages)),
            ("N", total.people[: len(stages), ::-1].ravel()),
            ("NEvents", pa.nulls(len(events), pa.int64()) if self._plan.blind else events),
            ("Note", [self._note] * 2 * len(stages)),
            ("SitesLacking", [self._lacking] * 2 * len(stages)),
        )

    def _rates(self, total: GroupTotals) -> pa.Table:
        owned = [(None, total), *enumerate(self._by_site.values())]
        rows = [(site, *row) for site, sums in owned for row in _rate_rows(self._plan, sums)]
        sites, *columns = zip(*rows, strict=True)
        typed = (pa.array(c, kind) for c, kind in zip(columns, _RATE_COLUMNS.values(), strict=True))
        return frames.table(
            ("dp_cd", frames.typed(list(self._by_site)).take(pa.array(sites, pa.int64()))),
            *zip(_RATE_COLUMNS, typed, strict=True),
            ("Note", [self._note if site is None else self._site_notes[site] for site in sites]),
            ("SitesLacking", [self._lacking if site is None else 0 for site in sites]),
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


def _inexact_note(first: Pool, site: str | None = None) -> str:
    rounded = "person-time is rounded" * was_made(Change.ROUNDED, first, site)
    return "; ".join(filter(None, (uncounted_note(first, site), rounded)))


def _weights_of_fit(total: GroupTotals) -> Floats:
    """Each group's, and their squares. A conditional fit has none, so those that describe it."""
    return (
        total.fit_weight
        if total.fit_weight.any()
        else np.array([total.weight[1], total.weight_square[1]])
    )


def _overlap(total: GroupTotals) -> float | None:
    """Within each site, since each has its own share treated; averaged by their sizes."""
    return total.overlapping / total.people[0].sum() if total.people.any() else None


def _equipoise(total: GroupTotals) -> float | None:
    scored = total.in_equipoise + total.out_of_equipoise
    return total.in_equipoise / scored if scored else None


def _effective_share(total: GroupTotals) -> float | None:
    weight, square = _weights_of_fit(total)
    return float((weight**2 / square / total.people[1]).min()) if total.people[1].all() else None


def _differ_in_mix(total: GroupTotals, sites: int) -> bool:
    """Whether the site explains more of who is treated than chance would, and enough to matter."""
    weight = total.weight[1]
    if not weight.all():
        return False
    explained = 1 - total.mixing * weight.sum() / weight.prod()
    shares = weight / weight.sum()
    by_chance = shares.prod() * (total.weight_square[1] / weight**2).sum()
    return bool(
        explained
        > max(
            MOST_IMBALANCE**2 * shares.prod(),
            by_chance * scipy.special.chdtri(max(sites - 1, 1), 0.001),
        )
    )


def _rate_rows(plan: Plan, sums: GroupTotals) -> Iterator[tuple[object, ...]]:
    year, z = plan.study.time_per_year or 1, frames.normal_quantile(plan.model.alpha)
    for at, stage in enumerate(stages_of(plan)):
        events, time = sums.event_weight[at], sums.time[at]
        rate = events / time
        is_repeated = (np.diag(sums.meat[at])[:2] > events + 0.5).any()
        if at or plan.rows.weight or is_repeated:  # such events are no Poisson count
            influence = np.hstack([np.diag(1 / time), np.diag(-rate / time)])
            influence = np.nan_to_num(influence, nan=0, posinf=0, neginf=0)
            covariance = influence @ sums.meat[at] @ influence.T
            margin = np.exp(z * np.sqrt(np.maximum(np.diag(covariance), 0)) / rate)
            # With no event, the limit is that of a count of people of the usual weight.
            usual = sums.weight_square[at] / sums.weight[at]
            none = _poisson_limits(0 * events, plan.model.alpha) * usual / time
            limits = np.where(events > 0, [rate / margin, rate * margin], none)
        else:
            covariance = np.diag(rate / time)
            limits = _poisson_limits(events, plan.model.alpha) / time
        scale = _PER * year
        for arm in (1, 0):
            sizes = (sums.people[at, arm], sums.events[at, arm], events[arm], time[arm] / year)
            estimates = np.where(time[arm] > 0, [rate[arm], *limits[:, arm]], np.nan)
            more = sums.weight[at, arm], sums.plain_time[at, arm] / year
            yield stage, ARMS[arm], *sizes, *(scale * estimates), *more
        error = np.sqrt(np.maximum(np.array([-1, 1]) @ covariance @ [-1, 1], 0))
        difference = rate[1] - rate[0] + z * error * np.array([0, -1, 1])
        yield stage, "difference", None, None, None, None, *(scale * difference), None, None


def _poisson_limits(events: Floats, alpha: float) -> Floats:
    """Garwood's exact limits."""
    lower = np.where(events > 0, scipy.special.gammaincinv(events, alpha / 2), 0)
    return np.array([lower, scipy.special.gammaincinv(events + 1, 1 - alpha / 2)])


def begin(first: FirstRound) -> Iterator[CenterPart]:
    yield Groups(first.plan, first.pool)

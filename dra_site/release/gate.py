"""The one gate. Whatever leaves a site, numbers or an error's words, is made into an `Answer` here.

A run is judged afresh for every message. Then each record passes by the grain that it declares:
totals over the site as they are, groups only as the gate has merged them, and single event times
only with the site's opt-in.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dra_core.catalogue import REPLIES, kinds_made
from dra_core.errors import RunError
from dra_core.maths.arrays import Mask
from dra_core.parts.description import Description
from dra_core.plan import Family, Plan
from dra_core.records import replies, study
from dra_core.records.parcel import Parcel, table_name
from dra_core.records.record import Reply, is_finite
from dra_core.records.study import Change, Inexact
from dra_site.config import Policy
from dra_site.memory.totals import FOLLOW_UP, OF_CONTROLS, SUBGROUPS, group_names
from dra_site.release import coarsen, drafts
from dra_site.release.attrition import without_totals
from dra_site.release.fewest import fewest_behind, fewest_in_piece
from dra_site.release.guards import Refused
from dra_site.release.judge import Decision
from dra_site.release.notices import nameable_codes, require_fixed_words, with_code_warnings
from dra_site.release.own_balance import imbalance, own_balance

# Expected events are spread more evenly than risk scores, so more rows are asked of them.
_EXPECTED_EVENTS_MARGIN = 10
_PROFILE_TRENDS = (replies.ProfileTrend, replies.ProfileTrendSandwich)

_TRENDS = (*_PROFILE_TRENDS, replies.TimeTrend, replies.TrendSandwich)


@dataclass(frozen=True)
class Answer:
    """One run's part of a reply. All but `content` and `error` stays here, for the reviewer."""

    content: bytes | None = None
    error: str | None = None
    fewest: dict[str, int] = field(default_factory=dict)
    unmasked: bytes = b""  # under secure sums, what lies under the masks


@dataclass(frozen=True)
class Released:
    """Records that have passed, each with the fewest rows behind any of its numbers."""

    records: list[tuple[Reply, int]]


def error_answer(error: Exception) -> Answer:
    """Only a RunError is written for others to read. Any other could quote a cell or a path."""
    if isinstance(error, RunError):
        return Answer(error=str(error))
    if isinstance(error, MemoryError):
        return Answer(error="the site ran out of memory. Ask it to set memory_limit.")
    kind = type(error).__name__
    return Answer(error=f"dra met a fault of its own ({kind}). The site's log says where.")


def withheld(error: RunError) -> Released:
    """In place of a subgroup's records."""
    return Released([(replies.Withheld(tuple(str(error).splitlines())), 0)])


def answer_of(by_tag: Mapping[str, Released]) -> Answer:
    """The run's own records have the tag ""."""
    parcels = {tag: Parcel(record for record, _ in part.records) for tag, part in by_tag.items()}
    fewest = {
        table_name(tag, record.wire): rows
        for tag, part in by_tag.items()
        for record, rows in part.records
    }
    return Answer(Parcel(parcels.pop(""), parcels).to_parquet(), fewest=fewest)


def require_declared(records: Iterable[Reply], plan: Plan) -> None:
    """Only what the plan's parts declare may leave, since that is what the officer was shown."""
    declared = kinds_made(plan)
    for record in records:
        if type(record) not in declared:
            raise TypeError(f"no part of the run declares {type(record).__name__}")


def _without_trend(records: Sequence[Reply]) -> Iterator[Reply]:
    """A notice stands in."""
    left_out = (*_TRENDS, replies.MeanEventTime, replies.Notices)
    yield from (record for record in records if not isinstance(record, left_out))
    texts = [text for r in records if isinstance(r, replies.Notices) for text in r.text]
    if texts or any(isinstance(record, (replies.RowCounts, *_TRENDS)) for record in records):
        yield replies.Notices((*texts, replies.NO_TREND))


class Gate:
    """Turns one section's drafts into the records that leave, as the judge has decided."""

    def __init__(self, policy: Policy, decision: Decision) -> None:
        self._policy = policy
        self._decision = decision
        self._plan = decision.found.plan
        self._guards = decision.guards

    def release(self) -> Released:
        if self._decision.refusal:
            return withheld(RunError(self._decision.refusal))
        found, floor = self._decision.found, self._guards.floor
        named = coarsen.named_strata(found.counts.strata, floor)
        if self._guards.least.cell and self._plan.rows.subgroup and len(named) > 1:
            named[:] = False  # a stratum of the run, less the same of its subgroups, may be a few
        if self._is_unchecked:
            named[:] = False
        passed = self._of_the_fit(found.of_the_fit, named)
        codes = nameable_codes(found.telling_codes, max(floor.rows, self._guards.least.term))
        passed = with_code_warnings(passed, found.telling_codes, codes)
        records = [(each, fewest_behind(each, found.counts, self._plan, floor)) for each in passed]
        records += ((each, floor.rows) for each in imbalance(found, floor.rows))
        records += ((each, 0) for each in self._inexact() if each.sites.any())
        records += self._described()
        require_declared((record for record, _ in records), self._plan)
        require_fixed_words((record for record, _ in records), self._plan, codes)
        if not all(is_finite(record) for record, _ in records):
            raise RunError("its sums overflow. Rescale the covariates or the weights.")
        return Released(records)

    def to_be_masked(self) -> list[Reply]:
        """Of the fit: what adds, and that coefficients were declined."""
        uneven = imbalance(self._decision.found, self._guards.floor.rows)
        records = [*self.of_the_fit(), *uneven, *self._inexact()]
        return [r for r in records if r.can_be_masked() or isinstance(r, replies.Declined)]

    def of_the_fit(self) -> list[Reply]:
        """Its totals over the whole site. Under secure sums no bins or strata leave."""
        found = self._decision.found
        kept = (draft for draft in found.of_the_fit if not isinstance(draft, drafts.Coarsened))
        return self._of_the_fit(kept, coarsen.named_strata(found.counts.strata, self._guards.floor))

    def _of_the_fit(self, found: Iterable[drafts.Draft], named: Mask) -> list[Reply]:
        """Less whatever the fit can do without, and could set someone apart."""
        decision, guards, plan = self._decision, self._guards, self._plan
        records = list(self._passed(found, named))
        if decision.people and (hidden := decision.people.hidden_totals(guards.least.cell)).any():
            records = list(without_totals(records, hidden, plan))
        has_trend = not (guards.holds_trend_back(decision.counts) or self._is_unchecked)
        if plan.model.ph_test and not has_trend and decision.is_final:
            records = list(_without_trend(records))
        if guards.lone_events(decision.counts) and decision.is_final:
            records = [each for each in records if not isinstance(each, replies.Sandwich)]
        parcel = Parcel(records)
        if decision.found.allowed.hides_own_fit and (start := parcel.get(replies.StartingPoint)):
            others = (
                each
                for each in records
                if not isinstance(each, replies.OwnFit | replies.OwnSandwich)
            )
            parcel = Parcel([*others, coarsen.abstaining(start)])
        if self._is_blurred and replies.StartingPoint in parcel:
            parcel = parcel.having(*coarsen.blurred_glm(parcel))
        if self._sums_covariates and (null := parcel.get(replies.NullLikelihood)):
            parcel = parcel.having(coarsen.blurred(parcel[replies.Moments], null.information))
        return [each for each in parcel if isinstance(each, Reply)]

    @property
    def _sums_covariates(self) -> bool:
        """Whether the one rule is on, and the fit is of more than the exposure."""
        return self._guards.least.apart > 1 and not self._decision.counts.is_exposure_alone

    @property
    def _is_unchecked(self) -> bool:
        """A fit of the exposure alone goes though it is near, but what would check it does not."""
        is_cox = self._plan.model.family is Family.COX and not self._plan.model.pools_risk_sets
        is_alone = self._decision.counts.is_exposure_alone and self._plan.is_fitted
        return is_cox and is_alone and self._decision.found.allowed.follow_up_is_near

    @property
    def _is_blurred(self) -> bool:
        """In exact products, a thin cell is one person's weight or offset."""
        plan, allowed = self._plan, self._decision.found.allowed
        has_weights = plan.rows.weight or plan.model.offset or plan.design.weighs_rows
        is_glm = plan.model.family is not Family.LINEAR
        is_thin = is_glm and has_weights and len(self._guards.thin_cells(self._decision.counts))
        return bool(is_thin) or allowed.tag in allowed.ruling.blurred

    def _inexact(self) -> Iterator[Inexact]:
        """In a run's first round."""
        decision, guards, plan = self._decision, self._guards, self._plan
        allowed, follow_up = decision.found.allowed, group_names(FOLLOW_UP)
        if decision.found.heads is None or plan.is_variant:
            return
        left_out = {k: v for k, v in allowed.ruling.left_out.items() if k.startswith("/")}
        of_variants = [
            len(v)
            for k, v in allowed.ruling.left_out.items()
            if FOLLOW_UP in k and k not in left_out
        ]
        reduced = {name.split()[0] for name in left_out}
        made = {
            Change.REDUCED: reduced - {f"/{name}" for name in (FOLLOW_UP, SUBGROUPS, OF_CONTROLS)},
            Change.FEWER_IN_SUBGROUPS: f"/{SUBGROUPS}" in reduced or of_variants,
            Change.FEWER_IN_CONTROLS: f"/{OF_CONTROLS}" in reduced,
            Change.UNCOUNTED: allowed.left_out(follow_up),
            Change.ROUNDED: (plan.exposure or plan.rows.are_split)
            and any(map(allowed.near, follow_up)),
            Change.UNCHECKED: self._is_unchecked
            and (plan.model.ph_test or not plan.model.one_round),
            Change.BLURRED: self._is_blurred,
            Change.NO_SANDWICH: guards.lone_events(decision.counts),
            Change.COARSE_CELLS: len(guards.thin_cells(decision.counts)),
        }
        sites = np.array([bool(made[change]) for change in Change], dtype=np.int64)
        # For two groups, in steps that keep the size of a block secret.
        step, most = 2 * guards.least.apart or 1, max(map(len, left_out.values()), default=0)
        most += max(of_variants, default=0)
        yield Inexact(sites, 2 * step * math.ceil(most / step))

    def _described(self) -> Iterator[tuple[Reply, int]]:
        """Description withholds; it does not refuse."""
        decision, variables, fewest = self._decision, [], []
        least, scored = self._guards.floor.rows, self._plan.score
        has_groups = any(piece.name == study.GROUPS for piece in decision.pieces)
        if scored and has_groups and not self._plan.is_variant:
            codes = decision.found.code_balance
            yield own_balance(decision.pieces, scored.model.covariates, codes, least), least
        for piece in decision.passed:
            if isinstance(piece.record, Description):
                variables.append(piece.record)
                fewest.append(fewest_in_piece(piece))
            else:
                yield self._once_judged(piece.record), fewest_in_piece(piece)
        if variables:
            yield Description.joined(variables), min(filter(None, fewest), default=0)
        kept = decision.held | decision.in_part
        if held := tuple(piece.name for piece in decision.pieces if piece.name in kept):
            yield study.HeldBack(held), 0

    def _once_judged(self, record: Reply) -> Reply:
        is_grouped = type(record) in REPLIES and record.grain == "group"
        return record if is_grouped else self._as_it_is(record)

    def _passed(self, found: Iterable[drafts.Draft], named: Mask) -> Iterator[Reply]:
        plan, floor, guards = self._plan, self._guards.floor, self._guards
        for draft in found:
            match draft:
                case drafts.AtCoefficients() if self._declines(draft):
                    yield from self._passed(draft.instead, named)
                case drafts.AtCoefficients():
                    records = list(self._passed(draft.drafts, named))
                    yield from records if all(map(is_finite, records)) else [replies.Declined(True)]
                case drafts.AllStrata():
                    rounds = self._sums_covariates or guards.weights_are_known
                    is_open = plan.model.pools_risk_sets
                    yield coarsen.strata(draft, named | is_open, floor, rounds and not is_open)
                case drafts.AllCodes():
                    yield coarsen.codes(draft, guards.least.term)
                case drafts.PatternPeople():
                    yield draft.told(max(floor.rows, guards.least.term, 1))
                case drafts.FullBaseline():
                    step = 1 if guards.allows_event_times else max(floor.rows, floor.events)
                    rounds = self._sums_covariates and guards.least.judges_curves
                    yield coarsen.baseline(draft, named, step, rounds)
                case drafts.ByPrediction():
                    whole = replace(floor, rows=int(draft.rows.sum()) or 1)
                    yield from coarsen.bins(draft, plan, whole if self._is_unchecked else floor)
                case drafts.AllScoreBins():
                    yield coarsen.score_bins(draft, floor.rows, plan, guards.least.cell)
                case replies.ProfileTrend() | replies.ProfileTrendSandwich() if (
                    floor.rows > 1 and not guards.allows_event_times
                ):
                    yield coarsen.profile_trend(draft)
                case _:
                    yield self._as_it_is(draft)

    def _as_it_is(self, record: Reply | drafts.Piece) -> Reply:
        if not isinstance(record, Reply) or type(record) not in REPLIES:
            raise TypeError(f"{type(record).__name__} may not leave as it is")
        grain = record.grain
        if grain == "site" or (grain == "event_time" and self._guards.allows_event_times):
            return record
        if grain == "event_time":
            raise Refused("refused by allow_event_times: data for each event time were asked for.")
        raise TypeError(f"{type(record).__name__} may not leave as it is")

    def _declines(self, draft: drafts.AtCoefficients) -> bool:
        enough = _EXPECTED_EVENTS_MARGIN * self._policy.min_count_per_term
        is_spread = draft.expected_events.effective_rows >= enough
        return self._guards.is_extreme(draft.concentration) and not is_spread

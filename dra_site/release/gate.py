"""The one gate. Whatever leaves a site, numbers or an error's words, is made into an `Answer` here.

A run is judged afresh for every message. Then each record passes by the grain that it declares:
totals over the site as they are, groups only as the gate has merged them, and single event times
only with the site's opt-in.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from dra_core.catalogue import REPLIES, kinds_made
from dra_core.errors import RunError
from dra_core.maths.arrays import Mask
from dra_core.parts.description import Description
from dra_core.plan import Plan
from dra_core.records import replies, study
from dra_core.records.parcel import Parcel, table_name
from dra_core.records.record import Reply, is_finite
from dra_site.config import Policy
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

TRENDS = (*_PROFILE_TRENDS, replies.TimeTrend, replies.TrendSandwich)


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
    left_out = (*TRENDS, replies.MeanEventTime, replies.Notices)
    yield from (record for record in records if not isinstance(record, left_out))
    texts = [text for r in records if isinstance(r, replies.Notices) for text in r.text]
    if texts or any(isinstance(record, (replies.RowCounts, *TRENDS)) for record in records):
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
        counts = self._decision.found.counts
        floor = self._guards.floor
        named = coarsen.named_strata(counts.strata, floor)
        if self._guards.least.cell and self._plan.rows.subgroup and len(named) > 1:
            named[:] = False  # a stratum of the run, less the same of its subgroups, may be a few
        passed = list(self._with_attrition(self._passed(self._decision.found.of_the_fit, named)))
        if self._guards.holds_trend_back(counts):
            passed = list(_without_trend(passed))
        telling = self._decision.found.telling_codes
        codes = nameable_codes(telling, max(floor.rows, self._guards.least.term))
        passed = with_code_warnings(passed, telling, codes)
        records = [(record, fewest_behind(record, counts, self._plan, floor)) for record in passed]
        records += ((each, floor.rows) for each in imbalance(self._decision.found, floor.rows))
        records += self._described()
        require_declared((record for record, _ in records), self._plan)
        require_fixed_words((record for record, _ in records), self._plan, codes)
        if not all(is_finite(record) for record, _ in records):
            raise RunError("its sums overflow. Rescale the covariates or the weights.")
        return Released(records)

    def to_be_masked(self) -> list[Reply]:
        """Of the fit: what adds, and that coefficients were declined."""
        uneven = imbalance(self._decision.found, self._guards.floor.rows)
        records = [*self._with_attrition(self.of_the_fit()), *uneven]
        return [r for r in records if r.can_be_masked() or isinstance(r, replies.Declined)]

    def _with_attrition(self, records: Iterable[Reply]) -> Iterable[Reply]:
        people, least = self._decision.people, self._guards.least.cell
        if people and (hidden := people.hidden_totals(least)).any():
            return without_totals(records, hidden, self._plan)
        return records

    def of_the_fit(self) -> Iterator[Reply]:
        """Its totals over the whole site. Under secure sums no bins or strata leave."""
        found = self._decision.found
        kept = (draft for draft in found.of_the_fit if not isinstance(draft, drafts.Coarsened))
        return self._passed(kept, coarsen.named_strata(found.counts.strata, self._guards.floor))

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
                    yield coarsen.strata(draft, named | plan.model.pools_risk_sets, floor, plan)
                case drafts.AllCodes():
                    yield coarsen.codes(draft, guards.least.term)
                case drafts.PatternPeople():
                    yield draft.told(max(floor.rows, guards.least.term, 1))
                case drafts.FullBaseline():
                    step = 1 if guards.allows_event_times else max(floor.rows, floor.events)
                    yield coarsen.baseline(draft, named, step)
                case drafts.ByPrediction():
                    yield from coarsen.bins(draft, plan, floor)
                case drafts.AllScoreBins() if plan.blind and study.GROUPS in self._decision.held:
                    pass  # those of two close designs would differ by a few people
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

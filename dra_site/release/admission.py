"""Every decision to answer, hold back, wait or refuse, over one whole request.

`run`, `check` and `approve` all ask here. The rules on one run are in `guards.py`, and those on the
pieces of one round's findings in `judge.py`.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from dra_core.plan import Plan
from dra_core.records.masked import MaskedSums, Name, RelayedNotes
from dra_core.records.parcel import Parcel, table_name
from dra_core.records.tasks import Ask
from dra_site.config import Policy
from dra_site.release.counts import Counts
from dra_site.release.drafts import Found
from dra_site.release.footprints import Footprints
from dra_site.release.guards import Guards, Verdict
from dra_site.release.judge import Judge

_ONE_NETWORK = (
    "that key and the list of sites hold for the whole request, since two totals that differ by a "
    "site reveal it. Start a new request."
)
_NO_KEYS = "the site has no known_keys. Set up the keys."


@dataclass
class Admission:
    """A site's policy, with what the site has already answered in this request."""

    policy: Policy
    has_keys: bool
    footprints: Footprints
    rows_apart: Callable[[Plan, Iterable[Plan]], Mapping[str, int]]  # through `where`
    # Given a run's network, the one that the request's first run had.
    first_network: Callable[[tuple[str, ...]], tuple[str, ...]] = tuple
    earlier: Callable[[], Iterable[Plan]] = tuple  # answered before this message
    answered: list[Plan] = field(default_factory=list)  # in this one
    approved: Collection[Plan] = ()  # by the operator, so that their formulas may be used

    def before_reading(self, plan: Plan) -> list[Verdict]:
        """Of what the run asks for. If any is a refusal, the data are not opened."""
        guards = Guards(self.policy, plan)
        verdicts = [*guards.judge_access(), *guards.judge_formulas(_is_among(plan, self.approved))]
        if any(verdict.refusal for verdict in verdicts):
            return [*verdicts, guards.judge_event_times()]
        return [*verdicts, *(Verdict("secure_sums", why) for why in self._against_masks(plan))]

    def _against_masks(self, plan: Plan) -> Iterator[str]:
        networks = {run.network for run in (plan, plan.score) if run}
        if networks != {self.first_network(plan.network)}:
            yield _ONE_NETWORK
        elif plan.secure_sums and not self.has_keys:
            yield _NO_KEYS

    def on_rows(self, plan: Plan, counts: Counts) -> list[Verdict]:
        """Under secure sums, counts that are too small only hold the site's sums back."""
        guards = Guards(self.policy, plan)
        of_counts = guards.judge_weights(counts) if plan.secure_sums else guards.judge_rows(counts)
        return [guards.judge_event_times(), *of_counts]

    def beside_other_runs(self, plan: Plan) -> Verdict:
        apart = self.rows_apart(plan, [*self.earlier(), *self.answered])
        return Guards(self.policy, plan).judge_differences(apart)

    def judge(self, attempt: int, sections: Mapping[str, Found]) -> Judge:
        return Judge(self.policy, self.footprints, attempt, sections)


def _is_among(plan: Plan, approved: Iterable[Plan]) -> bool:
    """By the keys, since sites settle a plan's levels and steps among themselves."""

    def keys(run: Plan) -> tuple[str, str | None]:
        return run.digest, run.score.digest if run.score else None

    return keys(plan) in map(keys, approved)


def awaits_approval(policy: Policy, plan: Plan, approved: Iterable[Plan]) -> bool:
    """Whether the run's message waits for a person, before the data are opened."""
    is_asked = policy.allow_expressions == "ask" and bool(plan.formulas)
    return is_asked and not _is_among(plan, approved)


def kinds_carried(reply: Parcel, task: Parcel, round_: int) -> tuple[str, ...]:
    """The kinds of table in one run's reply, for `review: first`.

    Under masks they are told from what the center sees anyway, or a wait would show which site had
    held something back. Random words may have stood for a table before, so each first round counts
    as new, and so does a table that is judged on newly relayed counts.
    """
    relayed = len(task[RelayedNotes].notes) if RelayedNotes in task else 0
    kinds = [table_name(tag, record.wire) for tag, record in reply.tagged()]
    if masked := reply.get(MaskedSums):
        names = map(Name.parse, masked.name)
        kinds += (f"{table_name(name.tag, name.table)} after {relayed} notes" for name in names)
        kinds += [f"first round {round_}"] if task[Ask].describe else []
    return tuple(dict.fromkeys(kinds))


def needs_review(policy: Policy, carried: Iterable[object], seen: Collection[object]) -> bool:
    """Whether a reply waits for a person. `seen` is what earlier replies have carried."""
    if policy.review != "first":
        return policy.review == "true"
    return any(kind not in seen for kind in carried)

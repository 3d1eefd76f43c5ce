"""Every decision to answer, hold back, wait or refuse, over one whole request.

`run`, `check` and `approve` all ask here. The rules on one run are in `guards.py`, and those on the
pieces of one round's findings in `judge.py`.
"""

import functools
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass

from dra_core.plan import Family, Plan
from dra_core.records.masked import MaskedSums, Name, RelayedNotes
from dra_core.records.parcel import Parcel, table_name
from dra_core.records.tasks import Ask
from dra_site.config import Policy
from dra_site.memory.store import Memory
from dra_site.release.cells import digest_of
from dra_site.release.coarsen import has_known_weights
from dra_site.release.counts import Counts
from dra_site.release.drafts import Allowed
from dra_site.release.guards import Guards, Refused, Verdict, refusal_of
from dra_site.release.rule import Asker, Rule, Sections
from dra_site.release.thresholds import NetworkCounts, Thresholds

_ONE_NETWORK = (
    "that key and the list of sites hold for the whole request, since two totals that differ by a "
    "site reveal it. Start a new request."
)
_NO_KEYS = "the site has no known_keys. Set up the keys."


_TOLD, _SECRET, _NEEDED = "told", "secret", "needed"


@dataclass
class Admission:
    """A site's policy, with its memory of what it has sent."""

    policy: Policy
    has_keys: bool
    memory_of: Callable[[str], Memory]  # a data set
    # Given a run's network, the one that the request's first run had.
    first_network: Callable[[tuple[str, ...]], tuple[str, ...]] = tuple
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
        guards = Guards(self.policy, plan, known_weights=self.knows_weights(plan))
        of_counts = guards.judge_weights(counts) if plan.secure_sums else guards.judge_rows(counts)
        return [guards.judge_event_times(), *of_counts, *self._judge_score(plan, guards, counts)]

    def _judge_score(self, plan: Plan, guards: Guards, counts: Counts) -> Iterator[Verdict]:
        """Once a few events' weights have left, so may no sums that lead to this site's score."""
        if plan.secure_sums or not (memory := self.memory(plan)):
            return
        models = memory.index.models
        if plan.score and _has_own_weights(plan) and guards.has_few_events(counts):
            if models.get(_model(plan.score)) in (None, _SECRET):
                memory.note(models=models | {_model(plan.score): _NEEDED})
        elif plan.model.family is Family.LOGISTIC and plan.is_fitted:
            yield guards.judge_score(models.get(_model(plan)) == _NEEDED)

    def foresee(self, plan: Plan, counts: Counts) -> None:
        """Of a run that waits for pooled scores. If it is refused, `by_site` must stay a remedy."""
        if refusal := refusal_of(self.on_rows(plan, counts)):
            if plan.score and self.knows_weights(plan):
                self.keeps_secret(plan.score)
            raise Refused(refusal)

    def memory(self, plan: Plan) -> Memory | None:
        """None where the one rule is off."""
        is_on = Thresholds.of(self.policy, plan.min_count).apart > 1
        return self.memory_of(plan.rows.dataset.casefold()) if is_on else None

    def knows_weights(self, plan: Plan) -> bool:
        """A score that stays here is known too, once this site's fit of its terms has been sent."""
        memory = self.memory(plan)
        if not (memory and plan.score and plan.design.weighs_by_score):
            return False
        return has_known_weights(plan) or memory.index.models.get(_model(plan.score)) == _TOLD

    def keeps_secret(self, model: Plan, wish: str = _SECRET) -> bool:
        """Whether this site's own fit of a logistic model must stay here. The first wish stands."""
        if not (memory := self.memory(model)):
            return False
        if _model(model) not in memory.index.models:
            memory.note(models=memory.index.models | {_model(model): wish})
        return memory.index.models[_model(model)] != _TOLD

    def allowed(
        self,
        asker: Asker,
        tags: Iterable[str],
        totals: Sections | None,
        network: NetworkCounts | None,
    ) -> dict[str, Allowed]:
        """The one rule's word on a run and its variants. Only a first round has `totals`."""
        plan, memory = asker.plan, self.memory(asker.plan)
        if not memory or not (totals or asker.key in memory.index.rulings):
            return {tag: Allowed(tag=tag) for tag in tags}
        rule = Rule(memory, asker, Thresholds.of(self.policy, plan.min_count).apart)
        ruling = rule.apply(totals, network) if totals else memory.rulings[asker.key]
        is_known = self.knows_weights(plan)
        if plan.score and _has_own_weights(plan):
            self.keeps_secret(plan.score)
        is_told = plan.model.family is Family.LOGISTIC and plan.is_fitted and not plan.secure_sums
        hides = is_told and self.keeps_secret(plan, _TOLD)
        overlaps = functools.partial(rule.cells, ruling)
        return {tag: Allowed(ruling, tag, is_known, hides, overlaps) for tag in tags}


def _has_own_weights(plan: Plan) -> bool:
    is_own = plan.score and plan.score.model.keeps_scores_at_sites
    return bool(is_own and plan.design.weighs_by_score)


def _model(plan: Plan) -> str:
    """Names a propensity model by its terms. A code is a term of no pooled model."""
    terms = sorted(regressor.name.casefold() for regressor in plan.model.regressors)
    return digest_of((plan.model.outcome.casefold(), terms, plan.model.code_covariates))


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

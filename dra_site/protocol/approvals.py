"""The operator's approvals: which runs of which request may bring formulas. The ledger keeps them.

An approval of a request file is given before the request has a token. So the first request to use
it takes it, and a later one with the same id cannot borrow it.
"""

import contextlib
import secrets
from collections.abc import Iterable, Iterator, Sequence

from dra_core.errors import RunError
from dra_core.exchange.message import Entry, sha256
from dra_core.plan import Plan
from dra_core.spec import RunSpec
from dra_site.config import SiteConfig
from dra_site.protocol.answers import notes_on, spec_of
from dra_site.protocol.dplocal import Dplocal
from dra_site.protocol.ledger import Approval, Ledger
from dra_site.release.admission import awaits_approval


def readable_runs(entries: Iterable[Entry]) -> Iterator[RunSpec]:
    for entry in entries:
        with contextlib.suppress(RunError):  # the reply says that it cannot be read
            yield spec_of(entry)


def unblinded(run: RunSpec) -> RunSpec:
    keys = run.as_keys()
    if not keys.pop("blind", False):
        return run
    scored = unblinded(run.propensity) if run.propensity else None
    return RunSpec.parse(keys, f"run {run.run_id}").scored_by(scored)


def _as_approved(run: RunSpec) -> str:
    """A hash of every key of the run and its score, but for `blind` and the labels of `where`."""
    run = unblinded(run)
    bare = (
        each.model_copy(update={"where": tuple(("", text) for _, text in each.where)})
        for each in (run, run.propensity)
        if each
    )
    return sha256(" ".join(each.digest() for each in bare).encode())


class Approvals:
    """The approvals of one request.

    `token` is None for a request that is known only from its file.
    """

    def __init__(self, config: SiteConfig, request_id: str, token: str | None) -> None:
        self._config, self._request_id, self._token = config, request_id, token
        self._dplocal, self._ledger = Dplocal(config.dplocal), Ledger(config.dplocal)

    def _given(self) -> list[Approval]:
        open_ones = {visit.token for visit in self._dplocal.visits() if not visit.closed_by}
        meant = {None, self._token} if self._token else {None, *open_ones}
        return [
            approval
            for approval in self._ledger.approvals(self._request_id)
            if (approval.request_token or self._dplocal.taker_of(approval.id)) in meant
        ]

    def covered(self, runs: Iterable[RunSpec]) -> list[Plan]:
        hashes = {each for approval in self._given() for each in approval.runs}
        return [run.plan for run in runs if _as_approved(run) in hashes] if hashes else []

    def awaited(self, entries: Iterable[Entry]) -> tuple[str, ...]:
        """The names of the runs for which the message must wait."""
        runs, policy = list(readable_runs(entries)), self._config.policy_for(self._request_id)
        covered = self.covered(runs)
        return tuple(run.run_id for run in runs if awaits_approval(policy, run.plan, covered))

    def take(self, entries: Iterable[Entry]) -> list[Plan]:
        """The approved runs of a message that is about to be answered."""
        assert self._token is not None
        given = self._given()
        runs = list(readable_runs(entries)) if given else []
        hashes = set(map(_as_approved, runs))
        for approval in given:
            if approval.request_token is None and hashes.intersection(approval.runs):
                self._dplocal.take_approval(approval.id, self._token)
        return self.covered(runs)

    def give(self, runs: Sequence[RunSpec]) -> None:
        approval = Approval(
            id=secrets.token_hex(8), request_token=self._token, runs=tuple(map(_as_approved, runs))
        )
        notes = {run.run_id: notes_on(unblinded(run).plan) for run in runs}
        self._ledger.record_approval(self._request_id, approval, notes)

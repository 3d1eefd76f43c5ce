"""Newton's method across rounds, for any likelihood."""

import numpy as np

from dra_center.analyses.likelihood import PooledLikelihood
from dra_center.findings.coefficients import Estimates
from dra_center.findings.part import Status
from dra_center.findings.solution import REMEDY, Solution, why_infinite
from dra_center.pool import Pool
from dra_core.errors import RunError
from dra_core.maths import rank
from dra_core.maths.arrays import Floats
from dra_core.maths.newton import Refusal, Search, Stop
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.parcel import Parcel
from dra_core.text import listing

_MOST_EXTRA_ROUNDS = 8
# A term's variance over its variance in the null model.
_INFINITE, _RUNNING_OFF = 1e4, 1e2


class Newton:
    """The solver that takes one step of Newton's method in each round."""

    def __init__(
        self, likelihood: PooledLikelihood, task: Parcel, start: Floats | None = None
    ) -> None:
        """`task` is the first. `start` is known to be near the optimum."""
        self._likelihood = likelihood
        self._layout = layout = likelihood.layout
        self._plan = plan = layout.cohort.plan
        self._search = Search(likelihood.problem, plan.model.xconv, plan.model.max_iterations)
        self._summary: Pool | None = None  # of the best point, if its round asked for one
        self._declined_by: list[str] = []
        self._extra_rounds = 0
        self._start = start
        if likelihood.null:
            self._search.anchor(likelihood.null.information)
            self._search.null_loglik = likelihood.null_loglik
        if start is None and (given := task.get(tasks.InitialValues)):
            layout.cohort.require_no_reference_in(given)
            self._start = given.for_terms(layout.terms, layout.intercept)
            if answered := likelihood.as_later_round(self._start, layout.cohort.first):
                self._observe(self._start, task, answered, again=False)

    def _warm_start(self) -> Floats:
        """The sites' own fits, weighted by their information."""
        problem, first = self._search.problem, self._layout.cohort.first
        shares = first.total_of_those_sent(sent.StartingPoint, self._layout.recoding)
        if shares is None or not shares.information.any():
            return problem.origin
        pull = shares.target - shares.information @ problem.origin
        ridge = 0 if problem.ridge is None else np.diag(problem.ridge)
        return problem.origin + rank.solve(shares.information + ridge, pull, problem.scale)

    def _observe(self, beta: Floats, asked: Parcel, pool: Pool, again: bool) -> None:
        search, likelihood = self._search, self._likelihood
        was_anchored = likelihood.null is not None
        point = likelihood.evaluate(beta, asked, pool)
        search.null_loglik = likelihood.null_loglik
        # Until the null model's information is known, the latest stands in to judge aliasing.
        anchor = likelihood.null or point
        if not was_anchored and anchor and anchor.is_finite():
            search.anchor(anchor.information)
        by_policy = [site for site, d in pool.by_site(sent.Declined).items() if not d.overflow]
        self._declined_by = by_policy or self._declined_by
        if search.observe(
            beta, point or (Refusal.POLICY if by_policy else Refusal.OVERFLOW), again
        ):
            self._summary = pool if asked[tasks.Ask].summary else None
            likelihood.accept(is_null=False)
        self._return_to_null()

    def _return_to_null(self) -> None:
        """After a bad start the search asks for the null model, which needs no round once known."""
        null, proposal = self._likelihood.null, self._search.propose()
        if null and proposal.stop is None and np.array_equal(proposal.beta, null.beta):
            self._search.observe(null.beta, null)
            self._likelihood.accept(is_null=True)
            self._summary = None

    def _has_stopped(self) -> bool:
        return self._search.has_begun and self._search.propose().stop is not None

    def _is_complete(self) -> bool:
        return bool(self._summary and self._likelihood.null and self._likelihood.is_exact)

    def absorb(self, asked: Parcel, pool: Pool) -> None:
        again = self._has_stopped()
        if tasks.Coefficients not in asked or (again and self._is_complete()):
            return
        terms = len(self._layout.terms)
        pool.expect(coef=self._layout.size, term=terms, sum=terms + 1)
        self._extra_rounds += again
        self._observe(asked[tasks.Coefficients].beta, asked, pool, again)

    def ask(self) -> Parcel:
        search, most = self._search, self._plan.model.max_iterations
        if search.has_begun:
            proposal = search.propose()
            if proposal.stop is Stop.DECLINED:
                raise RunError(self._why_declined())
            if proposal.stop and self._is_complete():
                return Parcel()
            if self._extra_rounds >= _MOST_EXTRA_ROUNDS:
                raise RunError(
                    "the sums are too unstable to give a result. Rescale the covariates."
                )
            beta, size = proposal.beta, proposal.size
            last = proposal.stop is not None or search.iterations + 1 >= most
        else:
            beta = self._warm_start() if self._start is None else self._start
            # Where one site holds all the rows, its own fit is as good as final.
            is_alone = sum(c.used > 0 for c in self._layout.cohort.counts.values()) == 1
            is_near = self._plan.model.one_round or (is_alone and self._start is None)
            size, last = 0 if is_near else np.inf, most == 0
        records = self._likelihood.ask(beta, size, last)
        return Parcel([self._layout.coding, tasks.Coefficients(beta), *records])

    def _why_declined(self) -> str:
        search = self._search
        if not self._declined_by or search.best is None:
            who = (
                f"site {listing(self._declined_by)} declined (min_count_per_term)"
                if self._declined_by
                else "the sums overflow at"
            )
            return f"{who} even the model with no effects. Check the data, or ask for an exception."
        optimum = search.best.beta + search.remaining_step(search.best)
        pull = np.abs(optimum) * np.sqrt(np.diag(search.problem.spread))
        pull[: self._layout.intercept] = 0
        return (
            f"site {listing(self._declined_by)} declined the coefficients at the optimum "
            "(min_count_per_term): they put nearly all the weight on a few rows. Most likely "
            f"{self._layout.names[pull.argmax()]} has an outlier, or separates the outcomes so "
            "that its estimate is infinite. Transform or drop it, or ask the site for an exception."
        )

    def solution(self) -> Solution:
        search, layout, last = self._search, self._layout, self._summary
        proposal, null = search.propose(), self._likelihood.null
        assert search.best and last and null and proposal.stop
        covariance, to = search.covariance(search.best), layout.reported
        inflation = np.diag(to @ covariance @ to.T) / np.diag(to @ search.null_covariance @ to.T)
        limit = {Stop.INFINITE: _INFINITE, Stop.ITERATIONS: _RUNNING_OFF}.get(proposal.stop, np.inf)
        sandwich = None
        if last.has(sent.Sandwich) or self._plan.sandwich:
            sandwich = covariance @ last.total(sent.Sandwich).meat @ covariance
        beta = np.where(search.kept, proposal.beta, 0)
        estimates = Estimates.of(layout, beta, search.kept, inflation > limit, covariance, sandwich)
        return Solution(
            estimates,
            self._status(proposal.stop, estimates.named(estimates.infinite)),
            proposal.beta,
            search.problem.penalised(search.best, sign=-1),
            null,
            search.null_covariance,
            last,
            [(to @ at, loglik) for at, loglik in search.history],
        )

    def _status(self, stop: Stop, infinite: list[str]) -> Status:
        plan, iterations = self._plan, self._search.iterations
        if stop is Stop.CONVERGED:
            return Status(
                0, f"Convergence criterion (XCONV={plan.model.xconv:g}) satisfied.", iterations
            )
        if stop is Stop.INFINITE:
            return Status(1, why_infinite(infinite), iterations)
        stalled = iterations < plan.model.max_iterations
        advice = "Raise max_iter_nb"
        if stalled:
            advice = "No step raises the likelihood: use fewer terms"
        reason = f"No convergence in {iterations} iterations. {advice}."
        if infinite:
            reason += f" The estimate of {listing(infinite)} seems to be infinite. {REMEDY}."
        return Status(2, reason, iterations)

"""Newton's method across rounds, for the Cox and the logistic model alike."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dra_center.analyses.coefficients import Estimates, Layout
from dra_center.analyses.part import Fit, Result
from dra_center.pool import Replies, blaming
from dra_center.tables import regression as tables
from dra_center.tables.site_estimates import SiteFit, site_tables
from dra_core.arrays import Floats
from dra_core.errors import RunError
from dra_core.maths import rank
from dra_core.maths.newton import Point, Problem, Refusal, Search, Stop
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.parcel import Parcel, Record
from dra_core.spec import RunSpec
from dra_core.text import listing

# After so short a step the next is all but sure to be negligible, so the round may be the last.
LIKELY_LAST_STEP = 1e-3
_MOST_EXTRA_ROUNDS = 8
# A term's variance over its variance in the null model.
_INFINITE, _RUNNING_OFF = 1e4, 1e2


class NewtonFit(Fit):
    layout: Layout
    search: Search
    null: Point | None = None

    def __init__(self, spec: RunSpec, task: Parcel, replies: Replies) -> None:
        super().__init__(spec, task, replies)
        self.best: Replies | None = None  # of the best point, if its round asked for the summary
        self._declined_by: list[str] = []
        self._extra_rounds = 0

    def _prepare(self, layout: Layout, problem: Problem) -> None:
        self.layout = layout
        self.search = Search(problem, self.spec.xconv, self.spec.max_iterations)
        for site, parcel in self.first.by_site.items():
            with blaming(site):
                parcel.expect(coef=layout.from_site(site).shape[1])

    def _anchor(self, null: Point) -> None:
        self.null = null
        self.search.anchor(null.information)
        self.search.null_loglik = null.loglik

    def _first_point(self, kind: type[sent.Likelihood], beta: Floats) -> Point:
        """Pool what the first round holds in each site's own terms."""
        parts = [
            (self.layout.from_site(site), part) for site, part in self.first.each(kind).items()
        ]
        return Point(
            beta,
            sum(part.loglik for _, part in parts),
            np.sum([to @ part.gradient for to, part in parts], axis=0),
            np.sum([to @ part.information @ to.T for to, part in parts], axis=0),
        )

    def _initial(self) -> Floats | None:
        given = self.first_task.get(tasks.InitialValues)
        if given is None:
            return None
        self.cohort.require_no_reference_in(given)
        return given.for_terms(self.layout.terms, self.layout.intercept)

    def _observe_initial(self) -> None:
        """Where the sites were given initial values, the first round has evaluated them."""
        if (initial := self._initial()) is not None:
            declined = self.first.some(sent.Declined)
            point = None if declined else self._first_point(sent.Likelihood, initial)
            self._observe(initial, self.first, point, False)

    def _own_fits(self, kind: type[sent.OwnFit]) -> dict[str, tuple[Floats, Floats]]:
        return {
            site: (to @ fit.information @ to.T, to @ fit.target)
            for site, fit in self.first.some(kind).items()
            for to in [self.layout.from_site(site)]
        }

    def _warm_start(self) -> tuple[Floats, bool]:
        """Also whether it is as good as final: when one site holds all the information."""
        problem, shares = self.search.problem, list(self._own_fits(sent.StartingPoint).values())
        information = sum((share[0] for share in shares), np.zeros_like(problem.spread))
        target = sum((share[1] for share in shares), np.zeros_like(problem.origin))
        start = problem.origin + rank.solve(
            information, target - information @ problem.origin, problem.scale
        )
        return start, sum(bool(counts.used) for counts in self.cohort.counts.values()) == 1

    def _observe(
        self,
        beta: Floats,
        replies: Replies,
        result: Point | None,
        summarised: bool,
        again: bool = False,
    ) -> None:
        declined = replies.some(sent.Declined)
        by_policy = [site for site, record in declined.items() if not record.overflow]
        self._declined_by = by_policy or self._declined_by
        refusal = Refusal.POLICY if by_policy else Refusal.OVERFLOW
        self.search.observe(beta, result or refusal, again)
        if result is not None and self.search.best is result:
            self.best = replies if summarised else None
        self._return_to_null()

    def _return_to_null(self) -> None:
        """After a bad start the search asks for the null model, which needs no round once known."""
        if self.null is None:
            return
        proposal = self.search.propose()
        if proposal.stop is None and np.array_equal(proposal.beta, self.null.beta):
            self.search.observe(self.null.beta, self.null)
            self.best = None

    def _absorb(self, task: Parcel, replies: Replies) -> None:
        size, terms = self.layout.size, len(self.layout.terms)
        replies.expect(coef=size, term=terms, sum=terms + 1)
        again = self.search.has_begun and self.search.propose().stop is not None
        self._extra_rounds += again
        beta = task[tasks.Coefficients].beta
        self._observe(beta, replies, self._evaluated(task, replies), task[tasks.Ask].summary, again)

    def _evaluated(self, task: Parcel, replies: Replies) -> Point | None:
        """The pooled point; None if a site declined."""
        if replies.some(sent.Declined):
            return None
        totals = (
            replies.total(sent.Likelihood, name) for name in ("loglik", "gradient", "information")
        )
        return Point(task[tasks.Coefficients].beta, *totals)

    def _records(self, beta: Floats, step_size: float, last: bool) -> Iterator[Record]:
        yield tasks.Ask(summary=last or step_size < LIKELY_LAST_STEP)

    def _is_complete(self) -> bool:
        return self.best is not None

    def advance(self) -> Parcel | Result:
        search = self.search
        if not search.has_begun:
            initial = self._initial()
            beta, final = self._warm_start() if initial is None else (initial, False)
            size, last = 0 if final else np.inf, self.spec.max_iterations == 0
        else:
            proposal = search.propose()
            if proposal.stop is Stop.DECLINED:
                raise RunError(self._why_declined())
            if proposal.stop and self._is_complete():
                return self._result(proposal.beta, proposal.stop)
            if self._extra_rounds >= _MOST_EXTRA_ROUNDS:
                raise RunError(
                    "the sums are too unstable to give a result. Rescale the covariates."
                )
            beta, size = proposal.beta, proposal.size
            last = proposal.stop is not None or search.iterations + 1 >= self.spec.max_iterations
        return Parcel(
            [self.layout.coding, tasks.Coefficients(beta), *self._records(beta, size, last)]
        )

    def _why_declined(self) -> str:
        search = self.search
        if not self._declined_by or search.best is None:
            who = (
                f"site {listing(self._declined_by)} declined (min_count_per_term)"
                if self._declined_by
                else "the sums overflow at"
            )
            return f"{who} even the model with no effects. Check the data, or ask for an exception."
        optimum = search.best.beta + search.remaining_step(search.best)
        pull = np.abs(optimum) * np.sqrt(np.diag(search.problem.spread))
        pull[: self.layout.intercept] = 0
        return (
            f"site {listing(self._declined_by)} declined the coefficients at the optimum "
            "(min_count_per_term): they put nearly all the weight on a few rows. Most likely "
            f"{self.layout.names[pull.argmax()]} has an outlier, or separates the outcomes so that "
            "its estimate is infinite. Transform or drop it, or ask the site for an exception."
        )

    def _result(self, beta: Floats, stop: Stop) -> Result:
        search, layout, point, last = self.search, self.layout, self.search.best, self.best
        assert point is not None and last is not None and self.null is not None
        covariance, to = search.covariance(point), layout.reported
        inflation = np.diag(to @ covariance @ to.T) / np.diag(to @ search.null_covariance @ to.T)
        limit = {Stop.INFINITE: _INFINITE, Stop.ITERATIONS: _RUNNING_OFF}.get(stop, np.inf)
        meat = (
            last.total(sent.Sandwich, "meat")
            if last.some(sent.Sandwich) or self.spec.sandwich
            else None
        )
        sandwich = None if meat is None else covariance @ meat @ covariance
        estimates = Estimates.of(
            layout,
            np.where(search.kept, beta, 0),
            search.kept,
            inflation > limit,
            covariance,
            sandwich,
        )
        reason = self._reason(stop, estimates.named(estimates.infinite))
        status = {Stop.CONVERGED: 0, Stop.INFINITE: 1}.get(stop, 2)
        history = [(to @ at, loglik) for at, loglik in search.history]
        found = {
            "convrg_status": tables.convergence(self, status, reason, search.iterations),
            "iter_parms_hist": tables.history(layout, history),
            "glob_null_chisq": tables.global_tests(
                estimates, self.null, point.loglik, search.null_covariance
            ),
        }
        found |= site_tables(estimates, dict(self._site_fits()))
        warnings: list[str] = []
        found |= self._tables(estimates, point, last, stop, warnings)
        return tables.result(
            self,
            estimates,
            found,
            stop is Stop.CONVERGED,
            reason,
            warnings,
            self._propensity(beta, stop),
        )

    def _reason(self, stop: Stop, infinite: list[str]) -> str:
        if stop is Stop.CONVERGED:
            return f"Convergence criterion (XCONV={self.spec.xconv:g}) satisfied."
        remedy = "Drop the term or merge its levels"
        if stop is Stop.INFINITE:
            return (
                f"The estimate of {listing(infinite)} is infinite: the likelihood is monotone, as"
                " under separation or for a flag with no events. Any other terms are final."
                f" {remedy}."
            )
        stalled = self.search.iterations < self.spec.max_iterations
        advice = (
            "No step raises the likelihood: use fewer terms" if stalled else "Raise max_iter_nb"
        )
        reason = f"No convergence in {self.search.iterations} iterations. {advice}."
        if infinite:
            reason += f" The estimate of {listing(infinite)} seems to be infinite. {remedy}."
        return reason

    def _site_fits(self) -> Iterator[tuple[str, SiteFit]]:
        meats = self.first.some(sent.OwnSandwich)
        for site, (information, target) in self._own_fits(sent.OwnFit).items():
            to = self.layout.from_site(site)
            meat = to @ meats[site].meat @ to.T if site in meats else None
            yield site, SiteFit(information, target, self._mass(self.cohort.counts[site]), meat)

    @staticmethod
    @abstractmethod
    def _mass(counts: sent.RowCounts) -> float:
        """About the information that a site has on a term of variance 1."""

    @abstractmethod
    def _tables(
        self, estimates: Estimates, point: Point, last: Replies, stop: Stop, warnings: list[str]
    ) -> dict[str, pa.Table]: ...

    def _propensity(self, beta: Floats, stop: Stop) -> tasks.Propensity | None:
        return None

"""A site's half of the logistic model."""

import numpy as np

from dra_core.arrays import Floats
from dra_core.errors import DataError
from dra_core.maths.newton import Point, Problem
from dra_core.records import replies, tasks
from dra_core.records.parcel import Parcel
from dra_core.records.shapes import Terms
from dra_core.spec import RunSpec
from dra_site.analyses.model import KeepRows, SiteModel, design_and_predictor, event_total, gram
from dra_site.analyses.own_fit import Evaluation, LocalFit, fit_locally
from dra_site.analyses.residuals import Residuals, summarise
from dra_site.analyses.sandwich import sandwich_meat
from dra_site.release.drafts import Concentration, Draft
from dra_site.rows.design import Block, Design, Plan
from dra_site.rows.engine import total
from dra_site.rows.roles import STATUS, Response


def log_probability(predictor: Floats) -> Floats:
    """log(1 / (1 + exp(-x))), exact in both tails."""
    return np.minimum(predictor, 0) - np.log1p(np.exp(-np.abs(predictor)))


def _fitted(block: Block, plan: Plan, beta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The design, the predictor, and the log-probabilities of each row's outcome and the other."""
    X, predictor = design_and_predictor(block, plan, beta)
    towards = np.where(block.event, predictor, -predictor)
    observed = log_probability(towards)
    return X, predictor, observed, observed - towards


def _residual(block: Block, other: Floats) -> Floats:
    return np.where(block.event, 1, -1) * np.exp(other)


def _likelihood(
    block: Block, plan: Plan, beta: Floats
) -> tuple[float, Floats, Floats, Concentration]:
    X, _, observed, other = _fitted(block, plan, beta)
    gradient = X @ (block.mass * _residual(block, other))
    information = gram(X, block.mass * np.exp(observed + other))
    # Here a row's share in the sums is p (1 - p).
    return float(block.mass @ observed), gradient, information, Concentration.of(observed + other)


def _scores(block: Block, plan: Plan, beta: Floats) -> Floats:
    X, _, _, other = _fitted(block, plan, beta)
    return X * _residual(block, other)


def _residuals(block: Block, plan: Plan, beta: Floats) -> Residuals:
    _, predictor, observed, other = _fitted(block, plan, beta)
    sign = np.where(block.event, 1, -1)
    columns = {
        "XBeta": predictor,
        "Predicted": np.exp(log_probability(predictor)),
        "Residual": _residual(block, other),
        "ResChi": sign * np.exp((other - observed) / 2),
        "ResDev": sign * np.sqrt(-2 * observed),
    }
    return Residuals(predictor, columns, ("XBeta", "Predicted", "Residual", "ResDev"))


class LogisticSite(SiteModel):
    sends = (
        "the numbers of rows and events; covariate means and covariances; in each round a "
        "log-likelihood with its slope and curvature; this site's own estimates; and the events "
        "and mean residuals of groups of rows with a similar prediction"
    )

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        if design.label_count(STATUS) > 2:
            raise DataError(
                design.table.path,
                f'column "{self.spec.outcome}" has more than two values',
                "A logistic outcome has two. Recode it.",
            )
        self._require_matching_codes("event_lev")

    @staticmethod
    def response(spec: RunSpec) -> Response:
        return Response(status=spec.outcome, listed=(spec.event_value,), listed_are_events=True)

    def _at(self, plan: Plan, beta: Floats) -> Evaluation:
        loglik, gradient, information, concentration = total(
            self.design.map(_likelihood, plan, beta)
        )
        return Evaluation(Point(beta, loglik, gradient, information), concentration)

    def _meat(self, plan: Plan, beta: Floats) -> Floats:
        return sandwich_meat(self.design, len(beta), _scores, plan, beta)

    def fit_alone(self, terms: Terms) -> tuple[Plan, LocalFit]:
        """The site's own fit. Without an intercept to take it up, the terms are not centred."""
        census, intercept = self.census, not self.spec.no_intercept
        terms = census.own_centre(terms)
        select = terms.recoding(census.terms)[1:, 1:]
        weight = census.weight or 1
        covariance = select @ self.scatter @ select.T / weight
        problem = Problem.logistic(terms.centre, covariance, census.event_weight, weight, intercept)
        plan = self.design.plan(terms if intercept else terms.uncentred)
        possible = 0 < census.events < census.rows
        return plan, fit_locally(problem, lambda beta: self._at(plan, beta), possible)

    def _describe(self, task: Parcel) -> list[Draft]:
        terms = self.census.terms
        totals = replies.EventTotals(total(self.design.map(event_total, self.design.plan(terms))))
        if self.spec.no_intercept and not len(terms):
            return [totals]
        plan, fit = self.fit_alone(terms)
        drafts = [totals, *fit.drafts(self.census, lambda beta: self._meat(plan, beta))]
        if given := task.get(tasks.InitialValues):
            beta = given.for_terms(terms, intercept=not self.spec.no_intercept)
            drafts.append(self._at(plan, beta).draft())
        return drafts

    def _evaluate(self, task: Parcel, keep_rows: KeepRows) -> list[Draft]:
        terms, beta = task[tasks.Coding].terms, task[tasks.Coefficients].beta
        task.expect(coef=len(terms) + (not self.spec.no_intercept))
        plan = self.design.plan(terms)
        evaluation = self._at(plan, beta)
        if not task[tasks.Ask].summary or not evaluation.point.is_finite():
            return [evaluation.draft()]
        bins = summarise(self, keep_rows, True, _residuals, plan, beta)
        return [evaluation.draft(replies.Sandwich(self._meat(plan, beta)), bins)]

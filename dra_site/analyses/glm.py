"""A site's half of the logistic and the Poisson model."""

from functools import cached_property

import numpy as np

from dra_core.maths.arrays import Floats
from dra_core.maths.glm import FAMILIES, Glm, null_rows
from dra_core.maths.newton import Point, Problem
from dra_core.plan import Family, Plan
from dra_core.records import replies, tasks
from dra_core.records.parcel import Parcel
from dra_core.records.shapes import Terms
from dra_site.analyses.model import KeepRows, SiteModel, design_and_predictor, gram
from dra_site.analyses.own_fit import Evaluation, LocalFit, fit_locally
from dra_site.analyses.residuals import Residuals, summarise
from dra_site.analyses.sandwich import sandwich_meat
from dra_site.cohort.flags import Thin, in_cells
from dra_site.cohort.roles import Response
from dra_site.cohort.sample import Block, Encoding, Sample
from dra_site.release.counts import Concentration
from dra_site.release.drafts import Draft
from dra_site.rows.engine import total


def _outcome(block: Block) -> Floats:
    return block.number("response") if block.has("response") else block.event.astype(np.float64)


def _offset(block: Block) -> Floats:
    return block.number("offset") if block.has("offset") else np.zeros(len(block))


def _totals(block: Block, glm: Glm) -> Floats:
    """Of the outcome, of the exposure, and of the log-likelihood's two constant parts."""
    y, offset = _outcome(block), _offset(block)
    return np.asarray(np.array([y, np.exp(offset), glm.constant(y), y * offset]) @ block.mass)


def _outcome_total(block: Block, encoding: Encoding) -> Floats:
    return block.matrix(encoding) @ (block.mass * _outcome(block))


def _offset_products(block: Block, encoding: Encoding) -> Floats:
    return gram(block.matrix(encoding), block.mass * np.exp(_offset(block)))


def _coarse(block: Block, values: Floats, thin: Thin) -> Floats:
    """To a power of the root of 2 for those in thin cells, whom an exact value would name."""
    if not len(thin[1]):
        return values
    rounded = np.sign(values) * np.exp2(np.round(2 * np.log2(np.abs(values))) / 2)
    return np.where(in_cells(block, *thin), rounded, values)


def _likelihood(
    block: Block, glm: Glm, encoding: Encoding, beta: Floats, thin: Thin
) -> tuple[float, Floats, Floats, Concentration]:
    X, predictor = design_and_predictor(block, encoding, beta)
    loglik, residual, log_variance = glm.rows(_outcome(block), predictor)
    gradient = X @ (block.mass * residual)
    information = gram(X, _coarse(block, block.mass * np.exp(log_variance), thin))
    # Here a row's share in the sums is its variance.
    return float(block.mass @ loglik), gradient, information, Concentration.of(log_variance)


def _scores(block: Block, glm: Glm, encoding: Encoding, beta: Floats, thin: Thin) -> Floats:
    X, predictor = design_and_predictor(block, encoding, beta)
    residual = glm.rows(_outcome(block), predictor)[1]
    return X * (
        _coarse(block, block.mass * residual, thin) / block.mass if len(thin[1]) else residual
    )


def _residuals(block: Block, glm: Glm, encoding: Encoding, beta: Floats) -> Residuals:
    y, predictor = _outcome(block), design_and_predictor(block, encoding, beta)[1]
    loglik, residual, log_variance = glm.rows(y, predictor)
    columns = {
        "XBeta": predictor,
        "Predicted": glm.mean(predictor),
        "Residual": residual,
        "ResChi": np.sign(residual) * np.exp(np.log(np.abs(residual)) - log_variance / 2),
        "ResDev": np.sign(residual) * np.sqrt(2 * np.maximum(glm.saturated(y) - loglik, 0)),
    }
    return Residuals(predictor, columns, ("XBeta", "Predicted", "Residual", "ResDev"))


class GlmSite(SiteModel):
    """A logistic or Poisson run at this site, which sums its rows' likelihood."""

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        self._glm = FAMILIES[self.plan.model.family]
        self._is_binary = sample.roles.response.status is not None

    @staticmethod
    def response(plan: Plan) -> Response:
        if plan.model.family is Family.POISSON:
            return Response(number=plan.model.outcome, is_count=True)
        return Response(
            status=plan.model.outcome, listed=(plan.model.event_value,), listed_are_events=True
        )

    @cached_property
    def _totals(self) -> list[float]:
        return list(total(self.sample.map(_totals, self._glm)))

    def _at(self, encoding: Encoding, beta: Floats) -> Evaluation:
        loglik, gradient, information, concentration = total(
            self.sample.map(_likelihood, self._glm, encoding, beta, self.thin)
        )
        point = Point(beta, loglik + self._totals[2], gradient, information)
        return Evaluation(point, concentration)

    def _meat(self, encoding: Encoding, beta: Floats) -> Floats:
        return sandwich_meat(self.sample, len(beta), _scores, self._glm, encoding, beta, self.thin)

    def fit_alone(self, terms: Terms) -> tuple[Encoding, LocalFit]:
        """The site's own fit. Without an intercept to take it up, the terms are not centred."""
        plan, census, intercept = self.plan, self.census, not self.plan.model.no_intercept
        terms = census.own_centre(terms)
        select = terms.recoding(census.terms)[1:, 1:]
        covariance = select @ self.scatter @ select.T / (census.weight or 1)
        outcome, exposure = self._totals[0], self._totals[1] or 1
        null, _, _, variance = null_rows(self._glm, outcome / exposure, intercept)
        mass = exposure * variance
        problem = Problem.of_glm(terms.centre, covariance, mass, null if intercept else None)
        problem = problem.with_ridge(plan.model.ridge, terms.variable, plan.exposure)
        encoding = self.sample.encoding(terms if intercept else terms.uncentred)
        possible = 0 < census.events < census.rows + (not self._is_binary)
        return encoding, fit_locally(problem, lambda beta: self._at(encoding, beta), possible)

    def _describe(self, task: Parcel) -> list[Draft]:
        terms = self.census.terms
        centred = self.sample.encoding(terms)
        drafts: list[Draft] = [replies.EventTotals(total(self.sample.map(_outcome_total, centred)))]
        if not self._is_binary:
            products = total(self.sample.map(_offset_products, centred))
            drafts.append(replies.OffsetSums(products, sum(self._totals[2:])))
        if self.plan.model.no_intercept and not len(terms):
            return drafts
        encoding, fit = self.fit_alone(terms)
        drafts += fit.drafts(self.census, lambda beta: self._meat(encoding, beta))
        if given := task.get(tasks.InitialValues):
            beta = given.for_terms(terms, intercept=not self.plan.model.no_intercept)
            drafts.append(self._at(encoding, beta).draft())
        return drafts

    def evaluate(self, task: Parcel, keep_rows: KeepRows) -> list[Draft]:
        terms, beta = task[tasks.Coding].terms, task[tasks.Coefficients].beta
        task.expect(coef=len(terms) + (not self.plan.model.no_intercept))
        encoding = self.sample.encoding(terms)
        evaluation = self._at(encoding, beta)
        if not task[tasks.Ask].summary or not evaluation.point.is_finite():
            return [evaluation.draft()]
        bins = summarise(self, keep_rows, self._is_binary, _residuals, self._glm, encoding, beta)
        return [evaluation.draft(replies.Sandwich(self._meat(encoding, beta)), *bins)]

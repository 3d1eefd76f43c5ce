"""A site's half of the linear model."""

import numpy as np

from dra_core.maths.arrays import Floats
from dra_core.maths.rank import triangle
from dra_core.plan import Plan
from dra_core.records import replies, tasks
from dra_core.records.parcel import Parcel
from dra_site.analyses.model import KeepRows, SiteModel, design_and_predictor
from dra_site.analyses.residuals import Residuals, summarise
from dra_site.analyses.sandwich import sandwich_meat
from dra_site.cohort.flags import Thin, in_cells
from dra_site.cohort.roles import Response
from dra_site.cohort.sample import Block, Encoding
from dra_site.release.drafts import Draft
from dra_site.rows.table import Form


def _factor(block: Block, encoding: Encoding, centre: float) -> Floats:
    columns = np.vstack([block.matrix(encoding), block.number("response") - centre])
    columns *= np.sqrt(block.mass)
    return triangle(columns.T)


def _without_trace_of_rows(factor: Floats) -> Floats:
    """Where a column is constant or dependent, a Householder QR can leave a row of the data in R.

    Folding that row into those below leaves a factor that depends on R'R alone.
    """
    size = factor.shape[1]
    R = np.vstack([factor, np.zeros((size - len(factor), size))])
    negligible = 1e-14 * np.linalg.norm(R, axis=0)
    for at in range(size - 1):
        if abs(R[at, at]) <= negligible[at] and R[at].any():
            R[at + 1 :, at + 1 :] = triangle(R[at:, at + 1 :])
            R[at] = 0
    return np.asarray(np.where(np.diag(R) < 0, -1, 1)[:, None] * R + 0.0)  # no -0.0 either


def _squares(block: Block, encoding: Encoding, beta: Floats) -> float:
    residual = block.number("response") - design_and_predictor(block, encoding, beta)[1]
    return float(block.mass @ residual**2)


def _scores(block: Block, encoding: Encoding, beta: Floats, thin: Thin, usual: float) -> Floats:
    """Those in thin cells get a residual of the usual size, since their own is their outcome."""
    X, predicted = design_and_predictor(block, encoding, beta)
    residual = block.number("response") - predicted
    if usual:
        residual = np.where(in_cells(block, *thin), np.copysign(usual, residual), residual)
    return X * residual


def _residuals(block: Block, encoding: Encoding, beta: Floats, centre: float) -> Residuals:
    predicted = design_and_predictor(block, encoding, beta)[1]
    columns = {
        "XBeta": predicted,
        "Predicted": predicted,
        "Residual": block.number("response") - predicted,
    }
    # In units of its own size, since the outcome's may be tiny.
    order = (predicted - centre) / (float(np.abs(beta).max(initial=0)) or 1)
    return Residuals(order, columns, ("XBeta", "Residual"))


class LinearSite(SiteModel):
    """A linear run at this site, which reduces its rows to a triangular factor."""

    @staticmethod
    def response(plan: Plan) -> Response:
        return Response(number=plan.model.outcome)

    @property
    def _centre(self) -> float:
        return self.census.means[Form.NUMBER.of(self.plan.model.outcome)]

    def _describe(self, task: Parcel) -> list[Draft]:
        terms = self.census.terms
        factor = np.zeros((0, len(terms) + 2))
        for part in self.sample.map(_factor, self.sample.encoding(terms), self._centre):
            factor = triangle(np.vstack([factor, part]))
        drafts: list[Draft] = [replies.Triangle(self._centre, _without_trace_of_rows(factor))]
        plan = self.plan
        if plan.sandwich and len(factor) and not plan.model.no_intercept and not plan.is_variant:
            norms = np.linalg.norm(factor[:, :-1], axis=0)
            norms[norms == 0] = 1
            beta = np.linalg.lstsq(factor[:, :-1] / norms, factor[:, -1], rcond=1e-10)[0] / norms
            beta[0] += self._centre
            drafts.append(replies.OwnSandwich(self._meat(self.sample.encoding(terms), beta)))
        return drafts

    def _meat(self, encoding: Encoding, beta: Floats) -> Floats:
        squares = sum(self.sample.map(_squares, encoding, beta)) if len(self.thin_cells) else 0
        usual = float(np.sqrt(squares / (self.census.weight or 1)))
        return sandwich_meat(self.sample, len(beta), _scores, encoding, beta, self.thin, usual)

    def evaluate(self, task: Parcel, keep_rows: KeepRows) -> list[Draft]:
        terms, beta = task[tasks.Coding].terms, task[tasks.Coefficients].beta
        task.expect(coef=len(terms) + (not self.plan.model.no_intercept))
        encoding = self.sample.encoding(terms)
        return [
            replies.Sandwich(self._meat(encoding, beta)),
            *summarise(self, keep_rows, False, _residuals, encoding, beta, self._centre),
        ]

"""The center's half of the linear model: a QR of the sites' stacked factors."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import scipy

from dra_center.analyses.coefficients import Estimates, Layout
from dra_center.analyses.part import Fit, Result
from dra_center.pool import Replies
from dra_center.tables import frames
from dra_center.tables import regression as tables
from dra_center.tables.site_estimates import SiteFit, site_tables
from dra_core.arrays import Floats, Mask
from dra_core.maths.rank import triangle
from dra_core.records import replies as sent
from dra_core.records import tasks
from dra_core.records.parcel import Parcel
from dra_core.spec import RunSpec

# What may be left of a dependent column: a share of its centred length, or of its whole length.
_DEPENDENT, _ROUNDING = 1e-7, 1e-14


def _independent_columns(X: Floats, floor: Floats) -> Mask:
    basis = np.zeros_like(X)
    kept = np.zeros(X.shape[1], dtype=bool)
    for at, column in enumerate(X.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)  # once is not enough when little is left
        length = np.linalg.norm(rest)
        if length > max(_DEPENDENT * np.linalg.norm(column), floor[at]):
            basis[:, at], kept[at] = rest / length, True
    return kept


class LinearFit(Fit):
    title = "Linear"

    def __init__(self, spec: RunSpec, task: Parcel, replies: Replies) -> None:
        super().__init__(spec, task, replies)
        cohort, intercept = self.cohort, not spec.no_intercept
        self.layout = layout = Layout(cohort, intercept, centred=intercept)
        self._triangles = replies.each(sent.Triangle)
        self._mean = float(
            cohort.mean_of(np.array([t.outcome_centre for t in self._triangles.values()]))
        )
        centre = self._mean * intercept
        whole = triangle(np.vstack([self._factor(site, centre) for site in self._triangles]))
        offsets = np.pad(np.abs(layout.terms.centre), (int(intercept), 0))
        self._kept = _independent_columns(
            whole[:, :-1], _ROUNDING * offsets * np.sqrt(cohort.weight)
        )
        rank = int(self._kept.sum())
        R = triangle(whole[:, np.append(self._kept, True)])
        self._beta, self._unscaled = np.zeros(layout.size), np.zeros((layout.size, layout.size))
        inverse = np.linalg.inv(R[:rank, :rank])
        self._beta[self._kept] = np.linalg.solve(R[:rank, :rank], R[:rank, rank])
        self._beta[0] += centre
        self._unscaled[np.ix_(self._kept, self._kept)] = inverse @ inverse.T
        self._model_ss = np.sum(R[int(intercept) : rank, rank] ** 2)
        self._error_ss = np.sum(R[rank:, rank] ** 2)
        self._model_df, self._error_df = rank - intercept, cohort.people - rank
        self._last: Replies | None = None

    def _factor(self, site: str, centre: float) -> Floats:
        """A site's factor, with the pooled columns and then the outcome less `centre`."""
        own = self._triangles[site]
        to = self.layout.terms.recoding(self.cohort.moments[site].terms)[-self.layout.size :]
        outcome = own.factor[:, -1] + (own.outcome_centre - centre) * own.factor[:, 0]
        return np.column_stack([own.factor[:, :-1] @ to.T, outcome])

    def _absorb(self, task: Parcel, replies: Replies) -> None:
        replies.expect(coef=self.layout.size)
        self._last = replies

    def advance(self) -> Parcel | Result:
        if self._last is None:
            return Parcel(
                [tasks.Ask(summary=True), self.layout.coding, tasks.Coefficients(self._beta)]
            )
        variance = self._error_ss / self._error_df if self._error_df > 0 else np.float64("nan")
        sandwich = self._unscaled @ self._last.total(sent.Sandwich, "meat") @ self._unscaled
        finite = np.zeros_like(self._kept)
        estimates = Estimates.of(
            self.layout, self._beta, self._kept, finite, variance * self._unscaled, sandwich
        )
        reason = "Solved directly."
        totals = {"Error SS": self._error_ss, "Root MSE": np.sqrt(variance)}
        found = {
            "p_est": self._estimates_table(estimates),
            "anova": self._anova(variance),
            "modelfit": frames.pairs(("Criterion", "Value"), self._criteria(variance).items()),
            "model_coeff": tables.coefficients(
                estimates, ("_MODEL_", self.spec.run_id), True, ("_RMSE_", np.sqrt(variance))
            ),
            "convrg_status": tables.convergence(self, 0, reason, 0),
            **tables.residual_tables(self._last, ("MeanXBeta", "MeanResidual"), totals),
            **site_tables(estimates, dict(self._site_fits())),
        }
        if self.spec.class_vars:
            found["type3"] = self._joint_tests(estimates)
        warnings = (
            []
            if self._error_df > 0
            else ["There are no more rows than terms, so no errors can be estimated."]
        )
        return tables.result(self, estimates, found, True, reason, warnings)

    def _t_test(self, beta: Floats, errors: Floats) -> tuple[Floats, Floats]:
        return beta / errors, 2 * scipy.special.stdtr(self._error_df, -np.abs(beta / errors))

    def _estimates_table(self, estimates: Estimates) -> pa.Table:
        beta, errors, robust = (
            estimates.beta,
            estimates.errors(estimates.covariance),
            estimates.errors(estimates.sandwich),
        )
        margin = -scipy.special.stdtrit(self._error_df, self.spec.alpha / 2) * errors
        return frames.table(
            *tables.estimate_columns(estimates, "Variable"),
            ("HCStdErr", robust),
            *zip(("tValue", "Probt"), self._t_test(beta, errors), strict=True),
            ("LowerCL", beta - margin),
            ("UpperCL", beta + margin),
            *zip(("HCTValue", "HCProbt"), self._t_test(beta, robust), strict=True),
            tables.note_column(estimates),
        )

    def _joint_tests(self, estimates: Estimates) -> pa.Table:
        table = tables.joint_tests(estimates)
        df = table["DF"].to_numpy()
        ratio = table["WaldChiSq"].to_numpy() / df
        columns = [("FValue", ratio), ("ProbF", scipy.special.fdtrc(df, self._error_df, ratio))]
        return frames.table(
            *((name, table[name].combine_chunks()) for name in table.column_names), *columns
        )

    def _anova(self, variance: float) -> pa.Table:
        mean_square = self._model_ss / np.float64(self._model_df)
        ratio, blank = mean_square / variance, np.nan
        return frames.table(
            (
                "Source",
                [
                    "Model",
                    "Error",
                    "Corrected Total" if self.layout.intercept else "Uncorrected Total",
                ],
            ),
            ("DF", [self._model_df, self._error_df, self._model_df + self._error_df]),
            ("SS", [self._model_ss, self._error_ss, self._model_ss + self._error_ss]),
            ("MS", np.array([mean_square, variance, blank])),
            ("FValue", np.array([ratio, blank, blank])),
            (
                "ProbF",
                np.array(
                    [scipy.special.fdtrc(self._model_df, self._error_df, ratio), blank, blank]
                ),
            ),
        )

    def _criteria(self, variance: float) -> dict[str, float]:
        n, rank, total = self.cohort.people, int(self._kept.sum()), self._model_ss + self._error_ss
        lack_of_fit = n * np.log(self._error_ss / n)
        return {
            "Root MSE": np.sqrt(variance),
            "Dependent Mean": self._mean,
            "Coeff Var": 100 * np.sqrt(variance) / self._mean,
            "R-Square": self._model_ss / total,
            "Adj R-Sq": 1 - variance * (n - self.layout.intercept) / total,
            "AIC": lack_of_fit + 2 * rank,
            "SBC": lack_of_fit + rank * np.log(n),
        }

    def _site_fits(self) -> Iterator[tuple[str, SiteFit]]:
        meats = self.first.some(sent.OwnSandwich)
        for site, counts in self.cohort.counts.items():
            factor = self._factor(site, 0)
            X, y = factor[:, :-1], factor[:, -1]
            own = _independent_columns(X, np.zeros(X.shape[1]))
            error_ss = np.sum(triangle(factor[:, np.append(own, True)])[own.sum() :, -1] ** 2)
            if (
                counts.people <= own.sum()
                or not error_ss > 0
                or (self.spec.sandwich and site not in meats)
            ):
                continue
            variance, to = error_ss / (counts.people - own.sum()), self.layout.from_site(site)
            meat = to @ meats[site].meat @ to.T / variance**2 if site in meats else None
            yield (
                site,
                SiteFit(X.T @ X / variance, X.T @ y / variance, counts.weight / variance, meat),
            )

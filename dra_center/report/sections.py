"""What the report says of one run, and in which order. It goes by the tables that the run has."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import pandas as pd

from dra_center.commands.display import cell_text
from dra_center.protocol.results import Results, RunRecord
from dra_center.report import drawing, figures
from dra_core.spec import RunSpec
from dra_core.text import one_line

_MOST_ROWS, _MOST_COLUMNS, _TERMS_PER_PLOT, _MOST_SITE_PANELS = 40, 7, 36, 6
_HEADS = {
    "ClassVal0": "Level",
    "StdErr": "Std error",
    "HCStdErr": "HC0 error",
    "ChiSq": "Chi-square",
    "WaldChiSq": "Chi-square",
    "ProbChiSq": "p",
    "Probt": "p",
    "ProbF": "p of F",
    "tValue": "t",
    "FValue": "F",
    "HazardRatio": "Hazard ratio",
    "OddsRatio": "Odds ratio",
    "WithoutCovariates": "Without covariates",
    "WithCovariates": "With covariates",
    "PctCens": "% censored",
    "dp_cd": "Site",
    "NObsRead": "Rows read",
    "NObsUsed": "Rows used",
    "SumFreqsUsed": "With frequencies",
    "ISquare": "I²",
    "LogLike": "Log-likelihood",
    "MeanTreatedBefore": "Treated, before",
    "MeanUntreatedBefore": "Untreated, before",
    "MeanTreatedAfter": "Treated, after",
    "MeanUntreatedAfter": "Untreated, after",
    "SMDBefore": "SMD before",
    "SMDAfter": "SMD after",
    "MeanWeight": "Mean weight",
    "StdDevWeight": "Std deviation",
    "EffectiveN": "Effective size",
    "EventsObserved": "Events",
    "EventsExpected": "Expected",
    "NoneventsObserved": "Non-events",
    "NoneventsExpected": "Expected",
    "MeanXBeta": "Mean linear predictor",
    "MeanPredicted": "Mean predicted probability",
}
# A column, its limits, and whether it is a ratio. The first that a run has is drawn.
_EFFECTS = (
    (("HazardRatio", "HRLowerCL", "HRUpperCL"), True),
    (("OddsRatio", "ORLowerCL", "ORUpperCL"), True),
    (("Estimate", "LowerCL", "UpperCL"), False),
)
_RESIDUALS = {
    "MeanMartingale": "Mean martingale residual",
    "MeanResidual": "Mean residual",
    "MeanDeviance": "Mean deviance residual",
}


@dataclass(frozen=True)
class Grid:
    caption: str
    heads: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    note: str = ""


@dataclass(frozen=True)
class Picture:
    caption: str
    svg: str | None  # None if it could not be drawn


@dataclass(frozen=True)
class Section:
    title: str
    parts: list[Grid | Picture] = field(default_factory=list)


def _cell(column: str, value: Any, whole: bool) -> str:
    if whole and isinstance(value, float) and value.is_integer():
        return f"{value:.0f}"
    return one_line(cell_text(column, value, 2 if column == "PctCens" else 4))


class RunPage:
    def __init__(self, msoc: Results, record: RunRecord) -> None:
        self.record = record
        self.spec = RunSpec.parse(record.spec, record.run_id)
        self.tables: dict[str, pd.DataFrame] = {
            name: msoc.table(record.run_id, name).to_pandas() for name in record.tables
        }
        self._level = f"{100 * (1 - self.spec.alpha):g}%"
        self._pictures = 0

    def sections(self) -> list[Section]:
        if not self.tables:
            return []
        every = (
            Section(
                "Estimates", [*self._estimates(), *self._grids(type3="Joint test of each variable")]
            ),
            Section("Model and fit", list(self._fit())),
            Section("Residuals", list(self._residuals())),
            Section("Survival", list(self._baseline())),
            Section("Convergence", list(self._convergence())),
            Section("Estimates by site", list(self._sites())),
            Section("Balance", list(self._balance())),
            Section("Kaplan-Meier curves", list(self._kaplan_meier())),
            Section("Proportional hazards", list(self._ph_test())),
            Section("Discrimination and calibration", list(self._calibration())),
        )
        return [section for section in every if section.parts]

    def _grid(
        self, name: str, caption: str, table: pd.DataFrame, most_rows: int = _MOST_ROWS
    ) -> Grid:
        table = table.loc[:, (table.notna() & (table != "")).any()]
        repeated = {"convrg_status": ["xconv"], "nobs": [] if self.spec.freq else ["SumFreqsUsed"]}
        table = table.drop(columns=repeated.get(name, []))
        cut = []
        if len(table) > most_rows:
            cut.append(f"{most_rows} of {len(table):,} rows")
            table = pd.concat([table.head(most_rows - 2), table.tail(2)])
        if name in ("cov_est", "iter_parms_hist") and table.shape[1] > _MOST_COLUMNS:
            cut.append(f"{_MOST_COLUMNS} of {table.shape[1]:,} columns")
            table = table.iloc[:, :_MOST_COLUMNS]
        limits = {
            c: f"{side} {self._level}"
            for side in ("Lower", "Upper")
            for c in table.columns
            if c.endswith(f"{side}CL")
        }
        whole = name in ("cens_sum", "association", "resid_sum")
        columns = [
            [_cell(c, value, whole and c != "PctCens") for value in table[c].tolist()]
            for c in table.columns
        ]
        return Grid(
            caption,
            [one_line((_HEADS | limits).get(column, column)) for column in table.columns],
            [list(row) for row in zip(*columns, strict=True)],
            [pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes],
            (
                f"Showing {' and '.join(cut)}. All are in {self.record.run_id}_{name}.csv."
                if cut
                else ""
            ),
        )

    def _grids(self, **captions: str) -> Iterator[Grid]:
        for name, caption in captions.items():
            if len(self.tables.get(name, ())):
                table = self.tables[name]
                if name in ("association", "hl_partition", "hl_chisq"):
                    caption, table = f"{caption} ({table['Note'][0]})", table.drop(columns="Note")
                yield self._grid(
                    name, caption, table, len(table) if "ClassVal0" in table else _MOST_ROWS
                )

    def _picture(self, caption: str, draw: Callable[..., None], *arguments: Any) -> Picture:
        self._pictures += 1
        try:
            salt = f"{self.record.run_id}{self._pictures}"
            return Picture(caption, drawing.svg(lambda figure: draw(figure, *arguments), salt))
        except Exception as error:  # one figure's fault must not cost the page
            return Picture(
                f"{caption} This figure could not be drawn ({type(error).__name__}).", None
            )

    @functools.cached_property
    def _slopes(self) -> pd.DataFrame:
        estimates = self.tables["p_est"]
        has_intercept = "Variable" in estimates and not self.spec.no_intercept
        return estimates.iloc[int(has_intercept) :]

    def _estimates(self) -> Iterator[Grid | Picture]:
        estimates = self.tables["p_est"]
        columns, ratio = next(effect for effect in _EFFECTS if effect[0][0] in estimates)
        hidden = ["StdErrRatio", "HCTValue", "HCProbt", *(["LowerCL", "UpperCL"] if ratio else [])]
        errors = "robust (sandwich)" if self.spec.sandwich else "model-based"
        shown = estimates.drop(columns=hidden, errors="ignore")
        yield self._grid("p_est", f"Parameter estimates, with {errors} errors", shown, len(shown))
        title = f"{_HEADS.get(columns[0], columns[0])} and {self._level} limits"
        for start in range(0, len(self._slopes), _TERMS_PER_PLOT):
            some = self._slopes.iloc[start : start + _TERMS_PER_PLOT]
            yield self._picture(
                "Forest plot. The dashed line marks no effect.",
                figures.forest,
                some,
                columns,
                title,
                ratio,
            )

    def _fit(self) -> Iterator[Grid]:
        facts = self.tables["modelinfo"]
        yield self._grid(
            "modelinfo", "Model information", facts[~facts["Description"].str.startswith("Warning")]
        )
        yield from self._grids(
            nobs="Rows at each site",
            left_out="Rows left out",
            cens_sum="Events and censored values",
            modelfit="Model fit statistics",
            glob_null_chisq="Tests that every coefficient is 0",
            anova="Analysis of variance",
            cov_est="Covariances of the estimates",
        )

    def _residuals(self) -> Iterator[Grid | Picture]:
        bins = self.tables["resid_sum_by_pct"]
        for column, title in _RESIDUALS.items():
            if column in bins:
                caption = (
                    f"{title} against mean linear predictor. Each bubble is one bin at one site, "
                    "sized by its count."
                )
                # Deviance residuals do not average to 0, even under the right model.
                hint = (
                    "" if column == "MeanDeviance" else " A trend or a curve is a sign of misfit."
                )
                yield self._picture(caption + hint, figures.bubbles, bins, column, title)
        totals = self.tables["resid_sum"].replace({"Statistic": _HEADS | _RESIDUALS})
        yield self._grid("resid_sum", "Summary over all rows", totals)

    def _curves(
        self, caption: str, table: pd.DataFrame, by: list[str], time: str, title: str
    ) -> Picture:
        split = table.groupby(by, sort=False) if by else [((), table)]
        groups = [(", ".join(map(str, values)), own) for values, own in split]
        if len(groups) > figures.MOST_CURVES:
            caption += (
                f" These are the {figures.MOST_CURVES} of {len(groups):,} curves with the most"
                " steps."
            )
            groups = sorted(groups, key=lambda group: -len(group[1]))[: figures.MOST_CURVES]
        return self._picture(caption, figures.curves, groups, time, title, ", ".join(by))

    def _baseline(self) -> Iterator[Picture]:
        if len(table := self.tables.get("baseln_survival", pd.DataFrame())):
            *strata, time = table.columns[1 : 2 + len(self.spec.strata)]
            caption = "Survival under the model, at each stratum's covariate means."
            yield self._curves(caption, table, strata, time, "Survival")

    def _kaplan_meier(self) -> Iterator[Picture]:
        if len(table := self.tables.get("km", pd.DataFrame())):
            weighted = ", weighted as the run is" * bool(self.spec.weight or self.spec.ps_runid)
            caption = f"Kaplan-Meier estimates{weighted}. Any bands are {self._level} limits."
            yield self._curves(
                caption, table, [table.columns[0]], table.columns[1], "Share free of the event"
            )

    def _ph_test(self) -> Iterator[Grid]:
        for grid in self._grids(ph_test="Score test for a trend over time"):
            yield replace(grid, note="A small p speaks against proportional hazards.")

    def _convergence(self) -> Iterator[Grid | Picture]:
        yield from self._grids(convrg_status="Status", iter_parms_hist="Iteration history")
        if len(history := self.tables.get("iter_parms_hist", pd.DataFrame())) > 1:
            yield self._picture(
                "Approach to the final log-likelihood.", figures.convergence, history
            )

    def _sites(self) -> Iterator[Grid | Picture]:
        sites, pooled = self.tables["site_est"], self._slopes[self._slopes["Note"] == ""]
        at_a_site = set(figures.term_labels(sites, "Parameter"))
        pooled = pooled.loc[
            [n in at_a_site for n in figures.term_labels(pooled, pooled.columns[0])]
        ]
        if len(pooled):
            more = f" The first {_MOST_SITE_PANELS} terms are shown." * (
                len(pooled) > _MOST_SITE_PANELS
            )
            caption = f"Each site's own fit, where it has one, with {self._level} limits.{more}"
            quantile = NormalDist().inv_cdf(1 - self.spec.alpha / 2)
            yield self._picture(
                caption, figures.site_estimates, sites, pooled.head(_MOST_SITE_PANELS), quantile
            )
            yield from self._grids(site_het="Cochran's test that the sites share each effect")

    def _balance(self) -> Iterator[Grid | Picture]:
        table = self.tables.get("balance", pd.DataFrame())
        caption = "Balance of the propensity model's terms. The band marks differences under 0.1."
        for start in range(0, len(table), _TERMS_PER_PLOT):
            yield self._picture(
                caption, figures.balance, table.iloc[start : start + _TERMS_PER_PLOT]
            )
        yield from self._grids(
            balance="Means by treatment group, before and after weighting", weight_sum="Weights"
        )

    def _calibration(self) -> Iterator[Grid | Picture]:
        if "roc" in self.tables:
            caption = "Both come from bins of rows formed at the sites."
            yield self._picture(
                caption,
                figures.roc_and_calibration,
                self.tables["roc"],
                self.tables["hl_partition"],
            )
        yield from self._grids(
            association="Association",
            hl_partition="Hosmer-Lemeshow groups",
            hl_chisq="Hosmer-Lemeshow test",
        )

    def withheld(self) -> Iterator[str]:
        """Whatever the tables do not show row by row, or do not show at all."""
        if not self.tables:
            return
        facts = self.tables["modelinfo"].set_index("Description")["Value"]
        bins = self.tables["resid_sum_by_pct"]["N"]
        yield f"Residuals are means of {len(bins):,} bins of at least {bins.min():,} rows."
        for topic in ("Baseline Curves", "Small Strata", "Time Unit", "ROC and Hosmer-Lemeshow"):
            if topic in facts:
                yield f"{topic}: {facts[topic]}."
        fitted = {str(site) for site in self.tables["site_est"]["dp_cd"]}
        if absent := [site for site in self.spec.sites if site not in fitted]:
            yield (
                f"No estimates of its own from site {', '.join(absent)}: it has no fit alone, or"
                " withheld it."
            )

"""The details of one run in the report, made from whichever tables the run has."""

from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

from dra_center.exports.runs import Interval, Row, Run, Term, random_limits
from dra_center.report import (
    answers,
    cautions,
    controls,
    curves,
    design,
    figures,
    flow,
    follow_up,
    forest,
    methods,
    overlap,
    rates,
    table1,
    verdicts,
    windows,
    without_sites,
    wording,
)
from dra_center.report.drawing import Gallery
from dra_center.report.elements import (
    Element,
    Heading,
    Picture,
    Remark,
    Section,
    Tabulation,
    sections,
)
from dra_center.report.plain_tables import HEADS, plain
from dra_center.report.suppression import Suppression
from dra_core.text import one_line

_MOST_TERMS_BY_SITE = 4
# These hold no count, and nothing from which one follows. Under suppression no other is shown.
_WITHOUT_COUNTS = (
    *("p_est", "type3", "glob_null_chisq", "cov_est", "ph_test", "site_het", "meta"),
    *("convrg_status", "ps_fit"),
)
_PH_TEST = "Score test for a trend over time"
_PH_NOTE = "A small p speaks against proportional hazards."
_COUNT_COLUMNS = ("N", "NTreated", "NUntreated")
_FACTS_WITHOUT_COUNTS = (
    *("Data", "Censoring", "Event Value", "Competing", "Reference Level", "Alpha", "Ridge"),
    *("Matching", "Trimming", "Strata of the Score", "Time Unit", "Rates", "Ratios", "Curves"),
    "Days Without Supply",
)


class Details:
    """One run's folded part of the report: its title, warnings and sections."""

    def __init__(self, run: Run, hiding: Suppression, gallery: Gallery) -> None:
        self.run, self._hiding, self._gallery = run, hiding, gallery
        self._slopes = [term for term in run.terms if not term.is_intercept]
        self._quantile = NormalDist().inv_cdf(1 - run.spec.alpha / 2)
        self.title = wording.model(run)
        self.reason = hiding.prose(run.record.reason)
        self.warnings = cautions.own_warnings(run)
        self.sections = self._sections() if run.record.tables else []

    def _sections(self) -> list[Section]:
        return sections(
            ("Estimates", self._estimates()),
            (
                "Methods",
                [
                    *methods.paragraphs(self.run, self._hiding),
                    *design.time_line(self.run, self._gallery),
                ],
            ),
            ("Checks", [verdicts.in_full(self.run, self._hiding)]),
            ("The groups", self._groups()),
            ("Negative controls", controls.details(self.run, self._hiding, self._gallery)),
            ("Estimates by site", self._sites()),
            ("Proportional hazards", [plain(self.run, "ph_test", _PH_TEST, note=_PH_NOTE)]),
            ("Model and fit", self._fit()),
            ("Residuals", self._residuals()),
            ("Survival", self._baseline()),
            ("Discrimination and calibration", self._calibration()),
            ("Convergence", self._convergence()),
        )

    def _shows(self, name: str) -> bool:
        return self.run.has(name) and (not self._hiding.is_on or name in _WITHOUT_COUNTS)

    def _draws(self, name: str) -> bool:
        return self._shows(name) and not self._gallery.is_full

    def _draw(self, name: str, caption: str, *drawing: Any) -> list[Picture]:
        return self._gallery.draw(f"{self.run.id}_{name}", caption, *drawing)

    def _grids(self, *without: str, **captions: str) -> Iterator[Tabulation]:
        hidden = (*without, *_COUNT_COLUMNS * self._hiding.is_on)
        for name, caption in captions.items():
            if self._shows(name):
                yield plain(self.run, name, caption, hidden)

    def _estimates(self) -> Iterator[Element]:
        run = self.run
        repeated = ("StdErrRatio", "HCTValue", "HCProbt")
        limits = ("LowerCL", "UpperCL") * run.measure.is_ratio
        errors = "robust (sandwich)" if run.plan.sandwich else "model-based"
        yield from windows.windows([run], self._hiding, self._gallery)
        yield from self._grids(
            *repeated, *limits, p_est=f"Parameter estimates, with {errors} errors"
        )
        if recoded := wording.recoding(run):
            yield Remark(recoded)
        yield from self._grids(type3="Joint test of each variable", ps_fit="Each site's own model")
        if len(self._slopes) > (1 if run.answer else answers.MOST_TERMS):
            lines = [forest.Line(self.run.contrast(term), term.effect) for term in self._slopes]
            yield from self._forest("terms", "Forest plot.", lines)
        # With robust errors the likelihood's curvature says nothing of the limits.
        if self._draws("profile") and not run.plan.sandwich:
            caption = (
                f"The profile likelihood. It crosses the solid line at the {run.confidence} "
                "limits. The dashed line marks no effect."
            )
            table, cut = run.table("profile").to_pandas(), self._quantile**2 / 2
            table["Estimate"] *= run.sign or 1
            yield from self._draw("profile", caption, figures.profile, table, cut)

    def _forest(self, name: str, caption: str, lines: list[forest.Line]) -> Iterator[Element]:
        run = self.run
        scale = forest.Scale(run.measure.name, run.confidence, run.measure.is_ratio)
        yield from forest.plots(self._gallery, f"{run.id}_{name}", caption, lines, scale)

    def _groups(self) -> Iterator[Element]:
        run, hiding, gallery = self.run, self._hiding, self._gallery
        yield from flow.diagram(run, hiding, gallery) if run.exposure else ()
        yield table1.grid(run, hiding)
        yield rates.grid(run, hiding)
        yield from follow_up.follow_up([run], hiding)
        yield from self._grids(weight_sum="Weights")
        if not run.has("table1"):
            yield from self._grids(balance="Means by treatment group, before and after weighting")
        yield from overlap.overlap_plot(run, hiding, gallery)
        yield from table1.balance_plot(run, hiding, gallery)
        yield from self._grids(site_balance="Balance within each site, after the design")
        yield from curves.curves_plot(run, hiding, gallery)

    def _lines_by_site(self, term: Term) -> list[forest.Line]:
        def own(table: str) -> Iterator[Row]:
            for row in self.run.rows(table):
                if (row["Parameter"], row["ClassVal0"] or "") == (term.variable, term.level):
                    yield row

        is_turned = term is self.run.answer and self.run.sign not in (None, 1)

        def shown(effect: Interval) -> Interval:
            return self.run.upright(effect) if is_turned else effect

        fitted = {
            str(row["dp_cd"]): shown(self.run.wald(row["Estimate"], row["StdErr"]))
            for row in own("site_est")
        }
        if len(fitted) < 2:
            return []
        sites = [
            forest.Line(f"Site {site}", fitted.get(site, Interval(note="no estimate")), "part")
            for site in self.run.spec.sites
        ]
        partial = f", {len(fitted)} of {len(sites)} sites" * (len(fitted) < len(sites))
        random = (
            forest.Line(
                f"Random effects{partial}",
                shown(self.run.as_measure(row["Estimate"], *random_limits(row))),
            )
            for row in own("meta")
        )
        heading = forest.Line(self.run.comparison if is_turned else self.run.contrast(term), None)
        return [heading, *sites, forest.Line("Pooled rows", shown(term.effect), "pooled"), *random]

    def _sites(self) -> Iterator[Element]:
        fitted = [term for term in self._slopes if not term.effect.note]
        terms = fitted[: 1 if self.run.answer else _MOST_TERMS_BY_SITE]
        more = " The tables have the other terms." * (len(fitted) > len(terms))
        lines = [line for term in terms for line in self._lines_by_site(term)]
        caption = f"Each site's own fit, where it has one.{more}"
        if without := without_sites.estimates(self.run):
            lines.append(forest.Line("Without each site in turn", None))
            lines += [forest.Line(f"Without site {s}", own, "part") for s, own in without.items()]
            caption += f" The estimate without a site is {without_sites.method(self.run)}."
        yield from self._forest("sites", caption, lines)
        if any(row["DF"] for row in self.run.rows("site_het")):
            yield from self._grids(
                site_het="Cochran's test that the sites share each effect",
                meta="Random-effects pooling of the sites' coefficients",
            )

    def _fact(self, description: str) -> str:
        value = self.run.facts[description]
        is_safe = description.startswith(_FACTS_WITHOUT_COUNTS)
        return one_line(value if is_safe else self._hiding.prose(value))

    def _fit(self) -> Iterator[Element]:
        facts = [name for name in self.run.facts if not name.startswith("Warning")]
        columns = [Heading("Description", False), Heading("Value", False)]
        yield Tabulation.of(
            "Model information", columns, [(one_line(n), self._fact(n)) for n in facts]
        )
        yield from self._grids(*["SumFreqsUsed"] * (not self.run.spec.freq), nobs="Rows")
        yield from self._grids(
            left_out="Rows left out",
            cens_sum="Events and censored values",
            modelfit="Model fit statistics",
            glob_null_chisq="Tests that every coefficient is 0",
            anova="Analysis of variance",
        )
        if len(self.run.terms) > 1:
            yield from self._grids(cov_est="Covariances of the estimates")
        if self._hiding.is_on:
            yield Remark("Counts by site, stratum or bin, and what is made of them, are left out.")

    def _has_two_predictions(self) -> bool:
        """Whether the model predicts only two values, so that residuals and ROC say nothing."""
        if len(self._slopes) != 1:
            return False
        if self.run.answer or self._slopes[0].level:
            return True
        bins = self.run.table("resid_sum_by_pct") if self.run.has("resid_sum_by_pct") else None
        means = bins["MeanXBeta"].to_numpy().round(9).tolist() if bins else []
        # Each site may have one bin that holds both values.
        return len(set(means)) <= 2 + len(self.run.spec.sites)

    def _residuals(self) -> Iterator[Element]:
        if self._draws("resid_sum_by_pct") and not self._has_two_predictions():
            bins = self.run.table("resid_sum_by_pct").to_pandas()
            for column in ("MeanMartingale", "MeanResidual", "MeanDeviance"):
                if column not in bins:
                    continue
                caption = (
                    f"{HEADS[column]} against mean linear predictor. Each bubble is one bin at one "
                    "site, sized by its count."
                )
                # Deviance residuals do not average to 0, even under the right model.
                caption += " A trend or a curve is a sign of misfit." * (column != "MeanDeviance")
                name = column.removeprefix("Mean").lower()
                yield from self._draw(name, caption, figures.bubbles, bins, column, HEADS[column])
        yield from self._grids(resid_sum="Summary over all rows")

    def _baseline(self) -> Iterator[Element]:
        run, most = self.run, curves.MOST_CURVES
        if not self._draws("baseln_survival") or not len(stored := run.table("baseln_survival")):
            return
        table = stored.to_pandas()
        *strata, time = table.columns[1 : table.columns.get_loc("Survival")]
        split = table.groupby(strata, sort=False) if strata else [((), table)]
        groups = [
            (", ".join(map(run.names.level, strata, values)), own[[time, "Survival"]])
            for values, own in split
        ]
        caption = "Survival under the model, at each stratum's covariate means."
        if len(groups) > most:
            caption += f" These are the {most} of {len(groups):,} curves with the most steps."
            groups = sorted(groups, key=lambda group: -len(group[1]))[:most]
        legend = ", ".join(HEADS.get(name) or run.names.variable(name) for name in strata)
        titles = (run.names.variable(time), legend)
        yield from self._draw("baseline", caption, figures.baselines, groups, titles)

    def _calibration(self) -> Iterator[Element]:
        run = self.run
        if self._draws("roc") and not self._has_two_predictions():
            caption = (
                "Both come from bins of rows formed at the sites. The dashed line marks a model "
                "with no effect, and the solid diagonal a perfect calibration."
            )
            tables = (run.table(name).to_pandas() for name in ("roc", "hl_partition"))
            yield from self._draw("roc", caption, figures.roc_and_calibration, *tables)
        for name, caption in (
            ("association", "Association"),
            ("hl_partition", "Hosmer-Lemeshow groups"),
            ("hl_chisq", "Hosmer-Lemeshow test"),
        ):
            if self._shows(name) and len(table := run.table(name)):
                yield plain(run, name, f"{caption} ({table['Note'][0]})", ["Note"])

    def _convergence(self) -> Iterator[Element]:
        run = self.run
        yield from self._grids("xconv", convrg_status="Status")
        yield from self._grids(iter_parms_hist="Iteration history")
        if run.record.ending != "converged" and self._draws("iter_parms_hist"):
            caption, history = "Approach to the last log-likelihood.", run.table("iter_parms_hist")
            yield from self._draw("convergence", caption, figures.convergence, history.to_pandas())

    def withheld(self) -> Iterator[str]:
        """Whatever the tables do not show row by row, or do not show at all."""
        run = self.run
        if self._shows("resid_sum_by_pct"):
            bins = run.table("resid_sum_by_pct")["N"].to_numpy()
            yield f"Residuals are means of {len(bins):,} bins of at least {bins.min():,} rows."
        for topic in ("Baseline Curves", "Small Strata", "Time Unit", "ROC and Hosmer-Lemeshow"):
            if topic in run.facts:
                yield f"{topic}: {self._fact(topic)}."
        fitted = {str(row["dp_cd"]) for row in run.rows("site_est")}
        absent = [site for site in run.spec.sites if site not in fitted]
        if absent and run.has("site_est"):
            yield (
                f"No estimates of its own from site {', '.join(absent)}: it has no fit alone, or"
                " withheld it."
            )

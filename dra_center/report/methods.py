"""The methods of a run, made from its keys. They quote no count of people."""

from collections.abc import Iterable, Iterator, Sequence

from dra_center.exports.runs import Run
from dra_center.report import wording
from dra_center.report.design import cohort_sentences, series_sentences, time_line
from dra_center.report.drawing import Gallery
from dra_center.report.elements import Element, Paragraph, Remark
from dra_center.report.suppression import Suppression
from dra_core.plan import Family, Plan
from dra_core.plan.names import SET_VARIABLE, SITE_VARIABLE
from dra_core.plan.raw import CaseSeries
from dra_core.text import counted, listing, one_line

_MOST_NAMED = 200
_WEIGHTS = {
    "ate": "the inverse probability of their treatment",
    "stabilized": "the stabilised inverse probability of their treatment",
    "overlap": "the probability of the other treatment (overlap weights)",
    "att": "1 if treated, and otherwise by the odds of treatment",
}


def _joined(words: Iterable[str]) -> str:
    """With semicolons, if commas would split a label such as "Age, years"."""
    *first, last = words
    if len(first) > 1 and any("," in word for word in (*first, last)):
        return f"{'; '.join(first)}; and {last}"
    return f"{', '.join(first)} and {last}" if first else last


def _named(run: Run, variables: Sequence[str], noun: str = "variable") -> str:
    names = [run.names.variable(name) for name in variables[:_MOST_NAMED]]
    if more := len(variables) - len(names):
        names.append(counted(more, f"other {noun}"))
    return _joined(names)


def _cohort(run: Run, plan: Plan) -> Iterator[str]:
    rows, model, name = plan.rows, plan.model, run.names.variable
    sites = counted(len(plan.sites), "site")
    if rows.cohort:
        yield from cohort_sentences(run, plan)
    else:
        yield f"The cohort was drawn from the data set “{rows.dataset}” at {sites}."
    if rows.conditions:
        each = (text if label == text else f"{label} ({text})" for label, text in rows.conditions)
        yield f"Rows had to meet {counted(len(rows.conditions), 'condition')}: {'; '.join(each)}."
    yield "A row was left out if it lacked a value that the analysis needed."
    if model.outcome_codes:
        yield (
            f"The event was the first record coded {listing(model.outcome_codes)}, and anyone "
            "with such a record on or before day 0 was left out."
        )
    if model.competing_codes:
        yield f"A record coded {listing(model.competing_codes)} after day 0 was a competing event."
    if rows.entry:
        several = ", and a person could have several rows" * bool(rows.id_var)
        yield f"Each row was at risk from {name(rows.entry)} to {name(model.outcome)}{several}."
    if rows.max_time:
        yield f"Follow-up ({name(model.outcome)}) was censored at {rows.max_time:,.10g}."
    if rows.time_unit:
        yield f"Times were rounded up to multiples of {rows.time_unit:g}."
    if rows.freq:
        yield f"Each row counted as often as {name(rows.freq)} says."
    if rows.weight:
        yield f"Rows carried the case weight {name(rows.weight)}."


def _terms(run: Run, plan: Plan, subject: str) -> Iterator[str]:
    """How the covariates entered a model: the score, or the run's own."""
    model = plan.model
    shapes = (
        [f"restricted cubic splines of {_named(run, [*model.splines])}"] if model.splines else []
    )
    shapes += [f"the interaction {run.names.variable(pair)}" for pair in model.interactions]
    shapes += [f"the offset {run.names.variable(model.offset)}"] if model.offset else []
    shapes += ["no intercept"] * model.no_intercept
    shapes += [f"a ridge penalty of {model.ridge:g}"] * bool(model.ridge)
    if model.lasso:
        size = "chosen by cross-validation" if model.lasso == "cv" else f"of {model.lasso:g}"
        spared = f" that spared {_named(run, model.force_vars)}" if model.force_vars else ""
        shapes.append(f"a lasso penalty {size}{spared}")
    shapes += ["Firth's penalty"] * model.firth
    if shapes:
        yield f"{subject} had {_joined(shapes)}."
    if model.fills is not None:
        fill = "the site's mean" if model.keeps_scores_at_sites else "a constant"
        yield (
            "It did not need every covariate: a missing level was a level of its own, and a "
            f"missing number was replaced by {fill}, beside an indicator."
        )


def _predictors(run: Run, plan: Plan) -> str:
    model = plan.model
    parts = [name for name in model.covariates if run.is_exposure(name)]
    others = [name for name in model.covariates if name not in parts]
    parts = [
        *map(run.names.variable, parts),
        *([_named(run, others, "covariate")] if others else []),
    ]
    if model.code_covariates is not None:
        excluded = [*["the two drugs"] * bool(plan.rows.cohort), *model.exclude_codes]
        but = f" (except {listing(excluded)})" * bool(excluded)
        days = f"{model.code_covariates:g} days up to the index date"
        parts.append(f"each common code recorded in the {days}{but}")
    return " and on ".join(parts)


def _score(run: Run, score: Plan) -> Iterator[str]:
    where = "by each site to its own rows" if score.model.by_site else "across all the sites"
    yield (
        "The propensity score was a logistic regression of "
        f"{run.names.variable(score.model.outcome)} on {_predictors(run, score)}, fitted {where}."
    )
    yield from _terms(run, score, "It")


def _design(run: Run, plan: Plan) -> Iterator[str]:
    design = plan.design
    if design.trim == "overlap":
        yield "Each site kept only the range of scores that both its groups shared."
    elif design.trim:
        yield f"Only scores from {design.trim:g} to {1 - design.trim:g} were kept."
    if design.match:
        ratio = "1:1" if design.match == 1 else f"to up to {design.match} untreated people each"
        exact = f", and exactly on {_named(run, design.exact)}" if design.exact else ""
        yield (
            f"Within each site, treated people were matched {ratio}, greedily and without "
            f"replacement, within {design.caliper:g} standard deviations of the score's "
            f"logit{exact}."
        )
        if design.match > 1 and design.weighs_rows:
            yield "The untreated of each set shared a weight of 1."
    elif design.strata:
        yield f"Each site divided its people into at most {design.strata} strata of the score."
        if design.weighs_rows:
            target = "the treated" if design.weighting == "att" else "both groups together"
            yield f"Each group was weighted to the distribution of {target} over those strata."
    elif design.weighs_rows:
        yield f"People were weighted by {_WEIGHTS[design.weighting]}."
        if cut := design.truncate:
            yield f"For those weights, scores were clipped at {cut:g} and {1 - cut:g}."
    else:
        yield "The scores gave no weights."


def _model(run: Run, plan: Plan) -> Iterator[str]:
    model = plan.model
    subject = "The planned model" if plan.blind else "The model"
    own = {
        SITE_VARIABLE: "site",
        SET_VARIABLE: "matched set" if plan.design.match else "score stratum",
    }
    strata = [own.get(name.casefold()) or run.names.variable(name) for name in model.strata]
    within = f", stratified by {_joined(strata)}" if strata else ""
    ties = f", with {model.ties.capitalize()}'s method for ties" * (model.family is Family.COX)
    yield (
        f"{subject} was a {wording.family(run)} regression of {run.outcome} on "
        f"{_predictors(run, plan)}{within}{ties}."
    )
    yield from _terms(run, plan, "It")
    if model.fine_gray:
        yield (
            "Its ratios are subdistribution hazard ratios: people stay at risk after a competing "
            "event, weighted by the curve of censoring in their own group and site."
        )
    elif model.competing_values:
        yield "It censored competing events, so its hazards are cause-specific."
    if not plan.blind:
        yield from _variance(run, run.plan)


def _variance(run: Run, plan: Plan) -> Iterator[str]:
    errors = "robust (sandwich)" if plan.sandwich else "model-based"
    if plan.rows.cluster:
        errors += f", clustered by {run.names.variable(plan.rows.cluster)}"
    elif plan.design.match and plan.design.weighs_rows:
        errors += ", clustered by matched set"
    known = ", and took the scores as known" * bool(plan.score)
    source = ", from the penalised profile likelihood" * plan.model.firth
    yield f"Standard errors were {errors}{known}. Confidence limits are {run.confidence}{source}."


def _further(run: Run, plan: Plan) -> Iterator[str]:
    """Only what the run has: a site may have held the rest back."""
    study = plan.study
    if run.has("km"):
        method = "Aalen-Johansen" if plan.model.competing_values else "Kaplan-Meier"
        grid = ", from a life table of the sites' totals" * bool(study.km_unit)
        yield f"Risks over time are {method} estimates{grid}."
    if run.has("subgroups"):
        scores = ", with the whole cohort's scores" * bool(plan.score)
        yield f"The fit was repeated in subgroups of {_named(run, [*study.subgroups])}{scores}."
    if run.has("periods"):
        cuts = _joined(f"{end:,.10g}" for end in study.periods)
        yield f"The fit was repeated in periods of follow-up, cut at {cuts}."
    if any(row["Estimate"] is not None for row in run.rows("calibration")):
        controls = counted(run.rows("calibration")[0]["Controls"], "negative control outcome")
        yield f"The estimate was also calibrated by {controls}."
    if any(row["DF"] for row in run.rows("site_het")):
        yield (
            "Sites' own estimates were compared by Cochran's test, and pooled with DerSimonian "
            "and Laird's random effects and Hartung and Knapp's limits."
        )
    if any(row["EValue"] for row in run.rows("sensitivity")) and not run.is_crude:
        yield "E-values follow VanderWeele and Ding (2017)."


def _guards(run: Run, plan: Plan, hiding: Suppression) -> Iterator[str]:
    if plan.blind:
        yield "The request is blind, so that model has not been fitted."
    yield (
        "The rows stayed at the sites, which sent summary statistics. Each site's own disclosure "
        "rules could refuse an analysis, or coarsen or hold back part of it."
    )
    if plan.secure_sums:
        yield "The sums were masked, so the center could open only their totals over the sites."
    if plan.secure_sums and plan.site_results:
        what = "summaries of its scores" if plan.blind else "estimate and summaries of its scores"
        yield f"The exception was any site's own {what}, which opened for all sites or none."
    if hiding.is_on:
        yield f"This report hides counts from 1 to {hiding.least - 1}."
    version = run.record.dra_version
    others = sorted(set(run.record.site_versions.values()) - {version})
    at_sites = f" at the center, and {_joined(others)} at one or more sites" if others else ""
    yield f"The software was dra {version}{at_sites}."


def paragraphs(run: Run, hiding: Suppression) -> Iterator[Paragraph]:
    plan = run.spec.plan
    topics: dict[str, Iterable[str]]
    if isinstance(series := plan.rows.cohort, CaseSeries):
        topics = {"Design": series_sentences(run, plan, series), "Analysis": _further(run, plan)}
    elif plan.model.keeps_scores_at_sites:
        topics = {"Cohort": _cohort(run, plan), "Model": _score(run, plan)}
    else:
        topics = {
            "Cohort": _cohort(run, plan),
            "Design": [*_score(run, plan.score), *_design(run, plan)] if plan.score else [],
            "Analysis": [*_model(run, plan), *_further(run, plan)],
        }
    for topic, sentences in (topics | {"Privacy and software": _guards(run, plan, hiding)}).items():
        if prose := one_line(" ".join(sentences)):
            yield Paragraph(prose, f"{topic}.")


def of_the_first(runs: Sequence[Run], hiding: Suppression, gallery: Gallery) -> Iterator[Element]:
    """The summary's: the primary analysis, and the first of another design."""
    ended = [run for run in runs if run.record.tables]
    unlike = [run for run in ended if run.plan.rows.are_split != ended[0].plan.rows.are_split]
    firsts = [*ended[:1], *unlike[:1]]
    for run in firsts:
        has_others = len(ended) > len(firsts) and run is firsts[-1]
        others = " The details of each other analysis have its own methods." * has_others
        if len(runs) > 1:
            yield Remark(f"These are the methods of “{run.label}”.{others}")
        yield from paragraphs(run, hiding)
        yield from time_line(run, gallery)

"""The report's summary: the answer, and then whether to believe it."""

import itertools
from collections.abc import Iterator, Sequence

from dra_center.exports.runs import Run
from dra_center.protocol.blinding import StudyDesign
from dra_center.report import (
    answers,
    attrition,
    blinding,
    cautions,
    controls,
    curves,
    flow,
    follow_up,
    methods,
    overlap,
    risks,
    scales,
    table1,
    verdicts,
    windows,
    without_sites,
)
from dra_center.report.drawing import Gallery
from dra_center.report.elements import Element, Remark, Section, sections
from dra_center.report.suppression import Suppression
from dra_core.text import listing

_MOST_CURVE_PLOTS = 2


def _main_groups(runs: Sequence[Run], hiding: Suppression, gallery: Gallery) -> Iterator[Element]:
    """Table 1 and the plots of the first run that has scores."""
    described = [run for run in runs if run.has("table1") or run.has("balance")]
    if not described:
        return
    main = min(described, key=lambda run: (not run.has("table1"), not run.spec.ps_runid))
    yield table1.grid(main, hiding)
    yield from overlap.overlap_plot(main, hiding, gallery)
    yield from table1.balance_plot(main, hiding, gallery)
    if len(described) > 1:
        yield Remark("The details of each analysis have its own Table 1 and figures.")


def _curves(runs: Sequence[Run], hiding: Suppression, gallery: Gallery) -> Iterator[Element]:
    yield from follow_up.follow_up(runs, hiding)
    yield from risks.risks(runs, hiding)
    with_curves = [run for run in runs if run.has("km")]
    for run in with_curves[:_MOST_CURVE_PLOTS]:
        yield from curves.curves_plot(run, hiding, gallery)
    if others := with_curves[_MOST_CURVE_PLOTS:]:
        yield Remark(f"The details have the curves of {listing((r.label for r in others), 6)}.")


def summary(
    runs: Sequence[Run], hiding: Suppression, gallery: Gallery, fixed: StudyDesign | None
) -> list[Section]:
    studied = [run for run in runs if run.is_studied or run.spec.blind]
    scoring = {run.spec.propensity.key for run in studied if run.spec.propensity}
    others = [
        run
        for run in runs
        if not (
            run in studied or run.spec.key in scoring or run.spec.plan.model.keeps_scores_at_sites
        )
    ]
    fitted = [run for run in studied if run.terms or run.has("diagnostics")]
    models = answers.models(others, hiding, gallery)
    title, opening = "Estimates", models
    if any(run.spec.blind for run in studied):
        title, opening = "The design", blinding.designs(studied, hiding)
    elif studied:
        exposures = answers.exposures(studied, hiding, gallery)
        title, opening = "Results", itertools.chain(exposures, scales.other_scales(studied, hiding))
    opening = itertools.chain(opening, windows.windows(studied, hiding, gallery))
    flows = (part for run in fitted[:1] for part in flow.diagram(run, hiding, gallery))
    checks = [
        *verdicts.verdicts(fitted, hiding),
        *cautions.warnings(runs, hiding),
        *without_sites.table(fitted),
        cautions.held_back(runs, hiding),
    ]
    return sections(
        (title, [*opening, *blinding.history(runs, fixed), *cautions.endings(runs, hiding)]),
        ("Checks", checks),
        ("Methods", methods.of_the_first([*studied, *others], hiding, gallery)),
        ("Negative controls", controls.summary(runs, gallery)),
        ("Attrition", [*flows, *attrition.attrition([*studied, *others], hiding)]),
        ("The groups", _main_groups(runs, hiding, gallery)),
        ("Risk over time", _curves(runs, hiding, gallery)),
        ("Other models", models if studied else ()),
    )

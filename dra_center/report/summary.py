"""The report's summary: the answer, and then whether to believe it."""

from collections.abc import Iterator, Sequence

from dra_center.exports.runs import Run
from dra_center.protocol.blinding import StudyDesign
from dra_center.report import (
    answers,
    attrition,
    blinding,
    controls,
    curves,
    overlap,
    risks,
    table1,
    verdicts,
)
from dra_center.report.drawing import Gallery
from dra_center.report.parts import Part, Remark, Section, sections
from dra_center.report.suppression import Suppression
from dra_core.text import counted, listing

_MOST_CURVE_PLOTS, _MOST_REMARKS = 2, 8
_TOLD_BY_ATTRITION = ("row was left out: ", "rows were left out: ")


def _remarks(heading: str, said: Iterator[tuple[Run, str]], hiding: Suppression) -> Iterator[Part]:
    """Messages of one kind, each given once for all the runs that say it."""
    by_text: dict[str, list[str]] = {}
    for run, text in said:
        by_text.setdefault(hiding.prose(text), []).append(run.label)
    for text, labels in list(by_text.items())[:_MOST_REMARKS]:
        yield Remark(text, f"{heading}: {listing(labels, 6)}.")
    if (more := len(by_text) - _MOST_REMARKS) > 0:
        yield Remark(f"The runs' details have {counted(more, 'more message')} of this kind.")


def _endings(runs: Sequence[Run], hiding: Suppression) -> Iterator[Part]:
    for ending in ("failed", "not converged"):
        ended = ((run, run.record.reason) for run in runs if run.record.ending == ending)
        yield from _remarks(ending.capitalize(), ended, hiding)


def _warnings(runs: Sequence[Run], hiding: Suppression) -> Iterator[Part]:
    said = (
        (run, warning)
        for run in runs
        for warning in run.record.warnings
        if not any(words in warning for words in _TOLD_BY_ATTRITION)
    )
    yield from _remarks("Warning", said, hiding)


def _main_groups(runs: Sequence[Run], hiding: Suppression, gallery: Gallery) -> Iterator[Part]:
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


def _curves(runs: Sequence[Run], hiding: Suppression, gallery: Gallery) -> Iterator[Part]:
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
        title, opening = "Results", answers.exposures(studied, hiding, gallery)
    return sections(
        (title, [*opening, *blinding.history(runs, fixed), *_endings(runs, hiding)]),
        ("Checks", [*verdicts.verdicts(fitted, hiding), *_warnings(runs, hiding)]),
        ("Negative controls", controls.summary(runs, gallery)),
        ("Attrition", attrition.attrition([*studied, *others], hiding)),
        ("The groups", _main_groups(runs, hiding, gallery)),
        ("Risk over time", _curves(runs, hiding, gallery)),
        ("Other models", models if studied else ()),
    )

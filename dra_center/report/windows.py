"""The windows of each case series: their table, and the plot of their ratios."""

from collections.abc import Iterator, Sequence

from dra_center.exports.runs import Interval, Row, Run
from dra_center.report import forest, wording
from dra_center.report.drawing import Gallery
from dra_center.report.elements import Cell, Element, Heading, Tabulation
from dra_center.report.suppression import Suppression
from dra_core.plan.raw import CaseSeries


def _windows(run: Run) -> Iterator[tuple[str, Interval, Row]]:
    if isinstance(series := run.plan.rows.cohort, CaseSeries):
        for window, row in zip(series.windows, run.rows("windows"), strict=False):
            effect = Interval.of(row, ("RateRatio", "LowerCL", "UpperCL"))
            yield f"{run.names.variable(window.name)} (days {window.days})", effect, row


def _ratio(run: Run, effect: Interval) -> str:
    return "" if run.spec.blind else wording.effect_text(effect, True)


def windows(runs: Sequence[Run], hiding: Suppression, gallery: Gallery) -> Iterator[Element]:
    """Under suppression no events are shown, as the audit of counts does not see these."""
    runs = [run for run in runs if run.has("windows")]
    rows: list[list[str | Cell]] = []
    lines: list[forest.Line] = []
    for run in runs:
        lines += [forest.Line(run.label, None)] * (len(runs) > 1)
        for at, (name, effect, row) in enumerate(_windows(run)):
            lines.append(forest.Line(name, effect, "part" if at else "main"))
            lacks = wording.LACKING * ("held back" in (row["Note"] or ""))
            events = None if hiding.is_on else row["Events"]
            totals = (
                text and text + lacks
                for text in (wording.fixed(n, 0) for n in (events, row["Days"]))
            )
            rows.append(
                [Cell("" if at else run.label, run_id=run.id), name, *totals, _ratio(run, effect)]
            )
    confidence = " or ".join(sorted({run.confidence for run in runs}))
    columns = [
        *(Heading("Analysis", False), Heading("Window", False), Heading("Events")),
        *(Heading("Days"), Heading(f"Rate ratio {wording.limits(confidence)}")),
    ]
    caption = "The rate in each window, against the same cases' other days"
    note = f"{wording.LACKING} marks a total that lacks a site."
    yield Tabulation.of(caption, columns, rows, note, "Windows")
    name = "windows" if len(runs) != 1 else f"{runs[0].id}_windows"
    yield from forest.plots(
        gallery, name, f"{caption}.", lines, forest.Scale("Rate ratio", confidence, True)
    )

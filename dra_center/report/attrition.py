"""The report's attrition table: from the rows that were read to those that were fitted."""

from collections.abc import Iterable, Iterator, Sequence

from dra_center.exports.runs import Run
from dra_center.report import counts
from dra_center.report.elements import Cell, Element, Heading, Tabulation
from dra_center.report.suppression import Suppression
from dra_core.text import one_line

_MOST_ACROSS = 6
BLANK = "held back"

_Reason = tuple[str, int]  # the number tells apart two steps of one run that read alike


def _reasons(steps: counts.Attrition) -> dict[_Reason, counts.Count]:
    names = [step.what for step in steps.excluded]
    return {(s.what, names[:at].count(s.what)): s for at, s in enumerate(steps.excluded)}


def _in_order(each: Sequence[counts.Attrition]) -> list[_Reason]:
    """Every run's reasons, each ahead of those that follow it in its run."""
    merged: list[_Reason] = []
    for steps in each:
        at = len(merged)
        for step in reversed(_reasons(steps)):
            if step not in merged:
                merged.insert(at, step)
            at = merged.index(step)
    return merged


def _cells(steps: counts.Attrition, reasons: Sequence[_Reason], hiding: Suppression) -> list[str]:
    own = _reasons(steps)
    read = BLANK if steps.is_partial else hiding.text(steps.read)
    return [read, *map(hiding.text, (*map(own.get, reasons), steps.remaining[-1]))]


def unit(runs: Iterable[Run]) -> str:
    return "People" if any(map(counts.joins_rows, runs)) else "Rows"


def reduced_note(runs: Iterable[Run]) -> str:
    note = counts.reduced_note(runs).strip()
    return note and f"{note} Those people are not even counted as read."


def reason(text: str, run: Run) -> str:
    if (column := text.removeprefix("missing ")) != text:
        text = f"missing {run.names.variable(column)}"
    return one_line(text[:1].upper() + text[1:])


def attrition(runs: Sequence[Run], hiding: Suppression) -> Iterator[Element]:
    """A row for each run while the reasons fit across the page, and else a column."""
    known = {run: steps for run in runs if (steps := counts.attrition(run))}
    caption = f"{unit(known)} read, left out and analysed"
    if any(steps.is_partial for steps in known.values()):
        caption += ". Where those read are held back, so are the first who were left out"
    reasons = _in_order(list(known.values()))
    if len(reasons) <= _MOST_ACROSS:
        left_out = (Heading(reason(text, runs[0]), over="Left out") for text, _ in reasons)
        columns = [Heading("Analysis", False), Heading("Read"), *left_out, Heading("Analysed")]
        rows: list[list[str | Cell]] = [
            [Cell(run.label, run_id=run.id), *_cells(steps, reasons, hiding)]
            for run, steps in known.items()
        ]
        yield Tabulation.of(caption, columns, rows, reduced_note(known), "Attrition")
        return
    for start in range(0, len(known), _MOST_ACROSS):
        some = list(known)[start : start + _MOST_ACROSS]
        reasons = _in_order([known[run] for run in some])
        steps_named = [
            Cell("Read"),
            *(Cell(reason(text, some[0]), "part") for text, _ in reasons),
            Cell("Analysed"),
        ]
        cells = (_cells(known[run], reasons, hiding) for run in some)
        columns = [Heading(unit(known), False), *(Heading(run.label) for run in some)]
        lines = zip(steps_named, *cells, strict=True)
        yield Tabulation.of(caption, columns, lines, reduced_note(some), "Attrition")

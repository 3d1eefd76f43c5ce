"""The flow diagram: from those who were read to those who were analysed, in each group."""

import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from dra_center.exports.runs import GROUPS, Run
from dra_center.report import attrition, counts, drawing
from dra_center.report.counts import ALL, Count
from dra_center.report.drawing import BAND, MUTED, WIDTH, Gallery
from dra_center.report.elements import Element
from dra_center.report.suppression import Suppression
from dra_center.report.wording import HIDDEN

_LINE, _PAD, _GAP, _BOX = 0.15, 0.12, 0.16, 2.5  # inches
_LETTERS = 46  # to a line of a box


class FlowBox(NamedTuple):
    """One row of the diagram."""

    boxes: list[list[str]]  # the lines of one box for everyone, or of one for each group
    left_out: Sequence[str] = ()  # on the way to it


def _left_out(run: Run, steps: Sequence[Count], hiding: Suppression) -> list[str]:
    said = (f"{attrition.reason(step.what, run)}: {hiding.text(step)}" for step in steps)
    return [line for text in said for line in textwrap.wrap(text, _LETTERS, subsequent_indent="  ")]


def _sizes(run: Run, stage: str) -> list[Count]:
    sizes = counts.headcounts(run, stage)
    return [size for group in GROUPS if (size := sizes[group].people)]


def _analysed(run: Run, group: str, people: Count, hiding: Suppression) -> list[str]:
    events = counts.headcounts(run, run.last_stage)[group].events
    if run.spec.blind:
        return [f"To be analysed: {hiding.text(people)}"]
    return [f"Analysed: {hiding.text(people)}", *[f"Events: {hiding.text(events)}"] * bool(events)]


def stages(run: Run, steps: counts.Attrition, hiding: Suppression) -> Iterator[FlowBox]:
    """The groups stand apart only where they add up: a site may have held its own back."""
    unit, totals = attrition.unit([run]), [count.value for count in steps.remaining]
    who = made.everyone if (made := run.plan.rows.cohort) else f"{unit} read"
    read = f"{who}: {attrition.BLANK if steps.is_partial else hiding.text(steps.read)}"
    before, after = _sizes(run, "before"), _sizes(run, run.last_stage)
    first, last = (sum(size.value for size in sizes) for sizes in (before, after))
    if len(after) < len(GROUPS) or last != totals[-1]:
        yield FlowBox([[read]])
        everyone = _analysed(run, ALL, steps.remaining[-1], hiding)
        yield FlowBox([everyone], _left_out(run, steps.excluded, hiding))
        return
    if first not in totals or len(before) < len(GROUPS):
        before, first = after, last
    split = max(at for at, total in enumerate(totals) if total == first)
    yield FlowBox([[read]])
    if split:
        cohort = [f"Cohort: {hiding.text(steps.remaining[split])}"]
        yield FlowBox([cohort], _left_out(run, steps.excluded[:split], hiding))
    names = [drawing.label(run.group_name(group), 30) for group in GROUPS]
    ends = [_analysed(run, g, size, hiding) for g, size in zip(GROUPS, after, strict=True)]
    if first == last:
        yield FlowBox([[name, *end] for name, end in zip(names, ends, strict=True)])
        return
    yield FlowBox(
        [[f"{name}: {hiding.text(size)}"] for name, size in zip(names, before, strict=True)]
    )
    why = " or ".join(step.what for step in steps.excluded[split:] if step.value or hiding.is_on)
    lost = (
        f"{whole.value - kept.value:,}" if hiding.shows(whole, kept) else HIDDEN
        for whole, kept in zip(before, after, strict=True)
    )
    yield FlowBox([textwrap.wrap(f"Left out ({why}): {size}", _LETTERS - 6) for size in lost])
    yield FlowBox(ends)


def diagram(run: Run, hiding: Suppression, gallery: Gallery) -> Iterator[Element]:
    if run.has("attrition") and (steps := counts.attrition(run)):
        caption = f"Flow diagram: {run.label}. Counts are unweighted."
        if steps.is_partial:
            caption += " The first who were left out are held back too."
        caption = f"{caption} {attrition.reduced_note([run])}".strip()
        yield from gallery.draw(f"{run.id}_flow", caption, _draw, [*stages(run, steps, hiding)])


def _height(lines: Sequence[str]) -> float:
    return _LINE * len(lines) + _PAD if lines else 0


def _draw(figure: Figure, rows: Sequence[FlowBox]) -> None:
    heights = [max(map(_height, row.boxes)) for row in rows]
    gaps = [1.5 * _GAP + _height(row.left_out) if at else 0.02 for at, row in enumerate(rows)]
    total = sum(heights) + sum(gaps) + 0.02
    figure.set_size_inches(WIDTH, total)
    axes = drawing.placed(figure, 0, 0, WIDTH, total)
    axes.set(xlim=(0, WIDTH), ylim=(total, 0))
    axes.set_axis_off()

    def box(middle: float, top: float, width: float, lines: Sequence[str], face: str) -> None:
        corner = (middle - width / 2, top)
        axes.add_patch(Rectangle(corner, width, _height(lines), fc=face, ec=MUTED, lw=0.7))
        for at, line in enumerate(lines):
            y = top + _PAD / 2 + _LINE * (at + 0.5)
            axes.text(middle, y, line, ha="center", va="center_baseline")

    def arrow(xs: Sequence[float], ys: Sequence[float], head: str) -> None:
        axes.plot(xs, ys, color=MUTED, linewidth=0.8, marker=head, markevery=[-1], markersize=3.5)

    top, earlier = 0.0, list[float]()
    for row, height, gap in zip(rows, heights, gaps, strict=True):
        middles = [WIDTH / 2] if len(row.boxes) == 1 else [WIDTH / 2 - 1.5, WIDTH / 2 + 1.5]
        start, top = top, top + gap
        for at, (middle, lines) in enumerate(zip(middles, row.boxes, strict=True)):
            box(middle, top, _BOX, lines, "white" if lines[0].startswith("Left out") else BAND)
            if earlier:
                source, bend = earlier[at % len(earlier)], start + 0.6 * _GAP
                arrow([source, source, middle, middle], [start, bend, bend, top - 0.03], "v")
        if row.left_out:
            level = (start + top) / 2
            arrow([WIDTH / 2, WIDTH / 2 + 0.42], [level, level], ">")
            box(WIDTH / 2 + 2, start + 0.75 * _GAP, 3.1, row.left_out, "white")
        top, earlier = top + height, middles

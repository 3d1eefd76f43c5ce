"""The forest plot: estimates and their limits on one axis, with the numbers beside them."""

import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dra_center.exports.runs import Interval
from dra_center.report import drawing
from dra_center.report.drawing import BAND, COLOURS, INK, MUTED, NO_EFFECT, WIDTH, Gallery
from dra_center.report.elements import Picture
from dra_center.report.wording import effect_text

_LINES_PER_PLOT = 40
_LINE, _HEAD, _FOOT = 0.2, 0.28, 0.46  # inches
_RATIO_RANGE = (0.01, 100.0)
_MOST_WIDTHS, _FEW = 8, 4
# By a line's kind: its marker, that marker's size, edge and face, and the interval's thickness.
_LOOKS = {
    "main": ("s", 5.0, COLOURS[0], COLOURS[0], 1.4),
    "part": ("o", 4.0, COLOURS[0], "white", 1.0),
    "pooled": ("D", 5.5, INK, INK, 1.4),
}


class Line(NamedTuple):
    label: str
    effect: Interval | None  # None for a heading
    kind: Literal["main", "part", "pooled"] = "main"
    measure: str = ""  # where the lines' measures differ


class Scale(NamedTuple):
    measure: str
    confidence: str
    is_ratio: bool


def plots(
    gallery: Gallery, name: str, caption: str, lines: Sequence[Line], scale: Scale
) -> Iterator[Picture]:
    """As many forest plots as the lines need, all on the same axis."""
    effects = [line.effect for line in lines if line.effect and line.effect.value is not None]
    if not effects:
        return
    pages = -(-len(lines) // _LINES_PER_PLOT)
    size, reach = -(-len(lines) // pages), _reach(effects, scale.is_ratio)
    caption += " The dashed line marks no effect."
    for page in range(pages):
        own, some = f"{name}-{page + 1}" if page else name, lines[page * size : (page + 1) * size]
        yield from gallery.draw(own, caption, _draw, some, scale, reach)


def _ends(effects: Sequence[Interval], is_ratio: bool) -> Iterator[float]:
    """What the axis must hold. An interval far wider than the rest would squeeze them all."""
    place = (lambda end: math.log(max(end, 1e-300))) if is_ratio else float
    widths = [
        math.inf if e.low is None or e.high is None else place(e.high) - place(e.low)
        for e in effects
    ]
    widest = _MOST_WIDTHS * statistics.median(widths)
    for effect, width in zip(effects, widths, strict=True):
        ends = [end for end in (effect.value, effect.low, effect.high) if end is not None]
        if width > widest and len(effects) > _FEW:
            ends = sorted(ends, key=lambda end: abs(place(end)))[:1]
        yield from ends


def _reach(effects: Sequence[Interval], is_ratio: bool) -> tuple[float, float]:
    ends = [end for end in _ends(effects, is_ratio) if math.isfinite(end)]
    if not is_ratio:
        low, high = min([*ends, 0]), max([*ends, 0])
        margin = 0.06 * (high - low) or 1
        return low - margin, high + margin
    low, high = max(min([*ends, 1]), _RATIO_RANGE[0]), min(max([*ends, 1]), _RATIO_RANGE[1])
    margin = (high / low) ** 0.07 if high > low else 2
    return low / margin, high * margin


def mark_ratios(axes: Axes, low: float, high: float) -> None:
    """Make the axis a log scale, marked at round numbers with 1 always among them."""
    span = high / low
    subs = (1, 1.5, 2, 3, 5, 7) if span < 12 else (1, 2, 5) if span < 200 else (1,)
    close = ticker.MaxNLocator(6, steps=(1, 2, 5, 10))
    axes.set_xscale("log")
    axes.set_xlim(low, high)
    axes.xaxis.set_major_locator(close if span < 3 else ticker.LogLocator(subs=subs))
    axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axes.xaxis.set_minor_locator(ticker.NullLocator())


def _draw(figure: Figure, lines: Sequence[Line], scale: Scale, reach: tuple[float, float]) -> None:
    height = _LINE * len(lines)
    figure.set_size_inches(WIDTH, _FOOT + height + _HEAD)
    names = [drawing.label(line.label, 44) for line in lines]
    numbers = [effect_text(e, scale.is_ratio, tag) if e else "" for _, e, _, tag in lines]
    head = f"{scale.measure} ({scale.confidence} CI)"
    left = max(1.3, 0.35 + 0.066 * max(map(len, names)))
    right = 0.2 + 0.07 * max(map(len, [*numbers, head]))
    rows = drawing.placed(figure, 0, _FOOT, WIDTH, height)
    rows.set(xlim=(0, 1), ylim=(len(lines) - 0.5, -0.5))
    rows.set_axis_off()
    drawing.write(figure, WIDTH - 0.06, _FOOT + height + 0.13, head, ha="right", weight="bold")
    for at, (line, name, number) in enumerate(zip(lines, names, numbers, strict=True)):
        y, is_part = _FOOT + height - _LINE * (at + 0.5), line.kind == "part"
        weight = "bold" if line.effect is None or line.kind == "pooled" else "normal"
        colour = MUTED if is_part else INK
        drawing.write(figure, 0.06 + 0.16 * is_part, y, name, weight=weight, color=colour)
        drawing.write(figure, WIDTH - 0.06, y, number, ha="right", color=colour)
    rows.barh(range(0, len(lines), 2), 1, height=1, color=BAND)

    axes = drawing.placed(figure, left, _FOOT, WIDTH - left - right, height)
    axes.set(ylim=rows.get_ylim(), xlim=reach, yticks=[], facecolor="none")
    axes.spines["left"].set_visible(False)
    if scale.is_ratio:
        mark_ratios(axes, *reach)
    else:
        axes.locator_params(axis="x", nbins=6)
    axes.set_xlabel(f"{scale.measure} (log scale)" if scale.is_ratio else scale.measure)
    axes.axvline(int(scale.is_ratio), **NO_EFFECT)
    for kind in _LOOKS:
        effects = {at: line.effect for at, line in enumerate(lines) if line.kind == kind}
        _intervals(axes, {at: e for at, e in effects.items() if e and not e.note}, kind, reach)


def _intervals(
    axes: Axes, effects: Mapping[int, Interval], kind: str, reach: tuple[float, float]
) -> None:
    """Draw the lines of one kind. An arrow stands for a limit that is off the axis, or unknown."""
    if not effects:
        return
    shape, size, colour, face, thickness = _LOOKS[kind]
    at, (least, most) = np.array(list(effects)), reach
    value, low, high = np.array([(e.value, e.low, e.high) for e in effects.values()], dtype=float).T
    low, high = np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)
    axes.hlines(at, low.clip(*reach), high.clip(*reach), color=colour, linewidth=thickness)
    for off, end, arrow in ((low < least, least, "<"), (high > most, most, ">")):
        if off.any():
            axes.plot([end] * off.sum(), at[off], arrow, color=colour, markersize=4, clip_on=False)
    on = (least <= value) & (value <= most)
    axes.plot(value[on], at[on], shape, color=colour, markerfacecolor=face, markersize=size)

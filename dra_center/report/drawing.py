"""The look of every figure. Shapes and dashes tell series apart, never colour alone."""

import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dra_core.text import one_line

INK, MUTED, RULE = "#1c2733", "#66727f", "#c9d0d7"
COLOURS = ("#14507a", "#b4500f", "#1d7359", "#7a3b82", "#1c2733", "#8a6d00", "#a32b43", "#3a86b8")
DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3)), (0, (1, 3)), (0, (3, 3)))
_MARKERS = "os^DvP<X>*"
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # names stay text
    "text.parse_math": False,  # and a $ in one is no formula
    "axes.formatter.useoffset": False,
    "font.size": 9,
    "font.family": "sans-serif",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "text.color": INK,
    "legend.frameon": False,
}


def label(text: object, most: int = 34) -> str:
    words = one_line(str(text))
    return words if len(words) <= most else words[: most - 1] + "…"


def symbols() -> Iterator[dict[str, Any]]:
    """Twenty that differ in shape or fill, and then in colour."""
    for at in itertools.count():
        colour = COLOURS[at % len(COLOURS)]
        filled = at // len(_MARKERS) % 2
        yield {
            "marker": _MARKERS[at % len(_MARKERS)],
            "edgecolors": colour,
            "facecolors": colour if filled else "none",
        }


def single(figure: Figure, height: float = 3.4) -> Axes:
    figure.set_size_inches(7.2, height)
    return figure.add_subplot()


def legend_beside(axes: Axes, title: str, handles: list[Any], labels: list[str]) -> Any:
    return axes.legend(
        handles,
        labels,
        title=label(title),
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        ncols=1 + (len(labels) - 1) // 12,
        alignment="left",
    )


def svg(draw: Callable[[Figure], None], salt: str) -> str:
    with mpl.rc_context(_STYLE | {"svg.hashsalt": salt}), warnings.catch_warnings(action="ignore"):
        figure = Figure(layout="constrained")
        draw(figure)
        buffer = io.StringIO()
        figure.savefig(
            buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    text = buffer.getvalue()
    text = re.sub(r' xmlns(:xlink)?="[^"]*"', "", text[text.index("<svg") :], count=2)
    return re.sub(r'<g id="[\w.]+_\d+"', "<g", text)  # each figure would repeat these ids

"""The look of every figure.

Shapes tell series apart, never colour alone, and never dashes: a dashed line means no effect.
"""

import io
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dra_center.report.elements import Picture
from dra_core.maths.arrays import Ints
from dra_core.text import one_line

WIDTH = 7.2  # inches: two columns of a journal
INK, MUTED, BAND = "#1c2733", "#5b6773", "#f1f4f6"
COLOURS = ("#14507a", "#c0570f", "#1d7359", "#7a3b82", "#1c2733", "#8a6d00", "#a32b43", "#3a86b8")
MARKERS = "os^DvP<X>*"
NO_EFFECT: dict[str, Any] = {"color": MUTED, "linewidth": 0.8, "linestyle": (0, (4, 3))}
_MOST_FIGURES, _FEWEST_FIGURES = 150, 50
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # names stay text
    "text.parse_math": False,  # and a $ in one is no formula
    "axes.formatter.useoffset": False,
    "font.size": 8.5,
    "font.family": "sans-serif",
    "font.sans-serif": ["Arial", "Helvetica", "DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "text.color": INK,
    "legend.frameon": False,
}


def label(text: object, most: int = 34) -> str:
    words = one_line(str(text))
    return words if len(words) <= most else words[: most - 1] + "…"


def evenly(count: int, most: int = 1500) -> Ints:
    """The places of at most so many of `count` points. More cannot be told apart on a page."""
    return np.unique(np.linspace(0, count - 1, min(most, count)).astype(np.int64))


def single(figure: Figure, height: float = 3.0) -> Axes:
    figure.set_size_inches(WIDTH, height)
    figure.set_layout_engine("constrained")
    return figure.add_subplot()


def placed(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes at a place in inches. Measuring the text to place them would double the time."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def write(figure: Figure, x: float, y: float, text: str, **style: Any) -> None:
    """Put text at a place in inches."""
    figure.text(x, y, text, transform=figure.dpi_scale_trans, va="center_baseline", **style)


def legend_above(axes: Axes, handles: Sequence[Any], names: Sequence[str]) -> None:
    axes.legend(handles, names, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)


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


def _svg(salt: str, draw: Callable[..., None], *arguments: Any) -> str:
    with warnings.catch_warnings(action="ignore"), mpl.rc_context():
        mpl.rcdefaults()  # a user's own style, such as one that calls TeX, is not for these
        mpl.rcParams.update(_STYLE | {"svg.hashsalt": salt})
        figure = Figure()
        draw(figure, *arguments)
        buffer = io.StringIO()
        figure.savefig(
            buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    text = buffer.getvalue()
    text = re.sub(r' xmlns(:xlink)?="[^"]*"', "", text[text.index("<svg") :], count=2)
    return re.sub(r'<g id="[\w.]+_\d+"', "<g", text)  # each figure would repeat these ids


class Gallery:
    """The figures of one report. There is a limit, so that 500 runs still make a page quickly."""

    def __init__(self, runs: int) -> None:
        self._most = max(_MOST_FIGURES - runs // 4, _FEWEST_FIGURES)  # the tables take time too
        self.pictures: dict[str, Picture] = {}

    @property
    def is_full(self) -> bool:
        return len(self.pictures) >= self._most

    def wants(self, name: str) -> bool:
        """Whether there is room for a figure, and no earlier part of the page has drawn it."""
        return not self.is_full and name not in self.pictures

    def draw(self, name: str, caption: str, draw: Callable[..., None], *data: Any) -> list[Picture]:
        """The figure, if it is wanted. Only a run's figures have a `_`, after the RunID."""
        if not self.wants(name):
            return []
        try:
            self.pictures[name] = Picture(caption, name, _svg(name, draw, *data))
        except Exception as error:  # one figure's fault must not cost the page
            failure = f"{caption} This figure could not be drawn ({type(error).__name__})."
            self.pictures[name] = Picture(failure, name, None)
        return [self.pictures[name]]

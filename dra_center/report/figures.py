"""The figures of a model's details. Each takes the figure to draw on, and the table to draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from dra_center.report import drawing
from dra_center.report.drawing import COLOURS, MARKERS, MUTED, NO_EFFECT, WIDTH, evenly, label
from dra_center.report.forest import mark_ratios

_DEEPEST_FALL = 8  # of the log-likelihood: four standard errors


def bubbles(figure: Figure, bins: pd.DataFrame, column: str, title: str) -> None:
    """Mean residuals by bin. As in the paper, a bubble's radius goes with its bin's count."""
    axes = drawing.single(figure)
    axes.axhline(0, color=MUTED, linewidth=0.6)
    widest = 16 if len(bins) <= 60 else 10
    handles = {}
    for at, (site, whole) in enumerate(bins.groupby("dp_cd", sort=False)):
        own, colour = whole.iloc[evenly(len(whole))], COLOURS[at % len(COLOURS)]
        area = np.maximum(widest * own["N"] / bins["N"].max(), 3) ** 2
        # Twenty sites differ in shape or fill, and not in colour alone.
        is_filled, shape = at // len(MARKERS) % 2, MARKERS[at % len(MARKERS)]
        look: dict[str, Any] = {"edgecolors": colour, "facecolors": colour if is_filled else "none"}
        look |= {"marker": shape, "linewidths": 1.1, "alpha": 0.85}
        handles[str(site)] = axes.scatter(own["MeanXBeta"], own[column], s=area, **look)
    axes.margins(0.07)
    axes.set(xlabel="Mean linear predictor", ylabel=title)
    for handle in drawing.legend_beside(
        axes, "Site", [*handles.values()], [*handles]
    ).legend_handles:
        handle.set_sizes([45])


def baselines(
    figure: Figure, groups: Sequence[tuple[str, pd.DataFrame]], titles: tuple[str, str]
) -> None:
    """Baseline survival by stratum. Each group's columns are its times and its survival."""
    axes, handles, (time, legend) = drawing.single(figure), [], titles
    for (_, whole), colour, marker in zip(groups, COLOURS, MARKERS, strict=False):
        times, survival = whole.to_numpy()[evenly(len(whole))].T
        shape: dict[str, Any] = {"marker": marker if legend else "", "markevery": [-1]}
        handles += axes.step([0, *times], [1, *survival], where="post", color=colour, **shape)
    axes.set(xlabel=label(time), ylabel="Survival")
    if legend:
        drawing.legend_beside(axes, legend, handles, [label(name, 24) for name, _ in groups])


def convergence(figure: Figure, history: pd.DataFrame) -> None:
    axes = drawing.single(figure, 2.0)
    gap = history["LogLike"].iloc[-1] - history["LogLike"]
    axes.plot(history["Iteration"], gap, "o-", color=COLOURS[0], markersize=4, clip_on=False)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes.set(xlabel="Iteration", ylabel="Log-likelihood to gain")


def profile(figure: Figure, table: pd.DataFrame, cut: float) -> None:
    """The profile likelihood. The limits lie where it has fallen by `cut`."""
    from scipy.interpolate import CubicSpline

    axes, table = drawing.single(figure, 2.3), table.dropna().sort_values("Estimate")
    beta = np.linspace(table["Estimate"].min(), table["Estimate"].max(), 2000)
    loglik = CubicSpline(table["Estimate"], table["LogLike"])(beta)
    near = loglik > loglik.max() - max(_DEEPEST_FALL, 2 * cut)
    ratio = np.exp(beta[near])
    axes.plot(ratio, loglik[near] - loglik.max(), color=COLOURS[0])
    axes.axhline(-cut, color=MUTED, linewidth=0.6)
    axes.axvline(1, **NO_EFFECT)
    mark_ratios(axes, min(ratio[0], 0.95), max(ratio[-1], 1.05))
    axes.set(xlabel="Hazard ratio (log scale)", ylabel="Log-likelihood less its greatest")


def roc_and_calibration(figure: Figure, roc: pd.DataFrame, partition: pd.DataFrame) -> None:
    figure.set_size_inches(WIDTH, 3.3)
    figure.set_layout_engine("constrained")
    left, right = figure.subplots(1, 2)
    roc = roc.iloc[evenly(len(roc))]
    left.plot([0, *roc["_1MSPEC_"]], [0, *roc["_SENSIT_"]], color=COLOURS[0])
    left.plot([0, 1], [0, 1], **NO_EFFECT)
    left.set(title="ROC curve", xlabel="1 - specificity", ylabel="Sensitivity")
    expected, observed = (
        partition[name] / partition["Total"] for name in ("EventsExpected", "EventsObserved")
    )
    right.plot([0, 1], [0, 1], color=MUTED, linewidth=0.6)
    right.plot(expected, observed, "o", color=COLOURS[0], clip_on=False)
    right.set(title="Calibration", xlabel="Predicted share of events", ylabel="Observed share")
    for axes, top in ((left, 1), (right, min(1, 1.1 * max(expected.max(), observed.max())))):
        axes.set(xlim=(0, top), ylim=(0, top), aspect="equal")

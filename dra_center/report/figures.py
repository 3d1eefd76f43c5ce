"""The report's figures. Each takes the figure to draw on, and the table to draw."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dra_center.report.drawing import (
    COLOURS,
    DASHES,
    INK,
    MUTED,
    RULE,
    label,
    legend_beside,
    single,
    symbols,
)

MOST_CURVES = len(DASHES)
_MOST_POINTS = 1500
_RATIO_RANGE = (1e-3, 1e3)


def term_labels(table: pd.DataFrame, column: str) -> list[str]:
    return [
        f"{name} {level}".strip()
        for name, level in zip(table[column], table["ClassVal0"], strict=True)
    ]


def _rows(axes: Axes, names: Sequence[str]) -> np.ndarray:
    at = np.arange(len(names))
    axes.set_yticks(at, [label(name) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.grid(axis="y", color=RULE, linewidth=0.4, linestyle=":")
    return at


def _thinned(table: pd.DataFrame) -> pd.DataFrame:
    """More points than this cannot be told apart on the page."""
    return table.iloc[np.unique(np.linspace(0, len(table) - 1, _MOST_POINTS).astype(int))]


def _ratio_marks(span: float) -> ticker.Locator:
    """Round numbers, with 1 always among them."""
    if span < 3:
        return ticker.MaxNLocator(8, steps=(1, 2, 5, 10))
    subs = (1, 1.5, 2, 3, 5, 7) if span < 15 else (1, 2, 5) if span < 300 else (1,)
    return ticker.LogLocator(subs=subs)


def forest(
    figure: Figure, table: pd.DataFrame, columns: tuple[str, str, str], title: str, ratio: bool
) -> None:
    axes = single(figure, 0.75 + 0.22 * len(table))
    at = _rows(axes, term_labels(table, table.columns[0]))
    middle, low, high = (table[name].astype(float).where(table["Note"] == "") for name in columns)
    if ratio:
        middle, low, high = (values.clip(*_RATIO_RANGE) for values in (middle, low, high))
        axes.set_xscale("log")
        span = np.nanmax([*high, 1.05]) / np.nanmin([*low, 0.95])
        axes.xaxis.set_major_locator(_ratio_marks(span))
        axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.axvline(int(ratio), color=MUTED, linewidth=0.8, linestyle="--")
    axes.hlines(at, low, high, color=COLOURS[0], linewidth=1.4)
    axes.plot(middle, at, "s", color=COLOURS[0], markersize=4.5)
    for row, note in zip(at, table["Note"], strict=True):
        if note:
            axes.text(
                0.01, row, note, transform=axes.get_yaxis_transform(), va="center", color=MUTED
            )
    axes.set_xlabel(title)


def bubbles(figure: Figure, bins: pd.DataFrame, column: str, title: str) -> None:
    """As in the paper, a bubble's radius is proportional to its bin's count."""
    axes = single(figure)
    axes.axhline(0, color=MUTED, linewidth=0.8, linestyle="--")
    widest = 16 if len(bins) <= 60 else 10
    handles, names = [], []
    for (site, own), symbol in zip(bins.groupby("dp_cd", sort=False), symbols(), strict=False):
        own = _thinned(own)
        area = np.maximum(widest * own["N"] / bins["N"].max(), 3) ** 2
        handles.append(
            axes.scatter(
                own["MeanXBeta"], own[column], s=area, linewidths=1.1, alpha=0.85, **symbol
            )
        )
        names.append(str(site))
    axes.margins(0.07)
    axes.set(xlabel="Mean linear predictor", ylabel=title)
    for handle in legend_beside(axes, "Site", handles, names).legend_handles:
        handle.set_sizes([45])


def curves(
    figure: Figure, groups: Sequence[tuple[str, pd.DataFrame]], time: str, title: str, legend: str
) -> None:
    axes, handles = single(figure), []
    for (_, whole), colour, dash in zip(groups, COLOURS, DASHES, strict=False):
        own = _thinned(whole)
        times = [0, *own[time]]
        handles += axes.step(
            times, [1, *own["Survival"]], where="post", color=colour, linestyle=dash
        )
        if "LowerCL" in own and len(groups) <= 3:
            low, high = ([1, *own[name]] for name in ("LowerCL", "UpperCL"))
            axes.fill_between(times, low, high, step="post", color=colour, alpha=0.13, linewidth=0)
    axes.set(xlabel=label(time), ylabel=title)
    if legend:
        legend_beside(axes, legend, handles, [label(name, 24) for name, _ in groups])


def convergence(figure: Figure, history: pd.DataFrame) -> None:
    axes = single(figure, 2.0)
    gap = history["LogLike"].iloc[-1] - history["LogLike"]
    axes.plot(history["Iteration"], gap, "o-", color=COLOURS[0], markersize=4, clip_on=False)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    axes.set(xlabel="Iteration", ylabel="Log-likelihood to gain")


def site_estimates(
    figure: Figure, sites: pd.DataFrame, pooled: pd.DataFrame, quantile: float
) -> None:
    codes = list(dict.fromkeys(sites["dp_cd"]))
    columns = min(len(pooled), 3)
    rows = -(-len(pooled) // columns)
    figure.set_size_inches(7.2, rows * (0.9 + 0.18 * (len(codes) + 1)))
    terms = np.array(term_labels(sites, "Parameter"))
    for at, name in enumerate(term_labels(pooled, pooled.columns[0])):
        axes = figure.add_subplot(rows, columns, at + 1)
        y = _rows(axes, [*(f"Site {code}" for code in codes), "Pooled"])
        own = sites[terms == name].set_index("dp_cd").reindex(codes)
        estimate, error = pooled.iloc[at][["Estimate", "StdErr"]]
        axes.axvline(estimate, color=MUTED, linewidth=0.8, linestyle="--")
        axes.errorbar(
            own["Estimate"],
            y[:-1],
            xerr=quantile * own["StdErr"],
            fmt="o",
            color=COLOURS[0],
            markersize=3.5,
            linewidth=1,
        )
        axes.errorbar(estimate, y[-1], xerr=quantile * error, fmt="D", color=INK, markersize=4.5)
        axes.locator_params(axis="x", nbins=4)
        axes.set(title=label(name, 26), xlabel="Estimate")


def balance(figure: Figure, table: pd.DataFrame) -> None:
    axes = single(figure, 0.9 + 0.22 * len(table))
    at = _rows(axes, term_labels(table, "Parameter"))
    axes.axvspan(-0.1, 0.1, color=RULE, alpha=0.4, linewidth=0)
    axes.axvline(0, color=MUTED, linewidth=0.8)
    handles = axes.plot(table["SMDBefore"], at, "o", color=COLOURS[1], markerfacecolor="none")
    handles += axes.plot(table["SMDAfter"], at, "s", color=COLOURS[0], markersize=5)
    axes.set_xlabel("Standardised mean difference, treated less untreated")
    legend_beside(axes, "Weighting", list(handles), ["Before", "After"])


def roc_and_calibration(figure: Figure, roc: pd.DataFrame, partition: pd.DataFrame) -> None:
    figure.set_size_inches(7.2, 3.5)
    left, right = figure.subplots(1, 2)
    roc = _thinned(roc)
    left.plot([0, *roc["_1MSPEC_"]], [0, *roc["_SENSIT_"]], color=COLOURS[0])
    left.set(title="ROC curve", xlabel="1 - specificity", ylabel="Sensitivity")
    expected, observed = (
        partition[name] / partition["Total"] for name in ("EventsExpected", "EventsObserved")
    )
    right.plot(expected, observed, "o", color=COLOURS[0], clip_on=False)
    right.set(title="Calibration", xlabel="Predicted share of events", ylabel="Observed share")
    for axes, top in ((left, 1), (right, min(1, 1.1 * max(expected.max(), observed.max())))):
        axes.plot([0, top], [0, top], color=MUTED, linewidth=0.8, linestyle="--")
        axes.set(xlim=(0, top), ylim=(0, top), aspect="equal")

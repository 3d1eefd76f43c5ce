"""Negative controls: the bias that they show, and the estimate once it is allowed for."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np
from matplotlib.figure import Figure

from dra_center.exports.runs import Interval, Row, Run
from dra_center.report import drawing, forest, wording
from dra_center.report.drawing import COLOURS, INK, NO_EFFECT, Gallery
from dra_center.report.elements import Cell, Element, Heading, Remark, Tabulation
from dra_center.report.suppression import Suppression

_MOST_PLOTS = 2
_NOTE = (
    "A negative control is an outcome that the treatment cannot cause, so its estimate shows bias. "
    "The mean and SD are of that bias in the log hazard ratio, and EASE is its expected size. "
    "Calibration takes it that the outcome's bias is like the controls'."
)


def _effect(run: Run, row: Row) -> Interval:
    return Interval.of(row, run.measure.columns).times(_sign(run), is_ratio=True)


def _sign(run: Run) -> float:
    """A blind run has no term to give it."""
    is_turned = run.is_exposure(run.spec.covariates[0]) and run.treated_level == "0"
    return -1.0 if is_turned else 1.0


def calibrated(run: Run) -> Iterator[tuple[Interval, float]]:
    """The estimate and its p, if there is one."""
    rows = (row for row in run.rows("calibration") if row["Estimate"] is not None)
    return ((_effect(run, row), row["ProbChiSq"]) for row in rows)


def summary(runs: Sequence[Run], gallery: Gallery) -> Iterator[Element]:
    runs = [run for run in runs if run.has("calibration")]
    columns = [
        *(Heading("Analysis", False), Heading("Outcome", False), Heading("Controls")),
        *(Heading(head, over="Bias") for head in ("Mean", "SD", "EASE")),
        *(Heading(head, over="Hazard ratio") for head in ("Plain", "Calibrated")),
    ]
    rows: list[list[str | Cell]] = []
    for run in runs:
        (null,) = run.rows("calibration")
        bias = (_sign(run) * null["NullMean"], null["NullSD"], null["EASE"])
        effects = (each for effect, _ in calibrated(run) for each in (run.effect, effect))
        rows.append(
            [
                *(Cell(run.label, run_id=run.id), run.outcome, f"{null['Controls']:,}"),
                *(wording.fixed(value, 3) for value in bias),
                *(wording.effect_text(effect, True) for effect in effects),
            ]
        )
    yield Tabulation.of("The bias that the controls show", columns, rows, _NOTE, "Controls")
    for run in runs[:_MOST_PLOTS]:
        yield from _plot(run, gallery)
    if len(runs) > _MOST_PLOTS:
        yield Remark("The details of each further analysis have its own plot.")


def details(run: Run, hiding: Suppression, gallery: Gallery) -> Iterator[Element]:
    """Under suppression no control's events are shown, as the audit of counts does not see them."""
    yield from _plot(run, gallery)
    columns = [
        *(Heading("Control", False), Heading("Events")),
        *(Heading(f"{run.measure.name} {wording.limits(run.confidence)}"), Heading("Note", False)),
    ]
    rows = (
        [
            run.names.code(row["Control"]),
            "" if hiding.is_on or row["Events"] is None else f"{row['Events']:,}",
            "" if row["Estimate"] is None else wording.effect_text(_effect(run, row), True),
            row["Note"] or "",
        ]
        for row in run.rows("controls")
    )
    yield Tabulation.of(f"Each negative control: {run.label}", columns, rows, sheet="Controls")


def _plot(run: Run, gallery: Gallery) -> Iterator[Element]:
    caption = (
        f"Negative controls: {run.label}. An estimate below the solid lines has a plain p under "
        f"{run.spec.alpha:g}; one in the shaded regions is beyond the bias too, if that is "
        "as the controls estimate it."
    )
    if run.has("calibration"):
        yield from gallery.draw(f"{run.id}_controls", caption, _draw, run)


def _draw(figure: Figure, run: Run) -> None:
    (null,), sign, axes = run.rows("calibration"), _sign(run), drawing.single(figure, 3.3)
    controls, own = (
        np.array([(sign * row["Estimate"], row["StdErr"]) for row in rows if row["StdErr"]])
        for rows in (run.rows("controls"), run.rows("p_est") if any(calibrated(run)) else [])
    )
    points, z = np.vstack([controls, *own]), NormalDist().inv_cdf(1 - run.spec.alpha / 2)
    error = np.linspace(0, 1.15 * points[:, 1].max(), 100)
    mean, margin = sign * null["NullMean"], z * np.hypot(null["NullSD"], error)
    reach = 1.1 * max(np.abs(points[:, 0]).max(), abs(mean) + margin[50])
    for side in (-1, 1):
        inner, outer = np.exp(np.clip(mean + side * margin, -reach, reach)), np.exp(side * reach)
        shade = axes.fill_betweenx(error, inner, outer, color=COLOURS[1], alpha=0.18, linewidth=0)
        (line,) = axes.plot(np.exp(side * z * error), error, color=INK, linewidth=0.8)
    axes.axvline(1, **NO_EFFECT)
    dots = axes.scatter(np.exp(controls[:, 0]), controls[:, 1], 16, COLOURS[0], alpha=0.6, lw=0)
    keys = {"Negative control": dots, "Plain limit": line, "Beyond the calibrated limit": shade}
    for estimate, own_error in own:
        keys["The outcome"] = axes.scatter(np.exp(estimate), own_error, 46, INK, marker="D")
    forest.mark_ratios(axes, np.exp(-reach), np.exp(reach))
    axes.set(ylim=(0, error[-1]), xlabel="Hazard ratio", ylabel="Standard error")
    drawing.legend_above(axes, list(keys.values()), list(keys))

"""The propensity scores of the two groups, from the sites' histograms."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from dra_center.exports.runs import GROUPS, Row, Run
from dra_center.report import drawing
from dra_center.report.drawing import COLOURS, WIDTH, Gallery
from dra_center.report.elements import Element
from dra_center.report.suppression import Suppression
from dra_core.maths.arrays import Floats
from dra_core.parts.overlap import SCORE_BINS
from dra_core.text import listing


def _histograms(bins: Iterable[Row], stage: str, column: str) -> dict[str, dict[str, Floats]]:
    """`ps_dist` by site and group. Sites merge bins, so each is spread over the finest grid."""
    sites: dict[str, dict[str, Floats]] = {}
    for row in bins:
        if row["Stage"] == stage and row["N"]:
            own = sites.setdefault(str(row["dp_cd"]), {g: np.zeros(SCORE_BINS) for g in GROUPS})
            low = min(round(row["Low"] * SCORE_BINS), SCORE_BINS - 1)
            high = max(round(row["High"] * SCORE_BINS), low + 1)
            own[row["Group"]][low:high] += row[column] / (high - low)
    return sites


def _coarsened(weight: Floats, people: Floats, least: int) -> Floats:
    """Neighbouring cells are merged until each bin holds enough people."""
    occupied = np.flatnonzero(people)
    edges, merged = [occupied[0]], np.zeros(SCORE_BINS)
    for end in range(occupied[0] + 1, occupied[-1] + 1):
        if min(people[edges[-1] : end].sum(), people[end:].sum()) >= least:
            edges.append(end)
    for low, high in zip(edges, [*edges[1:], occupied[-1] + 1], strict=True):
        merged[low:high] = weight[low:high].mean()
    return merged


def _densities(run: Run, stage: str, hiding: Suppression) -> list[Floats]:
    """Of each group, or of neither."""
    bins = run.rows("ps_dist")
    columns, densities = [_histograms(bins, stage, c).values() for c in ("N", "Weight")], []
    for group in GROUPS:
        people, weight = (sum((own[group] for own in c), np.zeros(SCORE_BINS)) for c in columns)
        if not weight.any() or hiding.is_small(people.sum()):
            return []
        heights = _coarsened(weight, people, hiding.least) if hiding.is_on else weight
        # Exact heights would be whole numbers of people over the group's size.
        densities.append(np.round(SCORE_BINS * heights / weight.sum(), 1 if hiding.is_on else 6))
    return densities


def overlap_plot(run: Run, hiding: Suppression, gallery: Gallery) -> Iterator[Element]:
    if not gallery.wants(f"{run.id}_overlap"):
        return
    stages = {s.capitalize(): _densities(run, s, hiding) for s in ("before", "after")}
    if stages := {stage: densities for stage, densities in stages.items() if densities}:
        names = [drawing.label(run.group_name(group), 20) for group in GROUPS]
        caption = (
            f"Propensity scores: {run.label}. The sites' histograms are added; each group's area "
            "is 1. A site widens a bin that would hold too few people."
        )
        drawn = _histograms(run.rows("ps_dist"), "before", "N")
        if absent := [site for site in run.spec.sites if site not in drawn]:
            caption += f" It lacks site {listing(absent)}."
        yield from gallery.draw(f"{run.id}_overlap", caption, _draw, stages, names)


def _draw(figure: Figure, stages: Mapping[str, Sequence[Floats]], names: Sequence[str]) -> None:
    figure.set_size_inches(WIDTH, 2.35)
    edges, width = np.linspace(0, 1, SCORE_BINS + 1), (WIDTH - 0.15) / len(stages)
    top = 1.08 * max(density.max() for own in stages.values() for density in own)
    for at, (stage, densities) in enumerate(stages.items()):
        axes = drawing.placed(figure, 0.55 + at * width, 0.46, width - 0.55, 1.6)
        upper, lower = densities
        handles = [
            axes.stairs(upper, edges, fill=True, color=COLOURS[0], alpha=0.45, linewidth=0),
            axes.stairs(lower, edges, color=COLOURS[1], linewidth=1.4),
        ]
        axes.set(xlim=(0, 1), ylim=(0, top), xlabel="Propensity score", title=stage)
        axes.locator_params(axis="y", nbins=4)
        axes.set_ylabel("" if at else "Density")
    drawing.legend_above(axes, handles, names)

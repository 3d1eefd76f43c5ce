"""The propensity scores of the two groups, from the sites' histograms."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from dra_center.report import drawing
from dra_center.report.drawing import COLOURS, WIDTH, Gallery
from dra_center.report.parts import Part
from dra_center.report.runs import GROUPS, Run
from dra_center.report.suppression import Suppression
from dra_core.arrays import Floats

_CELLS = 50  # every site's edges are multiples of 0.02

_Histograms = dict[str, Floats]  # by group


def _by_site(run: Run, stage: str, column: str = "N") -> list[_Histograms]:
    """Each site merges bins in its own way, so each bin is spread evenly over the finest grid."""
    sites: dict[object, _Histograms] = {}
    for row in run.rows("ps_dist"):
        if row["Stage"] == stage and row["N"]:
            own = sites.setdefault(row["dp_cd"], {group: np.zeros(_CELLS) for group in GROUPS})
            low = min(round(row["Low"] * _CELLS), _CELLS - 1)
            high = max(round(row["High"] * _CELLS), low + 1)
            own[row["Group"]][low:high] += row[column] / (high - low)
    return [own for site, own in sites.items() if site is not None] or list(sites.values())


def shared_area(run: Run) -> float | None:
    """Within each site, since each has its own share of treated people; averaged by their sizes."""
    areas, sizes = [], []
    for own in _by_site(run, "before"):
        treated, untreated = own.values()
        if treated.any() and untreated.any():
            areas.append(np.minimum(treated / treated.sum(), untreated / untreated.sum()).sum())
            sizes.append(treated.sum() + untreated.sum())
    return float(np.average(areas, weights=sizes)) if areas else None


def _coarsened(weight: Floats, people: Floats, least: int) -> Floats:
    """Neighbouring cells are merged until each bin holds enough people."""
    occupied = np.flatnonzero(people)
    edges, merged = [occupied[0]], np.zeros(_CELLS)
    for end in range(occupied[0] + 1, occupied[-1] + 1):
        if min(people[edges[-1] : end].sum(), people[end:].sum()) >= least:
            edges.append(end)
    for low, high in zip(edges, [*edges[1:], occupied[-1] + 1], strict=True):
        merged[low:high] = weight[low:high].mean()
    return merged


def _densities(run: Run, stage: str, hiding: Suppression) -> list[Floats]:
    """Of each group, or of neither."""
    columns, densities = [_by_site(run, stage, column) for column in ("N", "Weight")], []
    for group in GROUPS:
        people, weight = (sum((own[group] for own in c), np.zeros(_CELLS)) for c in columns)
        if not weight.any() or hiding.is_small(people.sum()):
            return []
        heights = _coarsened(weight, people, hiding.least) if hiding.is_on else weight
        # Exact heights would be whole numbers of people over the group's size.
        densities.append(np.round(_CELLS * heights / weight.sum(), 1 if hiding.is_on else 6))
    return densities


def overlap_plot(run: Run, hiding: Suppression, gallery: Gallery) -> Iterator[Part]:
    if gallery.is_full:
        return
    stages = {s.capitalize(): _densities(run, s, hiding) for s in ("before", "after")}
    if stages := {stage: densities for stage, densities in stages.items() if densities}:
        names = [drawing.label(run.group_name(group), 20) for group in GROUPS]
        caption = (
            f"Propensity scores: {run.label}. The sites' histograms are added; each group's area "
            "is 1. A site widens a bin that would hold too few people."
        )
        yield gallery.draw(f"{run.id}_overlap", caption, _draw, stages, names)


def _draw(figure: Figure, stages: Mapping[str, Sequence[Floats]], names: Sequence[str]) -> None:
    figure.set_size_inches(WIDTH, 2.35)
    edges, width = np.linspace(0, 1, _CELLS + 1), (WIDTH - 0.15) / len(stages)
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
    axes.legend(handles, names, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)

"""A verdict as tables, for the terminal or the manual."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from known_truth.judging import Figure, Verdict, grouped

Table = list[list[str]]  # its first row is the header
FEWEST_SHOWN = 20  # a share of fewer replicates is too noisy to be called the worst
BY_KIND = ["Kind", "Figures", "Coverage", "Worst", "Worst bias", "Alarms", "Worst"]
BY_FIGURE = ["Case", "Kind", "Figure", "Given", "Coverage", "Bias", "Alarms"]


def _shown(number: float, form: str) -> str:
    return "" if math.isnan(number) else format(number, form)


def _known(numbers: Iterable[float]) -> list[float]:
    return [number for number in numbers if not math.isnan(number)] or [math.nan]


def _kind_row(kind: str, figures: Sequence[Figure], failed: int) -> list[str]:
    steady = [each for each in figures if len(each.given) >= FEWEST_SHOWN]
    covered = _known(hit for each in figures for hit in each.covered.values())
    alarms = _known(p < 0.05 for each in figures for p in each.p_values)
    given = sum(len(each.given) for each in figures) / sum(each.replicates for each in figures)
    return [
        kind,
        str(len(figures)),
        _shown(np.mean(covered), ".1%"),
        _shown(min(_known(each.coverage for each in steady)), ".0%"),
        _shown(max(_known(abs(each.bias) for each in steady)), ".2f"),
        _shown(np.mean(alarms), ".1%"),
        _shown(max(_known(each.alarms for each in steady)), ".0%"),
        f"{1 - given:.0%}",
        str(failed),
    ]


def _figure_row(figure: Figure) -> list[str]:
    return [
        *figure.key,
        f"{len(figure.given)} of {figure.replicates}" if figure.replicates else "",
        _shown(figure.coverage, ".0%"),
        _shown(figure.bias, "+.2f"),
        _shown(figure.alarms, ".0%"),
    ]


def tables(verdict: Verdict, with_figures: bool) -> dict[str, Table]:
    """The tables that have any row, by title."""
    failed = [figure.kind for figure, _ in verdict.failures]
    kinds = sorted(grouped(verdict.figures, "kind").items())
    withheld = grouped([each for each in verdict.figures if each.declined > 0.5], "case")
    found = {
        "Every figure": [BY_FIGURE, *map(_figure_row, verdict.figures if with_figures else [])],
        "By kind": [
            [*BY_KIND, "Declined", "Failed"],
            *(_kind_row(kind, own, failed.count(kind)) for kind, own in kinds),
        ],
        "Declined in most replicates": [
            ["Case", "Kinds"],
            *([case, "; ".join(grouped(own, "kind"))] for case, own in withheld.items()),
        ],
        "Known biases": [
            [*BY_FIGURE, "Cause"],
            *([*_figure_row(figure), cause] for figure, cause in verdict.known),
        ],
        "Failures": [
            [*BY_FIGURE, "Fault"],
            *([*_figure_row(figure), fault] for figure, fault in verdict.failures),
        ],
    }
    return {title: table for title, table in found.items() if len(table) > 1}


def as_text(found: dict[str, Table]) -> str:
    lines = []
    for title, table in found.items():
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines += ["", title]
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
    return "\n".join(lines)


def as_markdown(found: dict[str, Table]) -> str:
    lines = []
    for title, (header, *rows) in found.items():
        lines += [f"### {title}", ""]
        for row in (header, ["---"] * len(header), *rows):
            lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |")
        lines.append("")
    return "\n".join(lines)

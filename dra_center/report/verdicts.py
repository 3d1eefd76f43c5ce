"""Each run's `diagnostics`, as a table of ticks and crosses."""

import math
from collections.abc import Iterator, Sequence

from dra_center.exports.runs import Row, Run
from dra_center.report import counts, table1, wording
from dra_center.report.elements import Cell, Element, Heading, Tabulation
from dra_center.report.suppression import Suppression
from dra_center.tables.diagnostics import FAIL, NOT_JUDGED, PASS, THRESHOLDS, checks_of, meets
from dra_core.text import one_line

_NOT_CHECKED = Cell("\N{EN DASH}", "absent")
_MARKS = {PASS: ("✓", "pass"), FAIL: ("✗", "fail")}
# By check: its name, and how its threshold reads.
_HEADS = {
    "balance": ("Balance", "SMD ≤ {:g}"),
    "overlap": ("Overlap", "≥ {:.0%}"),
    "equipoise": ("Equipoise", "≥ {:.0%}"),
    "effective_size": ("Effective size", "≥ {:.0%}"),
    "proportional_hazards": ("Proportional hazards", "p ≥ {:g}"),
    "heterogeneity": ("Heterogeneity", "p ≥ {:g}"),
    "power": ("Detectable ratio", "< {:g}"),
    "systematic_error": ("Bias (EASE)", "< {:g}"),
    "pre_exposure": ("Before exposure", "≤ {:g}"),
    "observation_end": ("Observation's end", "≤ {:g}"),
    "time_trend": ("Time trend", "≤ {:g}"),
    "common_outcome": ("Common outcome", "≤ {:.0%}"),
}
_KEY = (
    "✓ meets the threshold, ✗ does not, ? lacks some or all of its evidence, as noted below, and "
    "\N{EN DASH} was not asked for. {} The thresholds are conventions, not proofs."
)
_OF_A_SERIES = (
    "The first three are the least factor, by their 95% limits, by which a rate is raised or "
    "lowered: in the 30 days before an episode, in the last 30 days of observation, and from month "
    "to month beyond the model."
)
_MEANINGS = {
    "balance": "Balance is the largest standardised mean difference after the design.",
    "overlap": (
        "Overlap is the area that the groups' histograms of the score share within sites, before "
        "the design."
    ),
    "equipoise": "Equipoise is the share of people whose preference score is from 0.3 to 0.7.",
    "effective_size": (
        "Effective size is (Σw)²/Σw² as a share of the people, in the group where that is less."
    ),
    "heterogeneity": "Heterogeneity is Cochran's test across sites.",
    "power": "The detectable ratio is the least that the events would show with a power of 80%.",
    "systematic_error": "EASE is the bias in the log ratio that the negative controls foretell.",
    "pre_exposure": _OF_A_SERIES,
    "common_outcome": "Common outcome is the share of the sites' people who have it.",
}


def _checks(run: Run) -> dict[str, Row]:
    return {row["Check"]: row for row in run.rows("diagnostics")}


def number(check: str, value: float) -> str:
    """With the digits that it takes to stand on its own side of the threshold."""
    if math.isinf(value):
        return "\N{INFINITY}"
    is_p, is_share = _HEADS[check][1].startswith("p"), "%" in _HEADS[check][1]
    if is_p and value < 0.001:
        return wording.p_value(value)
    digits = 3 if is_p and value < 0.1 else 2
    while meets(check, round(value, digits)) != meets(check, value):
        digits += 1
    return wording.percent(value, digits - 2) if is_share else wording.fixed(value, digits)


def _value(run: Run, check: str, value: float, hiding: Suppression) -> str:
    if check == "balance" and hiding.is_on:
        worst = (t for t in table1.imbalances(run, hiding) if abs(t.after or 0) == value)
        if any(term.is_hidden for term in worst):
            return wording.HIDDEN
        # No more digits than Table 1 has.
        is_astride = meets(check, round(value, 2)) != meets(check, value)
        return ">" * is_astride + wording.difference(value)
    if check == "power" and not hiding.shows(
        counts.headcounts(run, "before" if run.spec.blind else run.last_stage)[counts.ALL].events
    ):
        return wording.HIDDEN
    text = number(check, value)
    if check == "heterogeneity":
        rows = (row for row in run.rows("site_het") if run.is_exposure(row["Parameter"]))
        text += next((f", I² {row['ISquare'] or 0:.0%}" for row in rows), "")
    return text


def _cell(run: Run, row: Row | None, hiding: Suppression) -> Cell:
    if not row or row["Value"] is None:
        return Cell(f"? {NOT_JUDGED}", "unsure") if row and row["Note"] else _NOT_CHECKED
    mark, style = _MARKS.get(row["Verdict"], ("?", "unsure"))
    return Cell(f"{mark} {_value(run, row['Check'], row['Value'], hiding)}", style)


def _is_worth_a_column(check: str, runs: Sequence[Run]) -> bool:
    """Six events in equal groups pass `power`, so its tick would reassure for no reason.

    While a request is blind, its value is what tells the analyst whether to go on.
    """
    rows = [row for run in runs if (row := _checks(run).get(check))]
    if check == "power" and not any(run.spec.blind for run in runs):
        return any(row["Verdict"] == FAIL for row in rows)
    return any(row["Value"] is not None or row["Note"] for row in rows)


def in_full(run: Run, hiding: Suppression) -> Tabulation:
    """For a run's details."""
    rows: list[list[str | Cell]] = [
        [_HEADS[check][0], _HEADS[check][1].format(THRESHOLDS[check]), _cell(run, row, hiding)]
        for check, row in _checks(run).items()
        if row["Value"] is not None
    ]
    columns = [Heading(head, False) for head in ("Check", "Passes at", "Found")]
    return Tabulation.of("Every check that was measured", columns, rows)


def _table(runs: Sequence[Run], hiding: Suppression, caption: str) -> Tabulation:
    checks = {run: _checks(run) for run in runs}
    columns = [Heading("Analysis", False), Heading("Design", False)]
    asked = dict.fromkeys(check for run in runs for check in checks_of(run.plan))
    heads = {check: _HEADS[check] for check in asked if _is_worth_a_column(check, runs)}
    note = " ".join(_MEANINGS[check] for check in heads if check in _MEANINGS)
    for check, (name, rule) in heads.items():
        columns.append(Heading("\n".join([*name.split(), rule.format(THRESHOLDS[check])]), False))
    rows: list[list[str | Cell]] = [
        [
            *(Cell(run.label, run_id=run.id), wording.design(run)),
            *(_cell(run, own.get(check), hiding) for check in heads),
        ]
        for run, own in checks.items()
    ]
    return Tabulation.of(
        f"{caption} against the usual thresholds", columns, rows, _KEY.format(note), "Checks"
    )


def verdicts(runs: Sequence[Run], hiding: Suppression) -> Iterator[Element]:
    series = [run for run in runs if run.plan.rows.are_split]
    yield _table([run for run in runs if run not in series], hiding, "Each analysis")
    yield _table(series, hiding, "Each case series")
    doubts: dict[tuple[str, str], list[str]] = {}
    for run in runs:
        for check, row in _checks(run).items():
            if row["Note"] and _is_worth_a_column(check, runs):
                said = (_HEADS[check][0], one_line(wording.glossed(run, hiding.prose(row["Note"]))))
                doubts.setdefault(said, []).append(run.label)
    columns = [Heading(head, False) for head in ("Check", "Analyses", "Note")]
    alike: dict[tuple[str, str], list[str]] = {}
    for (check, note), labels in doubts.items():
        alike.setdefault(("; ".join(labels), note), []).append(check)
    rows: list[list[str | Cell]] = [
        [", ".join(checks), labels, Cell(note, "long")] for (labels, note), checks in alike.items()
    ]
    yield Tabulation.of("What the checks leave in doubt", columns, rows, sheet="Checks")

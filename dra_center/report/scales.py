"""Each run's effect on other scales: rate difference, number needed to treat, and E-value."""

import math
from collections.abc import Iterator, Sequence

from dra_center.exports.runs import GROUPS, Run, random_limits
from dra_center.report import counts, curves, rates, wording
from dra_center.report.elements import Cell, Element, Heading, Tabulation
from dra_center.report.suppression import Suppression
from dra_center.report.wording import HIDDEN, LACKING


def number_needed(difference: float, low: float | None, high: float | None) -> str:
    """From a risk difference, as Altman (1998) writes it. The event is taken to be a harm."""

    def people(risk: float) -> str:
        return f"{math.ceil(round(1 / abs(risk), 6)):,}" if risk else "\N{INFINITY}"

    def named(risk: float) -> str:
        return f"{'NNH' if risk > 0 else 'NNT'} {people(risk)}" if risk else people(risk)

    if low is None or high is None or low == high:
        return named(difference)
    same, other = (high, low) if difference > 0 else (low, high)
    if low < 0 < high:
        return f"{named(difference)} ({named(same)} to \N{INFINITY} to {named(other)})"
    return f"{named(difference)} ({people(same)} to {people(other)})"


def _needed(run: Run, hiding: Suppression) -> list[str]:
    """At the last time that has a difference."""
    rows = [r for r in run.rows("risk") if r["Group"] == "difference" and r["Risk"] is not None]
    if not rows:
        return ["", ""]
    shown = curves.shown_risk_times(run, hiding)
    for row in reversed(rows):
        if row["Time"] in shown:
            limits = (row["LowerCL"], row["UpperCL"])
            return [f"{row['Time']:,.10g}", number_needed(row["Risk"], *limits)]
    return ["", HIDDEN]


def _e_values(run: Run) -> str:
    for row in run.rows("sensitivity"):
        if row["EValue"] is not None and run.compares_groups and not run.is_crude:
            return f"{wording.fixed(row['EValue'], 2)} ({wording.fixed(row['EValueCL'], 2) or '?'})"
    return ""


def _random_effects(run: Run) -> str:
    for row in run.rows("meta"):
        if run.is_exposure(row["Parameter"]) and row["Tau2"] and run.compares_groups:
            effect = run.upright(run.as_measure(row["Estimate"], *random_limits(row)))
            text = wording.effect_text(effect, run.measure.is_ratio, run.measure.short)
            return text + LACKING * bool(row.get("Note"))
    return ""


def _times_at_risk(run: Run, hiding: Suppression) -> Iterator[str]:
    totals = counts.network_rows(run, "rates", run.last_stage)
    for group in GROUPS:
        plain, weighted = rates.time_texts(run, totals[group], hiding) if totals else ("", "")
        yield f"{plain} ({weighted})".strip() if weighted else plain


def other_scales(runs: Sequence[Run], hiding: Suppression) -> Iterator[Element]:
    limits = wording.limits(" or ".join(sorted({run.confidence for run in runs})))
    rows: list[list[str | Cell]] = []
    for run in runs:
        difference = rates.difference_text(run, hiding)
        cells = [
            *_times_at_risk(run, hiding),
            difference + LACKING * bool(difference and counts.lacks_sites(run)),
            *(*_needed(run, hiding), _e_values(run), _random_effects(run)),
        ]
        if any(cells):
            rows.append([Cell(run.label, run_id=run.id), *cells])
    units = " or ".join(dict.fromkeys(rates.unit(run) for run in runs if run.has("rates")))
    adjusted = any(len(run.spec.covariates) > 1 for run in runs)
    notes = {
        3: f"Time at risk is in {units}. {rates.plain_note(runs, 'In brackets it')}"
        + f"The rate difference is per 1,000 {units}, and {rates.weighting(runs)}."
        + " Rates and risks are not adjusted for a model's covariates." * adjusted,
        5: "NNT is the number needed to treat for one event fewer by that time, and NNH for one "
        "more; limits that span no effect pass through \N{INFINITY}.",
        6: "The E-value is the least risk ratio that an unmeasured confounder would need, with "
        "both treatment and outcome, to explain the estimate (or its nearer limit) away."
        + " A crude estimate has none: it does not allow even for the measured ones."
        * any(run.is_crude for run in runs),
        7: "Random effects are given where the sites' estimates vary by more than their errors "
        "(τ² > 0).",
    }
    texts = [[cell for cell in row if isinstance(cell, str)] for row in rows]
    said = [note for at, note in notes.items() if any(row[at - 1] for row in texts)]
    said += [f"{LACKING} It lacks a site."] * any(LACKING in "".join(row) for row in texts)
    said += [counts.reduced_note(run for run in runs if run.has("rates")).strip()]
    columns = [
        Heading("Analysis", False),
        *(Heading(name, over="Time at risk") for name in wording.group_names(runs)),
        Heading(f"Rate difference {limits}"),
        *(Heading(head, over="Number needed") for head in ("By time", f"People {limits}")),
        *(Heading("E-value (limit)"), Heading(f"Random effects {limits}")),
    ]
    note = " ".join(said).strip()
    yield Tabulation.of("The effect on other scales", columns, rows, note, "Other scales")

"""The report's table of follow-up: how long it was in each group, and how it ended."""

import itertools
import math
from collections.abc import Iterator, Sequence

from dra_center.exports.runs import GROUPS, Row, Run
from dra_center.parts.follow_up import UNCOVERED
from dra_center.report import counts, rates, wording
from dra_center.report.elements import Cell, Element, Heading, Tabulation
from dra_center.report.suppression import Suppression
from dra_center.report.wording import HIDDEN, LACKING
from dra_core.values.labels import canonical

_REASONS = {
    "event": "Event",
    "died": "Died",
    "competing": "Competing event",
    "switched": "Switched",
    "stopped": "Stopped",
    "left": "Left",
    "max_time": "Reached the limit",
}


def _weight(run: Run, group: str, rate: Row) -> float | None:
    """That of a group's people. In tables of dra 0.3 and earlier, `rates` has none."""
    if "Weight" in rate:
        return float(rate["Weight"])
    for row in run.rows("weight_sum"):
        if row["Group"].lower() == group and row["MeanWeight"]:
            return float(row["N"] * row["MeanWeight"])
    return None if run.spec.weight or run.spec.ps_runid else rate["N"]


def _whole_curve(run: Run, group: str) -> list[Row]:
    """A group's rows of `km`, if they run to the end of follow-up."""
    name, end = run.spec.km_var or "", run.spec.max_time
    if not (end and run.has("km") and run.is_exposure(name)):
        return []
    level, time = run.table("km").column_names[:2]
    is_treated = group == "treated"
    rows = [
        r for r in run.rows("km") if (canonical(str(r[level])) == run.treated_level) == is_treated
    ]
    return rows if rows and math.isclose(rows[-1][time], end) else []


def _cells(run: Run, group: str, rate: Row, hiding: Suppression) -> list[str]:
    time, weight = rate["PersonTime"], _weight(run, group, rate)
    cells = rates.time_texts(run, rate, hiding)
    if not hiding.shows(*counts.headcounts(run, run.last_stage)[group]):
        return [*cells, HIDDEN]
    if not weight:
        return cells
    mean = time * (run.spec.time_per_year or 1) / weight
    cells.append(wording.fixed(mean, wording.decimals_for(mean)))
    if run.spec.plan.rows.entry and run.plan.rows.cluster:  # a person may have several events
        return cells
    # The audit of counts does not see those of a curve.
    curve = [] if hiding.is_on else _whole_curve(run, group)
    event, competes = rate["Events"] / weight, bool(run.plan.model.competing_values)
    competing = sum(row["Competing"] for row in curve) / weight if curve and competes else None
    is_apart = competing is not None or not competes
    rest = max(1 - event - (competing or 0), 0)
    reached = curve[-1]["AtRisk"] / weight if curve else None
    shares = (event, competing, rest if is_apart else None, None if is_apart else rest, reached)
    return [*cells, *map(wording.percent, shares)]


def follow_up(runs: Sequence[Run], hiding: Suppression) -> Iterator[Element]:
    """Of the first run on each outcome; the details have each run's."""
    first: dict[str, Run] = {}
    for run in runs:
        if run.has("rates"):
            first.setdefault(run.outcome, run)
    shown, rows = list(first.values()), list[list[str | Cell]]()
    for run in shown:
        totals = counts.network_rows(run, "rates", run.last_stage)
        for at, group in enumerate(GROUPS):
            name = run.group_name(group) + LACKING * counts.lacks_sites(run)
            cells = _cells(run, group, totals[group], hiding)
            rows.append([Cell("" if at else run.label, run_id=run.id), name, *cells])
    ends = ("Event", "Competing event", "Censoring", "Censoring or competing event")
    columns = [
        *(Heading("Analysis", False), Heading("Group", False)),
        *map(Heading, (*rates.TIME_HEADS, "Mean follow-up")),
        *(Heading(head, over="Ended by") for head in ends),
        Heading("Followed to the limit"),
    ]
    units = " or ".join(dict.fromkeys(map(rates.unit, shown)))
    times = " or ".join(dict.fromkeys(map(rates.follow_up_unit, shown)))
    note = (
        f"Time at risk is in {units}, and the mean in {times}. {rates.plain_note(shown)}The mean "
        f"and the shares are {rates.weighting(shown)}. Censoring includes reaching any limit of "
        f"follow-up.{counts.reduced_note(shown)}"
    )
    yield Tabulation.of("Follow-up", columns, rows, note, "Follow-up")
    yield from _reasons([run for run in runs if run.has("follow_up")], hiding)


def _reasons(runs: Sequence[Run], hiding: Suppression) -> Iterator[Element]:
    """Under suppression only the shares are shown, as the audit of counts does not see these."""
    found = dict.fromkeys(row["Reason"] for run in runs for row in run.rows("follow_up"))
    reasons = [] if hiding.is_on else sorted(found, key=lambda why: [*_REASONS, why].index(why))
    rows: list[list[str | Cell]] = []
    for run, (at, group) in itertools.product(runs, enumerate(GROUPS)):
        own = {r["Reason"]: f"{r['N']:,}" for r in run.rows("follow_up") if r["Group"] == group}
        lacks = LACKING * any("held back" in (r["Note"] or "") for r in run.rows("follow_up"))
        share = run.facts.get(UNCOVERED.format(group.title()), "")
        names = Cell("" if at else run.label, run_id=run.id), run.group_name(group) + lacks
        rows += [[*names, *(own.get(why, "") for why in reasons), share]] * bool(reasons or share)
    columns = [
        *(Heading("Analysis", False), Heading("Group", False)),
        *(Heading(_REASONS.get(why, why.capitalize()), over="People") for why in reasons),
        Heading("Days without supply"),
    ]
    note = f"Counts are after the design, and unweighted.{counts.reduced_note(runs)}"
    note += f" {LACKING} marks those that lack a site." * any(LACKING in row[1] for row in rows)
    yield Tabulation.of("How follow-up ended", columns, rows, note, "Follow-up")

"""The report's table of events, time at risk and rates in each group."""

import math
from collections.abc import Iterator, Sequence

from dra_center.exports.runs import GROUPS, Row, Run
from dra_center.report import counts, wording
from dra_center.report.elements import Cell, Heading, Tabulation
from dra_center.report.suppression import Suppression
from dra_center.report.wording import HIDDEN
from dra_core.plan.names import is_among
from dra_core.plan.raw import DAYS_OBSERVED, DAYS_TREATED

TIME_HEADS = ("Time at risk", "Weighted time")
WHOLE_COHORT = (
    "With inverse-probability weights, even if the fit's are stabilised, each group stands for "
    "the whole cohort."
)


def unit(run: Run) -> str:
    if run.spec.time_per_year:
        return "person-years"
    return "person-days" if _is_in_days(run) else follow_up_unit(run)


def follow_up_unit(run: Run) -> str:
    return "days" if _is_in_days(run) else f"units of {run.names.variable(run.spec.outcome)}"


def _is_in_days(run: Run) -> bool:
    is_raw = run.plan.rows.cohort and is_among(run.spec.outcome, (DAYS_OBSERVED, DAYS_TREATED))
    return bool(is_raw) or 365 <= (run.spec.time_per_year or 0) <= 366


def weighting(runs: Sequence[Run]) -> str:
    """How the rates are weighted. A fit within sites or sets needs less than pooled rates do."""
    differ = any(run.spec.plan.standardised() is not run.spec.plan for run in runs)
    return "weighted by the design" + ", with the same mix of sites in both groups" * differ


def _sizes(run: Run, row: Row) -> list[counts.Headcount]:
    sizes = counts.headcounts(run, row["Stage"])
    return [sizes[group] for group in ([row["Group"]] if row["Group"] in GROUPS else GROUPS)]


def _decimals(run: Run) -> int:
    network = (row["Rate"] or 0 for row in run.rows("rates") if row["dp_cd"] is None)
    return wording.decimals_for(max(network, default=0))


def rate_text(run: Run, group: str, hiding: Suppression) -> str:
    """A group's rate among the rows that were fitted."""
    row = counts.network_rows(run, "rates", run.last_stage).get(group)
    if row is None:
        return ""
    is_shown = all(map(hiding.shows_rate, _sizes(run, row)))
    return wording.fixed(row["Rate"], _decimals(run)) if is_shown else HIDDEN


def _times(run: Run, row: Row) -> tuple[float | None, float | None]:
    """The time at risk without weights, and with them if that differs."""
    weighted = row["PersonTime"]
    plain = row.get("PlainTime", None if counts.is_weighted(run, row["Stage"]) else weighted)
    return plain, None if plain is not None and math.isclose(plain, weighted) else weighted


def time_texts(run: Run, row: Row, hiding: Suppression) -> list[str]:
    texts = [wording.fixed(time, wording.decimals_for(time)) for time in _times(run, row)]
    is_shown = all(hiding.shows(*own) for own in _sizes(run, row))
    return [text if is_shown else text and HIDDEN for text in texts]


def _is_rounded(run: Run) -> bool:
    """Sites round a plain time that is no other total of theirs."""
    before, after = (counts.network_rows(run, "rates", s) for s in ("before", run.last_stage))
    return any(
        None not in _times(run, row) and (run.spec.weight or row["N"] != before[group]["N"])
        for group, row in after.items()
    )


def stands_for_everyone(run: Run) -> bool:
    """Whether each group is weighted up to both. Early releases left rates stabilised."""
    design, rows = run.spec.plan.standardised().design, counts.network_rows(run, "rates", "after")
    if design.weighting != "ate" or design.match or run.spec.weight or not rows:
        return False
    everyone = sum(rows[group]["N"] for group in GROUPS)
    sizes = ((rows[group].get("Weight") or 0, rows[group]["N"]) for group in GROUPS)
    return any(weight > (own + everyone) / 2 for weight, own in sizes)


def plain_note(runs: Sequence[Run], subject: str = "") -> str:
    """`subject` names the weighted time, where no heading does."""
    rows = ((run, row) for run in runs for row in run.rows("rates") if row["dp_cd"] is None)
    is_weighted = subject and any(_times(run, row)[1] for run, row in rows)
    rounded = "Sites round the plain time of a weighted design that leaves people out. "
    whole = f"{WHOLE_COHORT} So its weighted time is near that of both groups. "
    return (
        f"{subject} is weighted. " * bool(is_weighted)
        + whole * any(map(stands_for_everyone, runs))
        + rounded * any(map(_is_rounded, runs))
    )


def _with_limits(run: Run, row: Row, hiding: Suppression) -> str:
    if not all(map(hiding.shows_rate, _sizes(run, row))):
        return HIDDEN
    return wording.with_limits([row["Rate"], row["LowerCL"], row["UpperCL"]], _decimals(run))


def difference_text(run: Run, hiding: Suppression) -> str:
    row = counts.network_rows(run, "rates", run.last_stage).get("difference")
    return _with_limits(run, row, hiding) if row else ""


def _rows(run: Run, hiding: Suppression) -> Iterator[list[str | Cell]]:
    for stage in ("before", "after"):
        for at, (group, row) in enumerate(counts.network_rows(run, "rates", stage).items()):
            sizes = counts.headcounts(run, stage).get(group, counts.Headcount())
            times, rate = time_texts(run, row, hiding), _with_limits(run, row, hiding)
            name = run.group_name(group) if group in GROUPS else group.capitalize()
            when = stage.capitalize() * (not at and bool(run.spec.ps_runid))
            yield [when, name, *map(hiding.text, sizes), *times, rate]


def grid(run: Run, hiding: Suppression) -> Tabulation:
    heads = (counts.unit([run]), "Events", *TIME_HEADS, f"Rate ({run.confidence} CI)")
    columns = [Heading("Stage", False), Heading("Group", False), *map(Heading, heads)]
    note = f"{plain_note([run])}Rates are per 1,000 {unit(run)}, and {weighting([run])}."
    if held := next((row["Note"] for row in run.rows("rates") if row["Note"]), ""):
        how = "lack some people" if counts.lacks_sites(run) else "are not exact"
        note += f" These totals {how}: {hiding.prose(held)}."
    return Tabulation.of(f"Rates: {run.label}", columns, _rows(run, hiding), note, "Rates")

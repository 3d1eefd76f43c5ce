"""The report's table of events, time at risk and rates in each group."""

from collections.abc import Iterator, Sequence

from dra_center.exports.runs import GROUPS, Row, Run
from dra_center.report import counts, wording
from dra_center.report.elements import Cell, Heading, Tabulation
from dra_center.report.suppression import Suppression
from dra_center.report.wording import HIDDEN


def unit(run: Run) -> str:
    time = run.names.variable(run.spec.outcome)
    return "person-years" if run.spec.time_per_year else f"units of {time}"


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


def time_text(run: Run, row: Row, hiding: Suppression) -> str:
    time = wording.fixed(row["PersonTime"], wording.decimals_for(row["PersonTime"]))
    return time if all(hiding.shows(*own) for own in _sizes(run, row)) else time and HIDDEN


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
            time, rate = time_text(run, row, hiding), _with_limits(run, row, hiding)
            name = run.group_name(group) if group in GROUPS else group.capitalize()
            when = stage.capitalize() * (not at and bool(run.spec.ps_runid))
            yield [when, name, *map(hiding.text, sizes), time, rate]


def grid(run: Run, hiding: Suppression) -> Tabulation:
    heads = (counts.unit([run]), "Events", "Time at risk", f"Rate ({run.confidence} CI)")
    columns = [Heading("Stage", False), Heading("Group", False), *map(Heading, heads)]
    note = f"Rates are per 1,000 {unit(run)}. Time and rates are {weighting([run])}."
    if held := next((row["Note"] for row in run.rows("rates") if row["Note"]), ""):
        how = "lack some people" if counts.lacks_sites(run) else "are not exact"
        note += f" These totals {how}: {hiding.prose(held)}."
    return Tabulation.of(f"Rates: {run.label}", columns, _rows(run, hiding), note, "Rates")

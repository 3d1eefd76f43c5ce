"""The report's table of risks at chosen times, and of how the two groups' risks differ."""

from collections.abc import Iterator, Sequence

from dra_center.exports.runs import GROUPS, Row, Run
from dra_center.report import counts, curves, wording
from dra_center.report.elements import Cell, Element, Heading, Tabulation
from dra_center.report.suppression import Suppression
from dra_center.report.wording import HIDDEN

_NONE = "no estimate"
_NOTE = "RMST is the restricted mean time free of the event, up to that time."


def _risk(row: Row, decimals: int, scale: int = 100) -> str:
    values = [row[name] and scale * row[name] for name in ("Risk", "LowerCL", "UpperCL")]
    return wording.with_limits(values, decimals)


def _mean_time(row: Row) -> str:
    decimals = wording.decimals_for(row["RMSTStdErr"], 2)
    mean, error = (wording.fixed(row[name], decimals) for name in ("RMST", "RMSTStdErr"))
    return f"{mean} ({error})" if error else mean


def _compares(run: Run) -> bool:
    return any(row["Group"] == "difference" for row in run.rows("risk"))


def _rows(run: Run, hiding: Suppression) -> Iterator[list[str]]:
    shown = curves.shown_risk_times(run, hiding)
    for time in run.spec.risk_times:
        groups = {row["Group"]: row for row in run.rows("risk") if row["Time"] == time}
        largest = max(row["Risk"] or 0 for group, row in groups.items() if group != "ratio")
        decimals, when = wording.decimals_for(100 * largest, 2, least=1), f"{time:,.10g}"
        if time in shown and all(row["Risk"] is None for row in groups.values()):
            yield [when, _NONE]
            continue
        if _compares(run):
            cells = [_risk(groups[group], decimals) for group in (*GROUPS, "difference")]
            cells += [_risk(groups["ratio"], 2, scale=1), _mean_time(groups["difference"])]
            yield [when, *(cell if time in shown else HIDDEN for cell in cells)]
            continue
        for level, row in groups.items():
            cells = [_risk(row, decimals), _mean_time(row)] if time in shown else [HIDDEN] * 2
            yield [when, run.names.term(run.spec.km_var or "", level), *cells]


def risks(runs: Sequence[Run], hiding: Suppression) -> Iterator[Element]:
    for compares in (True, False):
        alike = [run for run in runs if run.rows("risk") and _compares(run) == compares]
        limits = wording.limits(" or ".join(sorted({run.confidence for run in alike})))
        if compares:
            heads = (*wording.group_names(alike), "Difference")
            columns = [Heading(head, over=f"Risk, % {limits}") for head in heads]
            columns += [Heading(f"Risk ratio {limits}"), Heading("RMST difference (SE)")]
        else:
            columns = [Heading("Group", False), Heading(f"Risk, % {limits}"), Heading("RMST (SE)")]
        rows: list[list[str | Cell]] = [
            [Cell("" if at else run.label, run_id=run.id), *cells]
            for run in alike
            for at, cells in enumerate(_rows(run, hiding))
        ]
        columns = [Heading("Analysis", False), Heading("Time"), *columns]
        yield Tabulation.of(
            "Absolute risks", columns, rows, _NOTE + counts.reduced_note(alike), "Risks"
        )

"""The results of a request, as the terminal shows them when it ends."""

from collections.abc import Sequence

from dra_center.exports.runs import Run, load_runs
from dra_center.protocol.results import Results
from dra_center.report import cautions, counts, wording
from dra_core.console.command import show, show_table
from dra_core.exchange.message import Ending
from dra_core.spec.request import Request
from dra_core.text import counted, one_line

_HIDDEN_IN_TERMINAL = ("HCTValue", "HCProbt", "StdErrRatio", "WaldChiSq")


def print_results(msoc: Results, request: Request) -> None:
    """The request gives the runs their labels."""
    runs = load_runs(msoc, request)
    for run in runs:
        record, spec = run.record, run.record.spec
        sites = counted(len(spec["dp_cd_list"]), "site")
        show(
            f"\nRun {record.run_id}: {spec['regr_type_cd']} model of {spec['dependent_vars']},"
            f" {sites}, {counted(record.rounds, 'round')}"
        )
        if record.ending is not Ending.CONVERGED:
            show(f"{record.ending.upper()}: {record.reason}")
        if "p_est" in record.tables:
            columns = msoc.table(record.run_id, "p_est").to_pydict()
            hidden = _HIDDEN_IN_TERMINAL + ("LowerCL", "UpperCL") * ("OddsRatio" in columns)
            shown = {
                name: [wording.cell_text(name, value, 6 + name.endswith("CL")) for value in values]
                for name, values in columns.items()
                if name not in hidden
            }
            shown = {name: cells for name, cells in shown.items() if any(cells)}
            show_table(list(shown), zip(*shown.values(), strict=True), 1 + ("ClassVal0" in shown))
        if run.has("calibration"):
            from dra_center.report.controls import calibrated  # it brings Matplotlib

            for effect, _ in calibrated(run):
                show(f"Calibrated by negative controls: {wording.effect_text(effect, True)}")
        if run.spec.blind:
            _print_checks(run)
        if recoded := wording.recoding(run):
            show(recoded)
        held = {row["Note"] for row in run.rows("held_back")}
        for warning in record.warnings:
            if warning not in held:
                show(f"Warning: {warning}")
    _print_held(runs)
    studied = [run for run in runs if run.is_studied]
    if any(run.answer and (len(runs) > 1 or wording.recoding(run)) for run in studied):
        _print_answers(studied)


def _print_held(runs: Sequence[Run]) -> None:
    if found := list(cautions.held_alike(runs)):
        show(f"\n{cautions.HELD}")
        for alike, row in found:
            show(f"  {', '.join(run.id for run in alike)}: {one_line(row['Note'])}")
        show(cautions.IN_FULL)


def _print_checks(run: Run) -> None:
    if rows := [row for row in run.rows("diagnostics") if row["Value"] is not None]:
        cells = ([row["Check"], row["Verdict"], f"{round(row['Value'], 9):.3g}"] for row in rows)
        show_table(["Check", "Verdict", "Value"], cells, 2)


def _print_answers(runs: Sequence[Run]) -> None:
    """Last, so that it is what stays on the screen."""
    rows = []
    for run in runs:
        sizes = counts.headcounts(run, run.last_stage)[counts.ALL]
        estimate = wording.effect_text(run.effect, run.measure.is_ratio)
        rows.append(
            [
                *(wording.analysis(run), run.outcome, run.measure.name),
                *(f"{size.value:,}" if size else "" for size in sizes),
                estimate,
            ]
        )
    limits = " or ".join(sorted({run.confidence for run in runs}))
    show("\nThe exposure in each run")
    heads = ["Run", "Outcome", "Measure", counts.unit(runs), "Events", f"Estimate ({limits} CI)"]
    show_table(heads, rows, 3)
    if reduced := counts.reduced(runs):
        show(f"The counts of {reduced} leave out a few people. The estimates have everyone.")

"""A result table shown as it is stored, with headings that a person can read."""

from collections.abc import Collection
from typing import Any

import pyarrow as pa

from dra_center.exports.runs import Run
from dra_center.report.elements import Heading, Tabulation
from dra_center.report.wording import cell_text
from dra_core.text import one_line

_MOST_ROWS, _MOST_COLUMNS = 40, 7
_OF_VARIABLES = ("Parameter", "Variable", "Effect")
_HAS_TERM_COLUMNS = ("cov_est", "iter_parms_hist")
HEADS = {
    "ClassVal0": "Level",
    "StdErr": "Std error",
    "HCStdErr": "HC0 error",
    "ChiSq": "Chi-square",
    "WaldChiSq": "Chi-square",
    "ProbChiSq": "p",
    "Probt": "p",
    "ProbF": "p of F",
    "tValue": "t",
    "FValue": "F",
    "HRLowerPLCL": "Lower, profile",
    "HRUpperPLCL": "Upper, profile",
    "Tau2": "τ²",
    "NTreated": "Treated",
    "NUntreated": "Untreated",
    "C": "c statistic",
    "WithoutCovariates": "Without covariates",
    "WithCovariates": "With covariates",
    "PctCens": "% censored",
    "dp_cd": "Site",
    "NObsRead": "Rows read",
    "NObsUsed": "Rows used",
    "SumFreqsUsed": "With frequencies",
    "ISquare": "I²",
    "LogLike": "Log-likelihood",
    "MeanTreatedBefore": "Treated, before",
    "MeanUntreatedBefore": "Untreated, before",
    "MeanTreatedAfter": "Treated, after",
    "MeanUntreatedAfter": "Untreated, after",
    "SMDBefore": "SMD before",
    "SMDAfter": "SMD after",
    "MaxSMD": "Largest SMD",
    "NOver": "Terms over 0.1",
    "CodesChosen": "Codes chosen",
    "Worst": "Least balanced",
    "MeanWeight": "Mean weight",
    "StdDevWeight": "Std deviation",
    "EffectiveN": "Effective size",
    "EventsObserved": "Events",
    "EventsExpected": "Expected",
    "NoneventsObserved": "Non-events",
    "NoneventsExpected": "Expected",
    "MeanMartingale": "Mean martingale residual",
    "MeanResidual": "Mean residual",
    "MeanDeviance": "Mean deviance residual",
    "MeanXBeta": "Mean linear predictor",
    "MeanPredicted": "Mean predicted probability",
}


def _cell(column: str, value: Any, whole: bool) -> str:
    if whole and isinstance(value, float) and value.is_integer():
        return f"{value:.0f}"
    return one_line(cell_text(column, value, 2 if column == "PctCens" else 4))


def _labelled(run: Run, columns: dict[str, list[Any]]) -> dict[str, list[Any]]:
    name = next((name for name in _OF_VARIABLES if name in columns), None)
    if name is None:
        return columns
    labelled = {name: [run.names.variable(variable) for variable in columns[name]]}
    if "ClassVal0" in columns:
        pairs = zip(columns[name], columns["ClassVal0"], strict=True)
        labelled["ClassVal0"] = [level and run.names.level(of, level) for of, level in pairs]
    return columns | labelled


def _head(run: Run, column: str) -> str:
    for side in ("Lower", "Upper"):
        if column.endswith(f"{side}CL"):
            return f"{side} {run.confidence}" + ", Hartung-Knapp" * column.startswith("HK")
    if column == run.measure.columns[0] and run.measure.is_ratio:
        return run.measure.name
    return HEADS.get(column) or one_line(column)


def plain(
    run: Run, name: str, caption: str, without: Collection[str] = (), note: str = ""
) -> Tabulation:
    """A result table as a grid, which has no rows if the run lacks the table."""
    if not run.has(name):
        return Tabulation(caption, [], [])
    table, cut = run.table(name), []
    if len(table) > _MOST_ROWS and "ClassVal0" not in table.column_names:
        cut.append(f"{_MOST_ROWS} of {len(table):,} rows")
        table = pa.concat_tables([table[: _MOST_ROWS - 2], table[-2:]])
    shown = [column for column in table.column_names if column not in without]
    if name in _HAS_TERM_COLUMNS and len(shown) > _MOST_COLUMNS:
        cut.append(f"{_MOST_COLUMNS} of {len(shown):,} columns")
        shown = shown[:_MOST_COLUMNS]
    if cut:
        note = f"Showing {' and '.join(cut)}. All are in {run.id}_{name}.csv."
    values = table.select(shown).to_pydict()
    if name == "resid_sum":
        values["Statistic"] = [HEADS.get(word, word) for word in values["Statistic"]]
    if name not in _HAS_TERM_COLUMNS:
        values = _labelled(run, values)
    whole = name in ("cens_sum", "association", "resid_sum")
    cells = ([_cell(c, value, whole and c != "PctCens") for value in values[c]] for c in shown)
    columns = [Heading(_head(run, c), table.schema.field(c).type != pa.string()) for c in shown]
    return Tabulation.of(caption, columns, zip(*cells, strict=True), note)

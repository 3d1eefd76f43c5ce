"""Every run's estimates in one table."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from dra_center.exports.runs import Run

_TEXT = ("RunID", "Label", "Parameter")
_NUMBERS = ("Estimate", "StdErr", "Ratio", "LowerCL", "UpperCL")


def _rows(run: Run) -> Iterator[tuple[str | float | None, ...]]:
    for term in run.terms:
        # Beside an interaction the main term is read with the others, so it keeps their coding.
        sign = (run.sign or 1) if term is run.answer and run.compares_groups else 1
        effect = term.effect.times(sign, run.measure.is_ratio)
        beta, error = term.row["Estimate"], term.row["StdErr"]
        fitted = (None, None) if effect.note else (sign * beta, error and abs(sign) * error)
        ratio = effect.value if run.measure.is_ratio and not term.is_intercept else None
        name = term.variable + (term.level if sign == 1 else run.treated_level)
        yield run.id, run.given_label, name, *fitted, ratio, effect.low, effect.high


def estimates_table(runs: Sequence[Run]) -> pa.Table:
    """The limits are the ratio's where there is one, and else the estimate's."""
    schema = pa.schema([(n, pa.string()) for n in _TEXT] + [(n, pa.float64()) for n in _NUMBERS])
    rows = [dict(zip(schema.names, row, strict=True)) for run in runs for row in _rows(run)]
    return pa.Table.from_pylist(rows, schema)

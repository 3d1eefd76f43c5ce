"""The files of results that programs read. They are written whatever the key `report` says."""

from collections.abc import Mapping
from pathlib import Path

from dra_center.exports.estimates import estimates_table
from dra_center.exports.runs import load_runs
from dra_center.protocol.results import Results, as_csv, as_parquet
from dra_core import files
from dra_core.errors import DraError
from dra_core.spec.request import Request
from dra_core.text import listing

# Every file of a run has a "_" after its RunID, so no run can take this name.
_ESTIMATES = "estimates"


def replace_all(contents: Mapping[Path, bytes | None]) -> None:
    """Write each file, or remove it for None. One that is held open holds up no other."""
    held = []
    for path, content in contents.items():
        try:
            if content is None:
                path.unlink(missing_ok=True)
            else:
                files.ensure(path, content)
        except PermissionError:
            held.append(path)
    if held:
        raise DraError(
            f"{listing(held)} could not be replaced, and may be out of date. Close it in any "
            "program that has it open, such as Excel, and run `dra-center report`."
        )


def write_exports(msoc: Results, request: Request) -> None:
    runs = load_runs(msoc, request)
    table, stem = estimates_table(runs), msoc.folder / _ESTIMATES
    contents: dict[Path, bytes | None] = {
        stem.with_suffix(ending): None for ending in (".parquet", ".csv", ".xpt")
    }
    if len(table):
        contents[stem.with_suffix(".parquet")] = as_parquet(table)
        contents[stem.with_suffix(".csv")] = as_csv(table)
    if request.settings.sas_output:
        from dra_center.exports.sas import as_xpt

        if len(table):
            contents[stem.with_suffix(".xpt")] = as_xpt(table, _ESTIMATES)
        for run in runs:
            for name in run.record.tables:
                contents[msoc.sas_path(run.id, name)] = as_xpt(run.table(name), f"{run.id}_{name}")
    replace_all(contents)

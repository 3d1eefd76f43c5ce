"""The results folder. Each run's record is written after its tables, and vouches for them."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dra_core import files
from dra_core.errors import DraError, check_format
from dra_core.exchange.message import Ending, Outcome
from dra_core.text import spreadsheet_safe

if TYPE_CHECKING:
    import pyarrow as pa

DONE, FAILED = "job_done.ok", "job_fail.ok"
REPORT = "report.html"
_RECORD = "_outcome.json"
_TABLE_FORMAT = 1


class RunRecord(files.Stored):
    """How a run ended, and which tables it has: its file `RUNID_outcome.json`."""

    request_id: str
    request_token: str
    run_id: str
    position: int
    attempt: int  # 0 for a run that could not be started
    spec: dict[str, Any]
    ending: Ending
    reason: str
    warnings: tuple[str, ...] = ()
    tables: tuple[str, ...] = ()
    rounds: int = 0
    bytes_sent: dict[str, int] = {}  # by sender
    site_versions: dict[str, str] = {}
    dra_version: str
    written: str

    @property
    def outcome(self) -> Outcome:
        return Outcome(run_id=self.run_id, attempt=self.attempt, ending=self.ending)


def as_parquet(table: "pa.Table") -> bytes:
    import pyarrow.parquet as pq

    buffer, version = io.BytesIO(), json.dumps({"format_version": _TABLE_FORMAT})
    options = {"use_dictionary": False, "write_statistics": False}  # the tables are small
    pq.write_table(table.replace_schema_metadata({"dra": version}), buffer, **options)
    return buffer.getvalue()


def as_csv(table: "pa.Table") -> bytes:
    import pyarrow as pa
    import pyarrow.csv

    def safe(column: pa.ChunkedArray) -> Any:
        if column.type != pa.string():
            return column
        return pa.array(
            [cell and spreadsheet_safe(cell) for cell in column.to_pylist()], pa.string()
        )

    buffer, names = io.BytesIO(), [spreadsheet_safe(name) for name in table.column_names]
    pyarrow.csv.write_csv(pa.table([safe(column) for column in table.columns], names), buffer)
    return buffer.getvalue()


class Results:
    """The folder `msoc`: each ended run's tables and record, and the mark that all have ended."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _table_path(self, run_id: str, name: str, ending: str) -> Path:
        return self.folder / f"{run_id}_{name}.{ending}"

    def sas_path(self, run_id: str, name: str) -> Path:
        return self._table_path(run_id, name, "xpt")

    def records(self) -> list[RunRecord]:
        names = (name for name in self.names() if name.endswith(_RECORD) and name[0] != ".")
        found = (files.load(RunRecord, self.folder / name) for name in names)
        return sorted((record for record in found if record), key=lambda r: (r.position, r.run_id))

    @staticmethod
    def file_names(record: RunRecord) -> list[str]:
        tables = (f"{record.run_id}_{n}.{end}" for n in record.tables for end in ("parquet", "csv"))
        return [*tables, f"{record.run_id}{_RECORD}"]

    def names(self) -> set[str]:
        return set(files.names_in(self.folder))

    def has_table(self, run_id: str, name: str) -> bool:
        return self._table_path(run_id, name, "parquet").exists()

    def write(self, record: RunRecord, parquet: Mapping[str, bytes], anew: bool = True) -> None:
        """Write a run's tables, and last its record. Unless `anew`, only the missing files."""
        self.folder.mkdir(exist_ok=True)
        for name in record.tables:
            path = self._table_path(record.run_id, name, "parquet")
            if anew or not path.exists():
                self.sas_path(record.run_id, name).unlink(missing_ok=True)
                files.write(path, parquet[name])
            if anew or not path.with_suffix(".csv").exists():
                files.write(path.with_suffix(".csv"), as_csv(self.table(record.run_id, name)))
        files.ensure(self.folder / f"{record.run_id}{_RECORD}", record.to_bytes())

    def remove(self, record: RunRecord) -> None:
        for name in record.tables:
            self.sas_path(record.run_id, name).unlink(missing_ok=True)
        for name in self.file_names(record):
            (self.folder / name).unlink(missing_ok=True)

    def table(self, run_id: str, name: str) -> "pa.Table":
        import pyarrow as pa
        import pyarrow.parquet as pq

        path = self._table_path(run_id, name, "parquet")
        try:
            with pq.ParquetFile(path, pre_buffer=False) as file:
                table = file.read(use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise DraError(
                f"{path} is missing or damaged. Delete it, and `dra-center run` writes it again."
            ) from error
        stored = json.loads((table.schema.metadata or {}).get(b"dra", b"{}"))
        check_format(stored.get("format_version"), _TABLE_FORMAT, path)
        return table

    def marker(self) -> str | None:
        present = [name for name in (DONE, FAILED) if (self.folder / name).exists()]
        return " and ".join(present) or None

    def mark(self, marker: str | None) -> None:
        for name in {DONE, FAILED} - {marker}:
            (self.folder / name).unlink(missing_ok=True)
        if marker:
            self.folder.mkdir(exist_ok=True)
            files.ensure(self.folder / marker, b"")

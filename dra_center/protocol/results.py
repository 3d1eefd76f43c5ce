"""The results folder. Each run's record is written after its tables, and vouches for them."""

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


class RunRecord(files.Stored):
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


class Msoc:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _table_path(self, run_id: str, name: str, ending: str) -> Path:
        return self.folder / f"{run_id}_{name}.{ending}"

    def records(self) -> list[RunRecord]:
        names = (
            name
            for name in files.names_in(self.folder)
            if name.endswith(_RECORD) and name[0] != "."
        )
        found = (files.load(RunRecord, self.folder / name) for name in names)
        return sorted((record for record in found if record), key=lambda record: record.position)

    def _files_of(self, record: RunRecord) -> list[Path]:
        return [
            self._table_path(record.run_id, n, end)
            for n in record.tables
            for end in ("parquet", "csv")
        ]

    def is_whole(self, record: RunRecord) -> bool:
        return all(path.exists() for path in self._files_of(record))

    def write(self, record: RunRecord, tables: Mapping[str, "pa.Table"]) -> None:
        import pyarrow as pa
        import pyarrow.csv
        import pyarrow.parquet as pq

        self.folder.mkdir(exist_ok=True)
        version = {"dra": json.dumps({"format_version": files.FORMAT_VERSION})}
        for name, table in tables.items():
            with files.writing(self._table_path(record.run_id, name, "parquet")) as file:
                pq.write_table(table.replace_schema_metadata(version), file)
            columns = [
                pa.array(
                    [cell and spreadsheet_safe(cell) for cell in column.to_pylist()], pa.string()
                )
                if column.type == pa.string()
                else column
                for column in table.columns
            ]
            with files.writing(self._table_path(record.run_id, name, "csv")) as file:
                pyarrow.csv.write_csv(
                    pa.table(columns, [*map(spreadsheet_safe, table.column_names)]), file
                )
        files.write(self.folder / f"{record.run_id}{_RECORD}", record.to_bytes())

    def remove(self, record: RunRecord) -> None:
        for path in (*self._files_of(record), self.folder / f"{record.run_id}{_RECORD}"):
            path.unlink(missing_ok=True)

    def table(self, run_id: str, name: str) -> "pa.Table":
        import pyarrow as pa
        import pyarrow.parquet as pq

        path = self._table_path(run_id, name, "parquet")
        try:
            with pq.ParquetFile(path) as file:
                table = file.read()
        except (pa.ArrowException, OSError) as error:
            raise DraError(
                f"{path} is missing or damaged. Delete it, and `dra-center run` writes it again."
            ) from error
        stored = json.loads((table.schema.metadata or {}).get(b"dra", b"{}"))
        check_format(stored.get("format_version"), files.FORMAT_VERSION, path)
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

"""The results folder. Each run's record is written after its tables, and vouches for them."""

import contextlib
import io
import json
from collections.abc import Callable, Collection, Iterator, Mapping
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


Write = Callable[[RunRecord, Mapping[str, bytes], Mapping[str, bytes]], None]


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


class Encoder:
    """Many tables of a study's runs are alike, so the last of each name is remembered."""

    def __init__(self) -> None:
        self._last: dict[str, tuple[pa.Table, bytes, bytes]] = {}

    def encode(self, tables: Mapping[str, "pa.Table"]) -> tuple[dict[str, bytes], dict[str, bytes]]:
        """As Parquet, and as CSV."""
        for name, table in tables.items():
            if name not in self._last or not table.equals(self._last[name][0]):
                self._last[name] = table, as_parquet(table), as_csv(table)
        found = {name: self._last[name] for name in tables}
        return {n: last[1] for n, last in found.items()}, {n: last[2] for n, last in found.items()}


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _table_path(self, run_id: str, name: str, ending: str) -> Path:
        return self.folder / f"{run_id}_{name}.{ending}"

    def sas_path(self, run_id: str, name: str) -> Path:
        return self._table_path(run_id, name, "xpt")

    def records(self, listed: Collection[str] | None = None) -> list[RunRecord]:
        """`listed` are the folder's names, if the caller has them."""
        listed = self.names() if listed is None else listed
        names = (name for name in listed if name.endswith(_RECORD) and name[0] != ".")
        found = (files.load(RunRecord, self.folder / name) for name in names)
        return sorted((record for record in found if record), key=lambda r: (r.position, r.run_id))

    @staticmethod
    def file_names(record: RunRecord) -> list[str]:
        tables = (f"{record.run_id}_{n}.{end}" for n in record.tables for end in ("parquet", "csv"))
        return [*tables, f"{record.run_id}{_RECORD}"]

    def names(self) -> Collection[str]:
        return set(files.unsorted_names(self.folder))

    def has_table(self, run_id: str, name: str) -> bool:
        return self._table_path(run_id, name, "parquet").exists()

    def _record_path(self, run_id: str) -> Path:
        return self.folder / f"{run_id}{_RECORD}"

    def restore(self, record: RunRecord, parquet: Mapping[str, bytes], anew: bool) -> None:
        """Unless `anew`, only the files that are missing."""
        self.folder.mkdir(exist_ok=True)
        for name in record.tables:
            path = self._table_path(record.run_id, name, "parquet")
            if anew or not path.exists():
                self.sas_path(record.run_id, name).unlink(missing_ok=True)
                files.write(path, parquet[name])
            if anew or not path.with_suffix(".csv").exists():
                files.write(path.with_suffix(".csv"), as_csv(self.table(record.run_id, name)))
        files.ensure(self._record_path(record.run_id), record.to_bytes())

    @contextlib.contextmanager
    def writing_behind(self) -> Iterator[Write]:
        """Each run's files reach the disk while the caller works on the next."""
        latest = contextlib.ExitStack()

        def write(
            record: RunRecord, parquet: Mapping[str, bytes], csv: Mapping[str, bytes]
        ) -> None:
            latest.close()
            self.folder.mkdir(exist_ok=True)
            run_id, contents = record.run_id, {}
            for name in record.tables:
                self.sas_path(run_id, name).unlink(missing_ok=True)
                contents[self._table_path(run_id, name, "parquet")] = parquet[name]
                contents[self._table_path(run_id, name, "csv")] = csv[name]
            contents[self._record_path(run_id)] = record.to_bytes()
            latest.enter_context(files.writing_meanwhile(contents))

        with contextlib.closing(latest):
            yield write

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

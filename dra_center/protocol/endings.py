"""The center's own copy of each ended run's results. Writing it is what ends the run.

`msoc` is filled from here, so whatever is deleted there comes back as it was, whichever code is
installed by then.
"""

import io
import zipfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from dra_center.protocol.results import RunRecord
from dra_core import files
from dra_core.errors import ConfigError

_RECORD, _HANDOVER, _TABLES = "outcome.json", "handover.parquet", "tables/"


@dataclass(frozen=True)
class EndedRun:
    record: RunRecord
    tables: Mapping[str, bytes]  # as Parquet
    handover: bytes  # a parcel of what later messages need, if they need any


class Endings:
    """The folder of ended runs, with a zip file for each attempt."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @staticmethod
    def name(run_id: str, attempt: int) -> str:
        return f"{run_id.casefold()}.{attempt}.zip"

    def names(self) -> Collection[str]:
        return set(files.names_in(self.folder))

    def keep(self, kept: EndedRun) -> None:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            archive.writestr(_RECORD, kept.record.to_bytes())
            archive.writestr(_HANDOVER, kept.handover)
            for name, content in kept.tables.items():
                archive.writestr(_TABLES + name, content)
        self.folder.mkdir(exist_ok=True)
        files.write(
            self.folder / self.name(kept.record.run_id, kept.record.attempt), buffer.getvalue()
        )

    def get(self, run_id: str, attempt: int) -> EndedRun | None:
        path = self.folder / self.name(run_id, attempt)
        try:
            with zipfile.ZipFile(path) as archive:
                files.check_version(RunRecord, archive.read(_RECORD), path)
                record = RunRecord.model_validate_json(archive.read(_RECORD))
                tables = {name: archive.read(_TABLES + name) for name in record.tables}
                return EndedRun(record, tables, archive.read(_HANDOVER))
        except FileNotFoundError:
            return None
        except (zipfile.BadZipFile, KeyError, ValueError, EOFError) as error:
            raise ConfigError(
                f"{path} is damaged. Restore it from a copy, or delete it."
            ) from error

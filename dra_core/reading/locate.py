"""The search for a data set's file by its name, and the choice of its reader."""

import importlib
from pathlib import Path

from dra_core.errors import DataError
from dra_core.reading.source import Reading, Source
from dra_core.text import did_you_mean, listing

# Each reader is imported only for a file that needs it.
_READERS = {
    ".parquet": ("parquet", "ParquetSource"),
    ".csv": ("delimited", "DelimitedSource"),
    ".tsv": ("delimited", "DelimitedSource"),
    ".csv.gz": ("delimited", "DelimitedSource"),
    ".tsv.gz": ("delimited", "DelimitedSource"),
    ".sas7bdat": ("sas", "Sas7bdatSource"),
    ".xpt": ("sas", "TransportSource"),
    ".xlsx": ("excel", "ExcelSource"),
}
# Tables whose log says which of their files count, by what shows it in their folder.
_LOGGED_TABLES = {
    "a Delta": ("_delta_log",),
    "an Iceberg": ("metadata/*.metadata.json*", "metadata/snap-*.avro"),
    "a Hudi": (".hoodie", ".hoodie_partition_metadata*"),
}


def _ending(path: Path) -> str | None:
    if path.is_dir():
        return ".parquet" if parquet_parts(path) else None
    return next((end for end in _READERS if path.name.lower().endswith(end)), None)


def parquet_parts(path: Path) -> list[Path]:
    """A file itself, or a folder's Parquet files without their writers' bookkeeping."""
    if not path.is_dir():
        return [path]
    return sorted(
        file
        for file in path.rglob("*")
        if file.is_file()
        and not any(p.startswith((".", "_")) and "=" not in p for p in file.relative_to(path).parts)
        and _is_parquet(file)
    )


def in_other_formats(folder: Path) -> list[Path]:
    """The tables in a folder of Parquet files that are no part of it."""
    return sorted(p for p in folder.rglob("[!._]*") if _ending(p) not in (None, ".parquet"))


def refuse_logged_table(folder: Path) -> None:
    """Refuse a Delta, Iceberg or Hudi table, whose replaced rows would count twice."""
    resolved = folder.resolve()
    for kind, signs in _LOGGED_TABLES.items():
        within = any(any(folder.rglob(sign)) for sign in signs)
        # Iceberg keeps its rows in `data`, beside its log.
        beside = resolved.name == "data" and any(any(resolved.parent.glob(s)) for s in signs)
        if within or beside:
            raise DataError(
                folder,
                f"the folder holds {kind} table, whose files may include deleted or replaced rows",
                "Export the table's current rows as plain Parquet, to a new folder.",
            )


def _is_parquet(file: Path) -> bool:
    """Whether a file is Parquet. Hive and others name theirs 000001_0, or part.parquet.gzip."""
    if file.suffix.lower() in (".parquet", ".parq", ".pq"):
        return True
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1"


def file_facts(path: Path) -> list[tuple[str, int, int, int]]:
    """What differs once a file, or any part of a folder, has been written to."""
    stats = ((part, part.stat()) for part in parquet_parts(path))
    return [(str(part), each.st_size, each.st_mtime_ns, each.st_ctime_ns) for part, each in stats]


def files_named(folder: Path, name: str) -> list[Path]:
    spellings = {name.lower() + end for end in ("", *_READERS)}
    return [p for p in sorted(folder.iterdir()) if p.name.lower() in spellings and _ending(p)]


def find_dataset(folder: Path, name: str) -> Path:
    """The one file or Parquet folder with this name, in any letter case."""
    if not folder.is_dir():
        raise DataError(
            folder,
            f'the folder that should hold the data set "{name}" does not exist',
            "Correct data_in at a site, or infolder at the center.",
        )
    found = files_named(folder, name)
    if not found:
        raise DataError(
            folder,
            f'there is no data set "{name}"',
            f"Save it under that name, ending in one of {', '.join(_READERS)}.",
            did_you_mean(name, (path.name for path in sorted(folder.iterdir()))).strip(),
        )
    if len(found) > 1:
        raise DataError(
            folder,
            f'more than one file is named "{name}"',
            "Keep one, and move or rename the others.",
            listing(path.name for path in found),
        )
    return found[0]


def open_dataset(path: Path, reading: Reading) -> Source:
    module, name = _READERS[_ending(path) or ".parquet"]
    reader: type[Source] = getattr(importlib.import_module(f"dra_core.reading.{module}"), name)
    return reader(path, reading)

"""File reading and writing, such that a crash leaves either the old state or the new."""

import contextlib
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, ClassVar, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from dra_core.errors import ConfigError, check_format

T = TypeVar("T")


def temporary_name() -> str:
    return f".{secrets.token_hex(6)}.tmp"


def sweep(folder: Path) -> None:
    """Remove the temporary files that killed processes have left."""
    for path in folder.glob(".*.tmp"):
        with contextlib.suppress(OSError):
            path.unlink()


def _patiently(act: Callable[[], T]) -> T:
    """On Windows a virus scanner, a sync tool or a reader may hold a file for a moment."""
    for pause in (0.05, 0.2, 0.5, 1.0):
        with contextlib.suppress(PermissionError):
            return act()
        time.sleep(pause)
    return act()


def rename(source: Path, target: Path) -> None:
    _patiently(lambda: source.replace(target))


def remove(path: Path) -> None:
    _patiently(lambda: path.unlink(missing_ok=True))


@contextlib.contextmanager
def writing(path: Path, sync: bool = True) -> Iterator[BinaryIO]:
    """Write under a temporary name, sync, and rename. An error names the file that was meant."""
    temporary = path.with_name(temporary_name())
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            if sync:
                os.fsync(file.fileno())
        rename(temporary, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write(path: Path, content: bytes) -> None:
    with writing(path) as file:
        file.write(content)


def read(path: Path, limit: int) -> bytes | None:
    """The bytes of a regular file, cut just past the limit; None if there is none to read."""
    if path.is_symlink() or not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            # Python first allocates all that it is asked for, which is slow on Windows.
            return file.read(min(limit, os.fstat(file.fileno()).st_size) + 1)
    except (FileNotFoundError, PermissionError):  # Windows locks a file that is being copied
        return None


def ensure(path: Path, content: bytes) -> bool:
    """Write the file unless it already holds this; say whether it was written."""
    if read(path, len(content)) == content:
        return False
    write(path, content)
    return True


def names_in(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))  # noqa: PTH208  (making paths costs ten times as much)
    except (FileNotFoundError, NotADirectoryError):
        return []


def claim(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Create a folder with these files, all at once, unless it exists.

    No system renames a folder onto one that holds files. So of two processes that a share's
    locks failed to keep apart, exactly one wins, and the other goes on with the winner's files.
    """
    folder.parent.mkdir(exist_ok=True)
    temporary = folder.with_name(temporary_name())
    temporary.mkdir()
    try:
        for name, content in contents.items():
            write(temporary / name, content)
        if not names_in(folder):
            with contextlib.suppress(OSError):  # Windows renames onto no folder, even an empty one
                folder.rmdir()
            rename(temporary, folder)
    except OSError:
        if not names_in(folder):
            raise
    finally:
        shutil.rmtree(temporary, ignore_errors=True)


class JsonObject(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class Stored(JsonObject):
    """A JSON file that says which format it is in. Each kind counts its own versions."""

    newest: ClassVar[int] = 1
    format_version: int = 1

    def to_bytes(self) -> bytes:
        return self.model_dump_json(indent=1).encode() + b"\n"


class _Versioned(BaseModel):
    format_version: int


def check_version(kind: type[Stored], raw: bytes, what: object) -> None:
    with contextlib.suppress(ValidationError):
        check_format(_Versioned.model_validate_json(raw).format_version, kind.newest, what)


S = TypeVar("S", bound=Stored)


def load(kind: type[S], path: Path) -> S | None:
    try:
        raw = _patiently(path.read_bytes)
    except FileNotFoundError:
        return None
    try:
        stored = kind.model_validate_json(raw)
    except ValidationError as error:
        check_version(kind, raw, path)
        raise ConfigError(f"{path} is damaged. Restore it from a copy, or delete it.") from error
    check_format(stored.format_version, kind.newest, path)
    return stored

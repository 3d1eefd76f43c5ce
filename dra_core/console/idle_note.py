"""The note by which a scheduler's call sees that no file has changed since an idle call.

Most of an idle call goes to importing and checking, so this module imports nothing of that. A note
only ever saves time: one that is lost, damaged or of another version is passed over.
"""

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from dra_core import __version__
from dra_core.errors import DraError

_FORMAT = 1
_TRUSTED_SECONDS = 600  # in case a share reports old sizes and times
_SETTLED_SECONDS = 3  # a file changed twice within one tick of its clock may look the same
_DEEPEST = 6  # links can make a loop of folders
_RECORDS = (".json", ".ok")


class Places(NamedTuple):
    """All that a call reads before it knows whether there is work."""

    whole: Sequence[str]  # files, and folders with all that is in them
    listed: Sequence[str]  # folders of which the names matter, and any records

    @classmethod
    def of(cls, whole: Sequence[Path | None], listed: Sequence[Path]) -> "Places":
        return cls(*([str(p.absolute()) for p in paths if p] for paths in (whole, listed)))


class _Unsettled(Exception):
    """A file has just changed."""


class _Sight:
    """A hash of the places' names, sizes and times. No file is opened."""

    def __init__(self, places: Places, settled: float = float("inf")) -> None:
        self.places = places
        self._settled = settled
        facts = [__version__]
        for path in places.whole:
            facts += self._whole(path, _DEEPEST)
        for path in places.listed:
            facts += (self._of(path), *self._listed(path))
        text = "\n".join(facts)
        self.digest = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()

    def _of(self, path: str, entry: os.DirEntry[str] | None = None) -> str:
        """On Windows an entry brings its facts along, which spares a share a question."""
        try:
            found = entry.stat() if entry else os.stat(path)  # noqa: PTH116  (a Path is slow)
        except OSError as error:
            return f"{path} {error.errno}"
        if max(found.st_mtime, found.st_ctime) > self._settled:
            raise _Unsettled
        return f"{path} {found.st_ino} {found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"

    def _whole(self, path: str, depth: int) -> Iterator[str]:
        yield self._of(path)
        with contextlib.suppress(OSError), os.scandir(path) as entries:
            for entry in entries:
                if depth and entry.is_dir():
                    yield from self._whole(entry.path, depth - 1)
                else:
                    yield self._of(entry.path, entry)

    def _listed(self, path: str) -> list[str]:
        with contextlib.suppress(OSError), os.scandir(path) as entries:
            return [self._of(e.path, e) if e.name.endswith(_RECORDS) else e.name for e in entries]
        return []


def _folder() -> Path:
    given = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    return (Path(given) if given else Path.home() / ".cache") / "dra" / "idle"


class IdleNote:
    """The record that a command last found nothing to do, kept in the account's cache folder."""

    def __init__(self, command: str, config: Path) -> None:
        self.config = config
        key = os.fsencode(f"{command} {config.absolute()}")
        self._name = f"{hashlib.sha256(key).hexdigest()[:32]}.json"
        self._sight: _Sight | None = None
        self._began = time.time()

    def holds(self) -> bool:
        try:
            note = json.loads((_folder() / self._name).read_bytes())
            places = Places(note["whole"], note["listed"])
            return bool(
                note["format_version"] == _FORMAT
                and 0 <= self._began - note["time"] < _TRUSTED_SECONDS
                and note["digest"] == _Sight(places).digest
            )
        except (OSError, RuntimeError, ValueError, LookupError, TypeError):
            return False

    def look(self, find_places: Callable[[], Places]) -> None:
        """Call before the step, so that whatever arrives during it is a change."""
        with contextlib.suppress(_Unsettled, DraError, OSError):  # the step reports an error
            self._sight = _Sight(find_places(), self._began - _SETTLED_SECONDS)

    def write(self) -> None:
        """Call if the step found nothing to do."""
        from dra_core import files

        if (sight := self._sight) is None:
            return
        note = {"format_version": _FORMAT, "time": self._began, "digest": sight.digest}
        with contextlib.suppress(OSError, RuntimeError):  # RuntimeError: the account has no home
            folder = _folder()
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            with files.writing(folder / self._name, sync=False) as file:
                file.write(json.dumps(note | sight.places._asdict()).encode())
            for path in folder.iterdir():
                if path.stat().st_mtime < self._began - _TRUSTED_SECONDS:
                    path.unlink()

"""The check that a request's paths will fit within the limit that Windows sets."""

import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from dra_core.errors import ConfigError
from dra_core.exchange.message import attach, file_stem

WINDOWS_LIMIT = 259  # MAX_PATH, less its closing zero
HASH = "0" * 16  # stands for any hash or token in a name
_SETTINGS = r"SYSTEM\CurrentControlSet\Control\FileSystem"
_SETTING = "LongPathsEnabled"
_UNLIMITED = "\\\\?\\"  # a path that begins so has no such limit


@dataclass(frozen=True)
class Reach:
    """How far below one of a party's folders a request's paths go."""

    key: str
    folder: Path
    below: int  # in characters, with the separator after the folder

    @classmethod
    def of(cls, key: str, folder: Path, paths: Iterable[PurePosixPath]) -> "Reach":
        return cls(key, folder, 1 + max(len(str(path)) for path in paths))

    @property
    def length(self) -> int:
        """As Windows counts: from the drive, in units of UTF-16."""
        units = self._whole.encode("utf-16-le", errors="surrogatepass")
        return len(units) // 2 + self.below

    @property
    def _whole(self) -> str:
        return os.path.abspath(self.folder)  # noqa: PTH100  (a mapped drive must stay a letter)

    def fault(self, limit: int) -> str | None:
        if self.length <= limit or self._whole.startswith(_UNLIMITED):
            return None
        return (
            f"{self.key} is {self._whole}, where this request makes paths of up to {self.length}"
            f" characters. Windows allows {limit} here. Choose a folder whose path has at most"
            f" {limit - self.below} characters."
        )


def longest_in_message(sender: str, run_ids: Iterable[str], sealed: bool) -> str:
    """Its header, a turn's note and a temporary file all have shorter names."""
    if sealed:
        return f"{file_stem(sender, 1)}_{HASH}.sealed"
    return attach(sender, 1, max(run_ids, key=len, default=""), b"").name


def limit_here() -> int | None:
    if sys.platform != "win32":
        return None
    import winreg

    try:
        with winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, _SETTINGS) as settings:
            enabled = winreg.QueryValueEx(settings, _SETTING)[0] == 1
    except OSError:
        enabled = False
    return None if enabled else WINDOWS_LIMIT


def require_short_paths(reaches: Iterable[Reach]) -> None:
    limit = limit_here()
    faults = [fault for reach in reaches if limit and (fault := reach.fault(limit))]
    if faults:
        otherwise = (
            "Or have the center shorten request_id and the longest RunID; or have an administrator"
            f" enable long paths, by setting {_SETTING} to 1 in HKLM\\{_SETTINGS}."
        )
        raise ConfigError("\n".join([*faults, otherwise]))

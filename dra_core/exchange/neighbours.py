"""The signs that a folder in PopMedNet's monitor folder is another program's."""

import contextlib
import re
from pathlib import Path

from dra_core import files
from dra_core.exchange.mailbox import MANIFEST
from dra_core.limits import MAX_HEADER_BYTES

_SAS_ENDINGS = (".sas", ".sas7bdat", ".sas7bcat", ".xpt")
_DEPTH = 3  # down to inputfiles/macros/, without walking a large tree on every look
_LISTED_NOTE = re.compile(rb"^(center|site[0-9a-z]+)_turn[0-9]+\.json,1\r?$", re.MULTILINE)


def is_foreign_manifest(path: Path) -> bool:
    """Each of ours lists the note of its turn."""
    content = files.read(path, MAX_HEADER_BYTES)
    return content is not None and not _LISTED_NOTE.search(content)


def foreign_file(folder: Path, depth: int = _DEPTH) -> Path | None:
    """A file that shows the folder to be another program's, if there is one."""
    for name in files.names_in(folder):
        path = folder / name
        if name.lower().endswith(_SAS_ENDINGS):
            return path
        if name.lower() == MANIFEST and is_foreign_manifest(path):
            return path
        with contextlib.suppress(PermissionError):
            if depth > 1 and path.is_dir() and (found := foreign_file(path, depth - 1)):
                return found
    return None

"""The report's figures, each as a file of its own."""

from collections.abc import Iterable
from pathlib import Path

from dra_center.report.parts import Picture
from dra_core import files

_FOLDER = "figures"
_OPENING = b'<?xml version="1.0" encoding="utf-8"?>\n<!-- From the report of dra-center -->\n'
_NAMESPACES = 'xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink"'


def figure_files(msoc: Path, pictures: Iterable[Picture]) -> dict[Path, bytes | None]:
    """None for a figure of an earlier report. A file that a person put there stays."""
    folder = msoc / _FOLDER
    folder.mkdir(exist_ok=True)
    contents: dict[Path, bytes | None] = {
        path: None
        for path in folder.glob("*.svg")
        if (files.read(path, len(_OPENING)) or b"").startswith(_OPENING)
    }
    for picture in pictures:
        if picture.svg:
            svg = picture.svg.replace("<svg", f"<svg {_NAMESPACES}", 1)
            contents[folder / f"{picture.name}.svg"] = _OPENING + svg.encode()
    return contents

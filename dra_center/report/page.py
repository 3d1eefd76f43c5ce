"""The page `msoc/report.html`, and the workbook and the figures' files that go with it."""

from collections.abc import Iterable
from pathlib import Path

import jinja2

from dra_center.exports.files import replace_all
from dra_center.exports.runs import load_runs
from dra_center.protocol.blinding import StudyDesign
from dra_center.protocol.results import REPORT, Results
from dra_center.report import widths, wording
from dra_center.report.details import Details
from dra_center.report.drawing import Gallery
from dra_center.report.elements import Picture
from dra_center.report.summary import summary
from dra_center.report.suppression import Suppression
from dra_center.report.workbook import WORKBOOK, workbook
from dra_core import files
from dra_core.spec.request import Request
from dra_core.text import counted, one_line, printable

_MOST_UNFOLDED = 3
_OPENING = b'<?xml version="1.0" encoding="utf-8"?>\n<!-- From the report of dra-center -->\n'
_NAMESPACES = 'xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink"'


def _figure_files(msoc: Path, pictures: Iterable[Picture]) -> dict[Path, bytes | None]:
    """Each figure's SVG file, and None for an earlier report's. A person's own files stay."""
    folder = msoc / "figures"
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


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"printable": printable, "counted": counted}
    environment.filters["pieces"] = widths.pieces
    environment.tests["tight"] = widths.is_tight
    return environment.get_template("report.html.j2")


def write_report(msoc: Results, request: Request) -> Path:
    runs = load_runs(msoc, request)
    gallery = Gallery(len(runs))
    records = [run.record for run in runs]
    hiding = Suppression(runs, request.settings.suppress_under)
    opening = summary(runs, hiding, gallery, StudyDesign.kept_in(request.settings.request_dir))
    details = [Details(run, hiding, gallery) for run in runs]
    title = one_line(request.settings.title or records[0].request_id)
    key = hiding.is_on * (
        f"{wording.HIDDEN} Hidden: a count from 1 to {hiding.least - 1}, or a number from which "
        "one could be worked out."
    )
    html = _template().render(
        title=title,
        request_id=records[0].request_id,
        written=max(record.written for record in records),
        sites=list(dict.fromkeys(site for run in runs for site in run.spec.sites)),
        current_sites=request.sites,
        key=key,
        summary=opening,
        details=details,
        unfolded=len(runs) <= _MOST_UNFOLDED
        and not any(run.answer or run.spec.blind for run in runs),
        most_figures=len(gallery.pictures) * gallery.is_full,
    )
    path = msoc.folder / REPORT
    contents: dict[Path, bytes | None] = {
        path: html.encode(),
        msoc.folder / WORKBOOK: workbook(title, key, opening, details),
    }
    replace_all(contents | _figure_files(msoc.folder, gallery.pictures.values()))
    return path

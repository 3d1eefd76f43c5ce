"""Assemble `msoc/report.html`."""

from pathlib import Path

import jinja2

from dra_center.protocol.results import REPORT, Results
from dra_center.report.sections import RunPage
from dra_core import files
from dra_core.spec.request import Request
from dra_core.text import counted, printable


def write_report(msoc: Results, request: Request) -> Path:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"printable": printable, "counted": counted}
    template = environment.from_string(
        Path(__file__).with_name("report.html.j2").read_text(encoding="utf-8")
    )
    records = msoc.records()
    sites = list(dict.fromkeys(site for record in records for site in record.spec["dp_cd_list"]))
    html = template.render(
        request_id=records[0].request_id,
        written=max(record.written for record in records),
        sites=sites,
        current_sites=request.sites,
        pages=[RunPage(msoc, record) for record in records],
    )
    path = msoc.folder / REPORT
    files.write(path, html.encode())
    return path

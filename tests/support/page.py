"""The tables of a report, without a browser."""

import html
import re


def text_of(markup):
    return html.unescape(re.sub(r"<[^>]+>", "", markup))


def grids(msoc, caption):
    """The rows of each table of the page whose caption has these words."""
    tables = re.findall(r"<table>.*?</table>", (msoc / "report.html").read_text("utf-8"), re.S)
    return [
        [
            [text_of(cell) for cell in re.findall(r"<td.*?</td>", row)]
            for row in re.findall(r"<tr><td.*?</tr>", table)
        ]
        for table in tables
        if re.search(f"<caption>[^<]*{caption}", table)
    ]


def words(msoc):
    return text_of((msoc / "report.html").read_text("utf-8"))

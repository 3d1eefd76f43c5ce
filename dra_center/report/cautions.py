"""What the summary says against its runs: failures, what the sites held back, and warnings."""

import re
from collections.abc import Iterable, Iterator, Sequence

from dra_center.exports.runs import Row, Run
from dra_center.report import counts, wording
from dra_center.report.elements import Cell, Element, Heading, Remark, Tabulation
from dra_center.report.suppression import Suppression
from dra_core.text import listing, one_line

HELD = "What the sites held back or made coarse"
IN_FULL = "Each run's table held_back has these in full."
_LEFT_OUT = re.compile(r"([\d,]+) rows? (?:was|were) left out: ")
_NOTABLE_LOSS = 0.05  # of the rows read. The attrition has any smaller one.


def _remarks(
    heading: str, said: Iterable[tuple[Run, str]], hiding: Suppression
) -> Iterator[Element]:
    """Messages of one kind, each given once for all the runs that say it."""
    by_text: dict[str, dict[str, None]] = {}
    for run, text in said:
        by_text.setdefault(wording.glossed(run, hiding.prose(text)), {})[run.label] = None
    for text, labels in by_text.items():
        yield Remark(text, f"{heading}: {'; '.join(labels)}.")


def endings(runs: Sequence[Run], hiding: Suppression) -> Iterator[Element]:
    for ending in ("failed", "not converged"):
        ended = ((run, run.record.reason) for run in runs if run.record.ending == ending)
        yield from _remarks(ending.capitalize(), ended, hiding)


def own_warnings(run: Run) -> list[str]:
    """Those that are in no table: neither what was held back, nor a small loss of rows."""
    held = {row["Note"] for row in run.rows("held_back")}
    steps = counts.attrition(run)

    def is_small_loss(warning: str) -> bool:
        lost = _LEFT_OUT.match(warning)
        least = _NOTABLE_LOSS * steps.read.value if steps else 0
        return lost is not None and int(lost[1].replace(",", "")) < least

    return [text for text in run.record.warnings if text not in held and not is_small_loss(text)]


def _echoes(warning: str, scoring: Sequence[str]) -> bool:
    """Whether it only counts again the rows that the propensity run left out, and says why."""
    lost = _LEFT_OUT.match(warning)
    if not lost or warning != f"{lost[0]}{lost[1]} for no propensity score.":
        return False
    return any(text.startswith(lost[0]) for text in scoring)


def warnings(runs: Sequence[Run], hiding: Suppression) -> Iterator[Element]:
    by_key = {run.spec.key: own_warnings(run) for run in runs}
    said = (
        (run, warning)
        for run in runs
        for warning in by_key[run.spec.key]
        if not _echoes(warning, by_key.get((run.spec.ps_runid or "").casefold(), ()))
    )
    yield from _remarks("Warning", said, hiding)


def _in_brief(row: Row) -> str:
    """Each site's refusal of a subgroup or period has its own reasons and remedies."""
    note: str = row["Note"]
    subject, _, reasons = note.partition(" has no fit: ")
    sites = dict.fromkeys(re.findall(r"\bsite (\w+): refused by", reasons))
    if not sites:
        return note
    guards = dict.fromkeys(re.findall(r"refused by (\w+)", reasons))
    return f"{subject} has no fit: site {listing(sites)} refused it, by {listing(guards)}."


def held_alike(runs: Sequence[Run]) -> Iterator[tuple[list[Run], Row]]:
    """Like runs share a row. Of those that may lack up to so many people, it gives the most."""
    alike: dict[tuple[str, str, str], list[tuple[Run, Row]]] = {}
    for run in runs:
        for row in run.rows("held_back"):
            note = "" if row["People"] else _in_brief(row)
            alike.setdefault((row["What"], row["How"], note), []).append((run, row))
    for _, found in sorted(alike.items(), key=lambda each: each[0][:2]):
        row = max((row for _, row in found), key=lambda row: row["People"] or 0)
        yield list(dict.fromkeys(run for run, _ in found)), row | {"Note": _in_brief(row)}


def held_back(runs: Sequence[Run], hiding: Suppression) -> Tabulation:
    rows: list[list[str | Cell]] = []
    for alike, row in held_alike(runs):
        note = one_line(wording.glossed(alike[0], hiding.prose(row["Note"])))
        labels = "; ".join(run.label for run in alike)
        rows.append([one_line(row["What"]), row["How"].capitalize(), labels, Cell(note, "long")])
    columns = [Heading(head, False) for head in ("What", "How", "Analyses", "Note")]
    return Tabulation.of(HELD, columns, rows, IN_FULL, "Checks")

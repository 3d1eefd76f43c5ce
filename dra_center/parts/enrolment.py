"""The tables of who is in a run, and why the others are not."""

from collections.abc import Iterator

from dra_center.findings.cohort import Enrolment
from dra_center.findings.held import Held, How
from dra_center.findings.part import CenterPart, Finding
from dra_center.findings.people import all_heads
from dra_center.parts import FirstRound
from dra_center.tables.run import row_counts

ROWS_EACH, ONE_EACH = "Rows for Each Person", "One"
_BLANK = (
    "The number of rows read is left blank, since it would show that a few were left out "
    "(min_cell_size). So are the first steps of attrition."
)


class RowTables(CenterPart):
    """The part that makes `nobs`, `left_out` and `attrition`."""

    def __init__(self, rows: Enrolment) -> None:
        self._rows = rows

    def warnings(self) -> list[str]:
        return list(self._rows.warnings())

    def finish(self) -> Finding:
        facts = [(ROWS_EACH, "Several, for some")] * self._rows.repeats_people
        facts += [(ROWS_EACH, ONE_EACH)] * _has_one_row_each(self._rows)
        finding, hidden = Finding(row_counts(self._rows), [*facts]), self._rows.hidden
        if hidden and hidden.sites[0]:
            finding.held.append(Held("Rows read", How.HELD, _BLANK, int(hidden.sites[0])))
        return finding


def _has_one_row_each(rows: Enrolment) -> bool:
    """Whether ids show it, where entry_var could as well mean start-stop rows."""
    if not rows.plan.rows.entry or rows.repeats_people:
        return False
    is_counted = rows.plan.tells_people_apart and all_heads(rows).people == rows.people
    return rows.knows_repeats or is_counted


def begin(first: FirstRound) -> Iterator[CenterPart]:
    yield RowTables(first.rows)

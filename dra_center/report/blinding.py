"""What the report says of a request that is blind, or was."""

from collections.abc import Iterator, Sequence

from dra_center.exports.runs import GROUPS, Run
from dra_center.protocol.blinding import StudyDesign
from dra_center.report import counts, wording
from dra_center.report.elements import Cell, Element, Heading, Remark, Tabulation
from dra_center.report.suppression import Suppression


def history(runs: Sequence[Run], fixed: StudyDesign | None) -> Iterator[Element]:
    """`fixed` is the runs as they stood when they were last blind."""
    if fixed is None:
        return
    now = StudyDesign.of(run.spec for run in runs)
    digest = f"The digest of the runs is {now.digest}."
    if any(run.spec.blind for run in runs):
        unseen = "Of each outcome, the sites have returned only one total of events."
        yield Remark(f"{unseen} {digest}", "This report is blind to the results.")
    elif changes := "; ".join(now.changes_since(fixed)):
        before = f"When blind was lifted it was {fixed.digest}."
        heading = f"The runs changed after blind was lifted ({changes})."
        yield Remark(f"{digest} {before}", heading)
    else:
        yield Remark(f"The runs were fixed blind to the results, and have not changed. {digest}")


def designs(runs: Sequence[Run], hiding: Suppression) -> Iterator[Element]:
    """In place of the estimates."""
    columns = [
        *(Heading(head, False) for head in ("Analysis", "Outcome")),
        *(Heading(head, over="Before the design") for head in (counts.unit(runs), "Events")),
        *(
            Heading(head, over="After it")
            for head in (counts.unit(runs), *wording.group_names(runs))
        ),
    ]
    rows: list[list[str | Cell]] = []
    for run in runs:
        before, after = (counts.headcounts(run, stage) for stage in ("before", run.last_stage))
        sizes = (*before[counts.ALL], *(after[group].people for group in (counts.ALL, *GROUPS)))
        name = Cell(wording.analysis(run), run_id=run.id)
        rows.append([name, run.outcome, *map(hiding.text, sizes)])
    note = counts.reduced_note(runs).strip()
    yield Tabulation.of("The people and events of each design", columns, rows, note, "Design")

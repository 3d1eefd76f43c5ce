"""Runs that ended with no copy of their results kept, as under version 0.1."""

import numpy as np

from dra_center.findings.part import Finding
from dra_center.protocol.folder import RequestFolder
from dra_center.protocol.replay import Replay, analysing
from dra_center.protocol.results import RunRecord, as_parquet
from dra_center.protocol.state import RequestState, RunState
from dra_core.errors import DraError
from dra_core.records.replies import RowCounts
from dra_core.records.tasks import Coding, Propensity

LOST = "cannot be made again from its messages. To have them, add the run under a new RunID."


def replayed(replay: Replay, run: RunState, state: RequestState) -> Finding | None:
    """None if the replies are gone, or are not enough for today's code."""
    if run.is_of_earlier_release:
        return None
    try:
        with analysing():
            analysis, _ = replay.analysis(run, state)
            return None if analysis.ask() else analysis.finish()
    except DraError:
        return None


def restore(
    folder: RequestFolder, replay: Replay, run: RunState, record: RunRecord, state: RequestState
) -> None:
    lost = [name for name in record.tables if not folder.msoc.has_table(record.run_id, name)]
    finding = replayed(replay, run, state) if lost else None
    found = {n: as_parquet(finding.tables[n]) for n in lost if finding and n in finding.tables}
    if gone := [name for name in lost if name not in found]:
        kept = tuple(name for name in record.tables if name not in gone)
        warnings = (*record.warnings, f"The deleted tables {', '.join(gone)} {LOST}")
        record = record.model_copy(update={"tables": kept, "warnings": warnings})
    folder.msoc.write(record, found, anew=False)


def scores(
    folder: RequestFolder, replay: Replay, run: RunState, state: RequestState
) -> Propensity | None:
    """From the run's own table of estimates, so that they are the ones that it reported."""
    spec = run.as_sent
    status = folder.msoc.table(spec.run_id, "convrg_status")["Status"][0].as_py()
    if status == 2 and not spec.by_site:
        return None
    terms = folder.task_of(*run.steps[-1])[Coding].terms
    beta = folder.msoc.table(spec.run_id, "p_est")["Estimate"].to_numpy()
    slopes = np.array(beta[-len(terms) :])
    intercept = 0.0 if spec.no_intercept else float(beta[0] + slopes @ terms.centre)
    counts = replay.pool(spec, *run.steps[0], state).total(RowCounts)
    share = counts.event_weight / counts.weight
    return Propensity(terms.variable, terms.level, terms.centre, intercept, slopes, share)

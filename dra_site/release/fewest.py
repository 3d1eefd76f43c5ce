"""For `dra-site show`: the fewest rows behind any number in a record, or a difference of two."""

from collections.abc import Iterator

import numpy as np

from dra_core.parts.event_count import EventCount
from dra_core.parts.overlap import ScoreBins
from dra_core.plan import Plan
from dra_core.records import replies
from dra_core.records.patterns import PatternsFound, RecordDoubts
from dra_core.records.record import Reply
from dra_site.release.coarsen import Floor
from dra_site.release.counts import Counts
from dra_site.release.drafts import Piece

_OF_TERMS = {"term", "coef", "sum", "column", "node", "near_node"}


def fewest_behind(record: Reply, counts: Counts, plan: Plan, floor: Floor) -> int:
    """It is 0 where that is not known."""
    if isinstance(record, PatternsFound | RecordDoubts):  # a yes or a no, and no count
        return 0
    found = [counts.rows, *_of_its_groups(record, counts, plan, floor)]
    is_of_terms = any(_OF_TERMS.intersection(c.axes) for c in record.columns)
    if record.grain == "site" and not isinstance(record, replies.Declined | replies.Notices):
        found += [counts.events, counts.rows - counts.events]
    if is_of_terms or isinstance(record, replies.ResidualBins):
        found += [rows for split in counts.splits for rows in split.rows.tolist()]
        found += counts.unusual.values()
    if is_of_terms:
        found.append(counts.pairs.fewest)
    return min((int(rows) for rows in found if rows), default=0)


def _of_its_groups(record: Reply, counts: Counts, plan: Plan, floor: Floor) -> Iterator[int]:
    """Under `Freq` a record's own counts are not of rows, so a lower bound stands in for them."""
    repeated = plan.rows.freq is not None
    match record:
        case replies.RowCounts():
            yield from record.left_out
        case EventCount():
            yield from counts.splits[-1].rows
        case replies.OutcomeValues():
            yield from (counts.codes[code] for code in record.event + record.other)
        case replies.Strata() if plan.model.pools_risk_sets:
            yield from counts.strata.rows
        case replies.Strata() | replies.ResidualBins():
            yield from [floor.rows] if repeated else record.people
        case ScoreBins():
            yield from [floor.rows] if repeated else record.people
        case replies.Baseline():
            yield max(floor.rows, floor.events) if record.thinned else 1
        case replies.EventTimes():
            yield from [1] if repeated else record.count
        case _ if record.grain == "event_time":
            yield 1
    if isinstance(record, replies.Strata | replies.OutcomeBins):
        sides = np.append(record.events, record.people - record.events)
        yield from np.minimum(sides, 1) if repeated else sides
    if isinstance(record, replies.Strata):
        yield from (record.merged_events, record.merged_people - record.merged_events)


def fewest_in_piece(piece: Piece) -> int:
    return int(min(filter(None, piece.fewest), default=0))

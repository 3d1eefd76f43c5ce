"""For `pool.py`: open the sites' masked sums, as the records of one site that has all the rows."""

import collections
from collections.abc import Mapping

import numpy as np

from dra_core.crypto.masks import opened
from dra_core.errors import RunError
from dra_core.plan import Plan
from dra_core.records.catalogue import REPLIES
from dra_core.records.masked import HELD, MaskedSums, Name
from dra_core.records.parcel import Parcel
from dra_core.records.raw_sums import Fields, records_of, unpacked
from dra_core.records.record import Reply, columns_of
from dra_core.records.replies import RowCounts
from dra_core.records.study import Description, HeldBack

_KINDS = {kind.wire: kind for kind in REPLIES if kind.can_be_masked()}
_MISMATCH = (
    "the sites' masks do not cancel, so no sum opens. Have every party compare the fingerprint "
    "that `check` prints, and the version of its dra. Then use --retry."
)


def _totals(sums: Mapping[str, MaskedSums]) -> tuple[dict[Name, list[int]], dict[Name, int]]:
    """Of what every site sent; and how many hold back each piece that some do."""
    by_site = [record.by_name for record in sums.values()]
    names = {text: Name.parse(text) for text in by_site[0] if all(text in s for s in by_site)}
    totals = {name: opened([own[text] for own in by_site]) for text, name in names.items()}
    held = {name: sum(total) for name, total in totals.items() if name.table == HELD and total}
    held = {name: count for name, count in held.items() if count}
    found = {}
    for name, total in totals.items():
        if Name(name.tag, name.piece, HELD) in held:
            continue
        if total is None:
            raise RunError(_MISMATCH)
        found[name] = total
    if not all(0 < count <= len(sums) for count in held.values()):
        raise RunError(_MISMATCH)
    return {name: total for name, total in found.items() if name.table != HELD}, held


def unmasked(plan: Plan, sums: Mapping[str, MaskedSums]) -> Parcel:
    plans = {"": plan} | dict(plan.repeats())
    totals, held = _totals(sums)
    pieces: dict[tuple[str, str], dict[type[Reply], Fields]] = collections.defaultdict(dict)
    for name, total in totals.items():
        kind = _KINDS[name.table]
        (column,) = (column for column in columns_of(kind) if column.field == name.field)
        fields = pieces[name.tag, name.piece].setdefault(kind, {})
        fields[name.field] = unpacked(total, column, name.shape)
    by_tag: dict[str, list[Reply]] = {tag: [] for tag in plans}
    for (tag, piece), raw in pieces.items():
        by_tag[tag] += records_of(plans[tag], piece, raw)
    parcels = {}
    for tag, records in by_tag.items():
        # A name stands once for each site that held its piece back.
        names = tuple(n.piece for n, count in held.items() if n.tag == tag for _ in range(count))
        parcels[tag] = _parcel([*records, *([HeldBack(names)] if names else [])])
    return Parcel(parcels.pop(""), parcels)


def _parcel(records: list[Reply]) -> Parcel:
    variables = [record for record in records if isinstance(record, Description)]
    parcel = Parcel(record for record in records if not isinstance(record, Description))
    if variables:
        parcel = parcel.having(Description.joined(variables))
    if counts := parcel.get(RowCounts):  # adding leaves out the reasons that no row has
        parcel = parcel.having(counts.plus(RowCounts(0, 0, 0, 0, 0, 0, (), np.zeros(0, np.int64))))
    return parcel

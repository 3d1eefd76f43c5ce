"""For `pool.py`: open the sites' masked sums, as the records of one site that has all the rows."""

import collections
from collections.abc import Iterator, Mapping

import numpy as np

from dra_core.catalogue import REPLIES
from dra_core.crypto.masks import opened
from dra_core.crypto.slots import unlocked
from dra_core.errors import RunError
from dra_core.parts import variants_of
from dra_core.parts.description import Description
from dra_core.plan import Plan
from dra_core.raw_sums import Fields, records_of, unpacked
from dra_core.records.masked import HELD, AgreedLevels, MaskedSums, Name, as_bytes
from dra_core.records.parcel import Parcel
from dra_core.records.record import Reply
from dra_core.records.replies import RowCounts
from dra_core.records.site_results import KEYS, LockedResults
from dra_core.records.study import HeldBack
from dra_core.values.labels import in_order

_KINDS = {kind.wire: kind for kind in REPLIES if kind.can_be_masked()}
_MISMATCH = (
    "the sites' masks do not cancel, so no sum opens. Have every party compare the fingerprint "
    "that `check` prints, and the version of its dra. Then use --retry."
)

Place = tuple[str, str]  # a section's tag, and a piece's name


def _totals(sent: Mapping[str, Parcel]) -> tuple[dict[Name, list[int]], dict[Place, int]]:
    """Of what every site sent; and how many hold back each piece that some do."""
    by_site = [parcel[MaskedSums].by_name for parcel in sent.values()]
    totals, held = {}, {}
    for text in dict.fromkeys(text for own in by_site for text in own):
        name = Name.parse(text)
        if all(text in own for own in by_site):
            totals[name] = opened([own[text] for own in by_site])
        elif name.table == HELD:  # the sites do not have it in one form
            held[name[:2]] = 1
    held |= {n[:2]: sum(t) for n, t in totals.items() if n.table == HELD and t and any(t)}
    found = {name: total for name, total in totals.items() if name[:2] not in held}
    if None in found.values() or not all(0 < count <= len(sent) for count in held.values()):
        raise RunError(_MISMATCH)
    return {name: t for name, t in found.items() if name.table != HELD and t is not None}, held


def unmasked(plan: Plan, sent: Mapping[str, Parcel]) -> tuple[Parcel, dict[str, Parcel]]:
    """The network's records, and each site's reply with those of its own results that open."""
    totals, held = _totals(sent)
    pieces: dict[Place, dict[type[Reply], Fields]] = collections.defaultdict(dict)
    by_site = dict(sent)
    for name, total in totals.items():
        if name.table == KEYS:
            for site, secret in zip(in_order(plan.sites), total, strict=True):
                by_site[site] = by_site[site].having(*_own(sent[site], name.piece, secret))
            continue
        kind = _KINDS[name.table]
        (column,) = (column for column in kind.columns if column.field == name.field)
        pieces[name[:2]].setdefault(kind, {})[name.field] = unpacked(total, column, name.shape)
    any_site, parcels = next(iter(sent.values())), {}
    for tag, each in {"": plan, **dict(variants_of(plan))}.items():
        agreed = (any_site.sections.get(tag, Parcel()) if tag else any_site).get(AgreedLevels)
        levels = agreed.by_name if agreed else {}
        settled = each.with_levels(levels)
        records = [
            record
            for (section, piece), raw in pieces.items()
            if section == tag
            for record in records_of(settled, piece, raw, levels.get(piece, ()))
        ]
        # A name stands once for each site that held its piece back.
        names = tuple(piece for (t, piece), count in held.items() if t == tag for _ in range(count))
        parcels[tag] = _parcel([*records, *([HeldBack(names)] if names else [])])
    return Parcel(parcels.pop(""), parcels), by_site


def _own(parcel: Parcel, piece: str, secret: int) -> Iterator[Reply]:
    results = parcel[LockedResults]
    parts = np.split(results.locked, np.cumsum(results.size)[:-1])
    content = unlocked(secret, as_bytes(parts[results.piece.index(piece)]))
    if content is None:
        raise RunError(_MISMATCH)
    yield from (each for each in Parcel.from_parquet(content, REPLIES) if isinstance(each, Reply))


def _parcel(records: list[Reply]) -> Parcel:
    variables = [record for record in records if isinstance(record, Description)]
    parcel = Parcel(record for record in records if not isinstance(record, Description))
    if variables:
        parcel = parcel.having(Description.joined(variables))
    if counts := parcel.get(RowCounts):  # adding leaves out the reasons that no row has
        parcel = parcel.having(counts.plus(RowCounts(0, 0, 0, 0, 0, 0, (), np.zeros(0, np.int64))))
    return parcel

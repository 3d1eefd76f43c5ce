"""One round's replies for one run. This is the only place where they are opened, and added."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from dra_core.catalogue import REPLIES
from dra_core.errors import BadMessage, RunError
from dra_core.limits import MAX_EVENT_TIMES
from dra_core.maths.arrays import Floats, Ints, Labels, positions, sum_by
from dra_core.maths.cells import Cells
from dra_core.maths.cox import Events
from dra_core.maths.rank import triangle
from dra_core.parts.enrolment import SeveralRows, as_clustered
from dra_core.plan import Plan
from dra_core.records import replies as sent
from dra_core.records import study
from dra_core.records.masked import AgreedLevels, MaskedSums, Note, SealedCounts
from dra_core.records.parcel import Parcel
from dra_core.records.record import P, Reply
from dra_core.records.shapes import Terms
from dra_core.records.site_results import SITE_PIECES
from dra_core.values.labels import in_order

_NETWORK = "total"

# A first round is in each site's own terms. This gives, for a site and for each axis by name, the
# matrix that turns its sums into those of the pooled terms.
Recoding = Callable[[str], Mapping[str, Floats]]


@contextlib.contextmanager
def blaming(site: str) -> Iterator[None]:
    try:
        yield
    except BadMessage as error:
        raise BadMessage(f"site {site}: {error}. Check that its dra is up to date.") from error


def _recoded(record: P, matrices: Mapping[str, Floats]) -> P:
    record.expect(**{axis: matrix.shape[1] for axis, matrix in matrices.items()})
    fields = {}
    for column in record.columns:
        value = getattr(record, column.field)
        for at, axis in enumerate(column.axes):
            if axis in matrices:
                value = np.moveaxis(np.tensordot(matrices[axis], value, (1, at)), 0, at)
        fields[column.field] = value
    return dataclasses.replace(record, **fields)


@dataclass(frozen=True)
class MergedTimes:
    labels: Labels
    cells: Cells
    events: Events
    cell_of: dict[str, Ints]  # for each site's own event times


class Pool:
    """All the sites' replies to one task, to be read one by one or added up.

    Under secure sums the total stands as one site, and `by_site` has only what is not masked.
    """

    def __init__(
        self, parcels: Mapping[str, Parcel], as_sent: Mapping[str, Parcel] | None = None
    ) -> None:
        self._parcels = parcels
        self._as_sent = parcels if as_sent is None else as_sent

    @classmethod
    def opened(cls, plan: Plan, contents: Mapping[str, bytes]) -> "Pool":
        parcels = {}
        for site, content in contents.items():
            with blaming(site):
                parcels[site] = Parcel.from_parquet(content, REPLIES)
        if not plan.secure_sums:
            return cls(parcels)
        from dra_center.unmasking import unmasked

        cls(parcels).each(MaskedSums)
        total, parcels = unmasked(plan, parcels)
        return cls({_NETWORK: total}, parcels)

    def settled(self, plan: Plan) -> Plan:
        """With the levels on which the sites have agreed, and the errors that fit."""
        plan = as_clustered(plan, self.total_of_those_sent(SeveralRows))
        levels = next(iter(self.by_site(AgreedLevels).values()), None)
        return plan.with_levels(levels.by_name) if levels else plan

    def notes_to_relay(self) -> list[Note]:
        """If some site has held something back, and may not once it knows the network's counts."""
        records = (record for parcel in self._parcels.values() for _, record in parcel.tagged())
        held = {name for each in records if isinstance(each, study.HeldBack) for name in each.what}
        # The network's counts never release a site's own results.
        if len(self.by_site(SealedCounts)) < len(self._as_sent) or held.issubset(SITE_PIECES):
            return []
        sealed = Pool(self._as_sent).each(SealedCounts, note=1)
        return [note for own in sealed.values() for note in own.notes]

    def section(self, tag: str) -> "Pool":
        def of(parcels: Mapping[str, Parcel]) -> dict[str, Parcel]:
            return {site: parcel.sections.get(tag, Parcel()) for site, parcel in parcels.items()}

        return Pool(of(self._parcels), of(self._as_sent))

    def among(self, sites: Iterable[str]) -> "Pool":
        return Pool({site: self._parcels[site] for site in sites})

    def changed(self, change: Callable[[str, Parcel], Parcel]) -> "Pool":
        parcels = {}
        for site, parcel in self._parcels.items():
            with blaming(site):
                parcels[site] = change(site, parcel)
        return Pool(parcels)

    def expect(self, **lengths: int) -> None:
        for site, parcel in self._parcels.items():
            with blaming(site):
                parcel.expect(**lengths)

    def has(self, kind: type[Reply]) -> bool:
        """Whether every site has sent it."""
        return all(kind in parcel for parcel in self._parcels.values())

    def each(self, kind: type[P], recoding: Recoding | None = None, **lengths: int) -> dict[str, P]:
        """A record that every site must have sent."""
        found = {}
        for site, parcel in self._parcels.items():
            with blaming(site):
                record = parcel[kind].expect(**lengths)
                found[site] = _recoded(record, recoding(site)) if recoding else record
        return found

    def by_site(self, kind: type[P], recoding: Recoding | None = None) -> dict[str, P]:
        """From those sites that sent it."""
        return Pool(self._as_sent)._of_those_with(kind).each(kind, recoding)

    def _of_those_with(self, kind: type[Reply]) -> "Pool":
        return Pool({site: parcel for site, parcel in self._parcels.items() if kind in parcel})

    def total(self, kind: type[P], recoding: Recoding | None = None, **lengths: int) -> P:
        if kind.combine != "sum":
            raise TypeError(f"{kind.wire} does not add")
        return functools.reduce(kind.plus, self.each(kind, recoding, **lengths).values())

    def total_of_those_sent(
        self, kind: type[P], recoding: Recoding | None = None, **lengths: int
    ) -> P | None:
        senders = self._of_those_with(kind)
        return senders.total(kind, recoding, **lengths) if senders._parcels else None

    @functools.cached_property
    def held_back(self) -> collections.Counter[str]:
        found = (parcel.get(study.HeldBack) for parcel in self._parcels.values())
        return collections.Counter(name for held in found if held for name in held.what)

    def holding_back(self, piece: str) -> int:
        """How many sites did."""
        return self.held_back[piece]

    def notices(self) -> Iterator[str]:
        for site, notices in self.by_site(sent.Notices).items():
            # The fit puts a trend that was held back in `held_back`.
            yield from (f"Site {site}: {text}" for text in notices.text if text != sent.NO_TREND)

    def mean(self, values: Mapping[str, Floats | float]) -> Floats:
        """Weighted, and as offsets from one site's, so that a constant's mean is exact."""
        weights = np.array([counts.weight for counts in self.each(sent.RowCounts).values()])
        by_site = np.array(list(values.values()))
        base = by_site[weights.argmax()]
        return np.asarray(base + weights @ (by_site - base) / weights.sum())

    def moments(self, terms: Terms) -> tuple[Terms, Floats]:
        """These terms centred on their pooled means, and their covariance."""
        moments, counts = self.each(sent.Moments), self.each(sent.RowCounts)
        means = {site: terms.uncentred.recoding(m.terms)[1:, 0] for site, m in moments.items()}
        terms = terms.centred_on(self.mean(means))
        scatter = np.zeros((len(terms), len(terms)))
        for site, own in moments.items():
            to = terms.recoding(own.terms)
            offset, select = to[1:, 0], to[1:, 1:]
            scatter += select @ own.scatter @ select.T
            scatter += counts[site].weight * np.outer(offset, offset)
        return terms, scatter / self.total(sent.RowCounts).weight

    def factors(self, terms: Terms, size: int, centre: float) -> dict[str, Floats]:
        """Each site's, for the last `size` of [1, terms] and then the outcome less `centre`."""
        moments, factors = self.each(sent.Moments), {}
        for site, own in self.each(sent.Triangle).items():
            to = terms.recoding(moments[site].terms)[-size:]
            outcome = own.factor[:, -1] + (own.outcome_centre - centre) * own.factor[:, 0]
            factors[site] = np.column_stack([own.factor[:, :-1] @ to.T, outcome])
        return factors

    def factor(self, terms: Terms, size: int, centre: float) -> Floats:
        """That of all the rows: a QR of the sites' stacked factors."""
        return triangle(np.vstack(list(self.factors(terms, size, centre).values())))

    def times(self, kind: type[sent.EventTimes]) -> MergedTimes:
        """The union of the sites' event times."""
        by_site = self.each(kind)
        parts = by_site.values()
        labels = tuple(in_order(label for part in parts for label in part.labels))
        group = np.concatenate([positions(part.labels, labels)[part.group] for part in parts])
        cells, cell = Cells.distinct(group, np.concatenate([part.time for part in parts]))
        if len(cells) > MAX_EVENT_TIMES:
            raise RunError(
                f"there are over {MAX_EVENT_TIMES:,} event times, the limit. Set time_unit."
            )
        count = sum_by(cell, np.concatenate([part.count for part in parts]) * 1.0, len(cells))
        weight = sum_by(cell, np.concatenate([part.weight for part in parts]), len(cells))
        cell_of = np.split(cell, np.cumsum([len(part.time) for part in parts])[:-1])
        return MergedTimes(
            labels,
            cells,
            Events(count.astype(np.int64), weight),
            dict(zip(by_site, cell_of, strict=True)),
        )

"""Compare how the sites read each column, so that sites that differ are never added."""

import collections
from collections.abc import Iterator

from dra_center.pool import Pool
from dra_core.errors import RunError
from dra_core.parts.description import Description, described
from dra_core.plan import Plan
from dra_core.records.kinds import ColumnKinds, Doubt, ReadAs
from dra_core.records.parcel import Parcel
from dra_core.records.shapes import NUMERIC
from dra_core.records.study import HeldBack
from dra_core.text import counted, listing
from dra_core.values.labels import case_warning, differ_only_in_case

_WORDS = ("dates", "numbers", "text", "numbers or text")  # in the order of ReadAs


def _total(plan: Plan, first: Pool) -> ColumnKinds | None:
    named = len(plan.columns_judged)
    return first.total_of_those_sent(
        ColumnKinds, named=named, read_as=len(ReadAs), doubt=len(Doubt)
    )


def require_one_kind(plan: Plan, first: Pool) -> None:
    total, faults = _total(plan, first), []
    for at, sites in enumerate(total.sites.tolist() if total else ()):
        some_dates = 0 < sites[ReadAs.DATES] < sum(sites)
        if some_dates or (sites[ReadAs.ORDERED_NUMBERS] and sites[ReadAs.ORDERED_TEXT]):
            ways = (
                f"{_WORDS[way]} at {_who(first, at, way, sites[way])}"
                for way in ReadAs
                if sites[way]
            )
            faults.append(f'column "{plan.columns_judged[at]}" is read as {" but as ".join(ways)}')
    if faults:
        raise RunError(
            f"{'; '.join(faults)}. Sites that differ are not added. Under column_kinds, say "
            "whether each is a date, a number or text."
        )


def _who(first: Pool, at: int, way: int, count: int) -> str:
    named = [site for site, own in first.by_site(ColumnKinds).items() if own.sites[at, way]]
    return f"site{'s' * (count > 1)} {listing(named)}" if named else counted(count, "site")


def masked_warnings(plan: Plan, first: Pool) -> Iterator[str]:
    """In the clear, each site sends these among its notices."""
    if plan.secure_sums and (total := _total(plan, first)):
        for name, counts in zip(plan.columns_judged, total.doubts, strict=True):
            for doubt, sites in zip(Doubt, counts, strict=True):
                if sites:
                    yield f"At {counted(sites, 'site')}: {doubt.warning(name)}"


def described_alike(first: Pool) -> tuple[Pool, list[str]]:
    """Each variable as numbers or as levels, as most sites have it. The others' is left out."""
    sites: dict[str, tuple[set[str], set[str]]] = collections.defaultdict(lambda: (set(), set()))
    levels: dict[str, set[str]] = collections.defaultdict(set)
    for site, sums in first.by_site(Description).items():
        for (name, level), people in zip(sums.items, sums.people.sum(axis=(0, 1)), strict=True):
            if people:
                sites[name][level == NUMERIC].add(site)
                levels[name].add(level)
    left_out = {}
    warnings: list[str] = [
        case_warning(name) for name in levels if differ_only_in_case(levels[name])
    ]
    for name, (texts, numbers) in sites.items():
        if texts and numbers:
            kind, left_out[name] = (
                ("a number", texts) if len(numbers) > len(texts) else ("text", numbers)
            )
            warnings.append(
                f'Column "{name}" is text at some sites and numbers at others. It is described as '
                f"{kind}, without site {listing(sorted(left_out[name]))}. To have every site, list "
                "it as text under column_kinds."
            )

    def alike(site: str, parcel: Parcel) -> Parcel:
        names = [name for name in left_out if site in left_out[name]]
        if not names:
            return parcel
        sums, held = parcel[Description], parcel.get(HeldBack) or HeldBack(())
        kept = sums.for_items([item for item in sums.items if item[0] not in names])
        return parcel.having(kept, HeldBack((*held.what, *map(described, names))))

    return (first.changed(alike) if left_out else first), warnings

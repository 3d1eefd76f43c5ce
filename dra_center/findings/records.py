"""The warnings on the sites' coded records. Under secure sums they count sites, and name none."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence

from dra_center.pool import Pool
from dra_core.maths.arrays import Ints
from dra_core.plan import Plan
from dra_core.plan.codes import CONTROLS
from dra_core.records.patterns import (
    OTHER_SPELLINGS,
    PatternsFound,
    RecordDoubt,
    RecordDoubts,
    Spelling,
)
from dra_core.text import counted, listing

_Words = Callable[[Sequence[str], Container[str], int], str]
_MOST_NAMED = 20
_CAUSES = (
    "the dots, the letter case, and whether codes are stored as numbers or in another vocabulary. "
    "`dra-site check` shows a site its counts."
)


def record_warnings(plan: Plan, first: Pool) -> Iterator[str]:
    layout = plan.rows.records
    if layout and first.has(RecordDoubts):
        for site, own in first.each(RecordDoubts, record_doubt=len(RecordDoubt)).items():
            for doubt, sites in zip(RecordDoubt, own.sites, strict=True):
                if sites:
                    yield f"{_where(plan, site, sites)}: {doubt.warning(layout)}"
    if first.has(PatternsFound):
        yield from _on_patterns(plan, first)


def _where(plan: Plan, site: str, count: int) -> str:
    return f"At {counted(count, 'site')}" if plan.secure_sums else f"Site {site}"


def _on_patterns(plan: Plan, first: Pool) -> Iterator[str]:
    """A site may well lack a rare code of a list, so only sets and main codes are missed."""
    patterns, sets = plan.patterns, dict(plan.rows.code_sets)
    # The table of controls already says which have no events.
    is_needed = [key != CONTROLS for key, listed in plan.pattern_lists for _ in listed]
    total = first.total(PatternsFound, pattern=len(patterns), spelling=len(Spelling))
    is_unmet = (total.enough[:, Spelling.AS_ASKED] == 0) & is_needed
    if unmet := dict.fromkeys(p for p, holds in zip(patterns, is_unmet, strict=True) if holds):
        yield (
            f"At every site, nobody or too few to tell have a code that fits "
            f"{listing(unmet, _MOST_NAMED)}. Check {_CAUSES}"
        )

    def said(site: str, counts: Ints, words: _Words) -> Iterator[str]:
        places: defaultdict[str, dict[str, None]] = defaultdict(dict)
        for pattern, count in zip(patterns, counts.tolist(), strict=True):
            if count:
                places[_where(plan, site, count)][pattern] = None
        for where, named in places.items():
            yield f"{where}: {words(list(named), sets, _MOST_NAMED)}"

    is_missed = ((total.is_main > 0) | [each in sets for each in patterns]) & is_needed & ~is_unmet
    for site, own in first.each(PatternsFound).items():
        lacking = (len(plan.sites) if plan.secure_sums else 1) - own.enough[:, Spelling.AS_ASKED]
        yield from said(site, lacking * is_missed, _absent)
        for spelling in OTHER_SPELLINGS:
            yield from said(site, own.enough[:, spelling], spelling.warning)


def _absent(patterns: Sequence[str], _: Container[str], most: int) -> str:
    return (
        f"Nobody or too few to tell have a code that fits {listing(patterns, most)}, which other "
        f"sites have. Check {_CAUSES}"
    )

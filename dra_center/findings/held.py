"""What the sites held back or made less exact: the table `held_back`."""

from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

from dra_center.pool import Pool
from dra_core.plan import Plan
from dra_core.records.study import Change, Inexact
from dra_core.text import counted


class How(StrEnum):
    """What became of a table, or of a part of one."""

    HELD = "held back"
    REDUCED = "reduced"  # it leaves out a few more people
    COARSE = "made coarse"


class Held(NamedTuple):
    """One row of the table. Its `note` is also one of the run's warnings."""

    what: str
    how: How
    note: str
    sites: int | None = None  # how many did so, if that is known
    people: int | None = None  # by how many it can differ, at most


COUNTS = "Counts, rates and curves"
_NEAR = "With another total, exact ones would set a few people apart."
_CHANGES = {
    Change.REDUCED: Held(
        "Table 1 and balance", How.REDUCED, f"Table 1 and the balance {{}}. {_NEAR}"
    ),
    Change.FEWER_IN_SUBGROUPS: Held(
        "Subgroups and periods", How.REDUCED, f"Subgroups and periods {{}}. {_NEAR}"
    ),
    Change.FEWER_IN_CONTROLS: Held(
        "Negative controls", How.REDUCED, f"The negative controls {{}}. {_NEAR}"
    ),
    Change.UNCOUNTED: Held(
        COUNTS,
        How.REDUCED,
        f"Counts, rates and curves {{}}. {_NEAR} The estimate has everyone.",
    ),
    Change.ROUNDED: Held(
        "Person-time",
        How.COARSE,
        f"Person-time is rounded, to about what one person adds to it. {_NEAR}",
    ),
    Change.UNCHECKED: Held(
        "Checks of the fit",
        How.HELD,
        "The run is a few people from another, so some sites sent no trend over time, baseline "
        "or residual bin.",
    ),
    Change.BLURRED: Held(
        "Global score test",
        How.HELD,
        "There is no global score test: its sums would set one or two people apart.",
    ),
    Change.NO_SANDWICH: Held(
        "HCStdErr",
        How.HELD,
        "HCStdErr is blank: a value of some term has one or two events, whom its sums would show.",
    ),
    Change.COARSE_CELLS: Held(
        "Standard errors",
        How.COARSE,
        "One or two people have two of the model's traits together, so their part in the errors "
        "is rounded. The estimates are exact.",
    ),
}


def _inexact(first: Pool, site: str | None) -> Inexact | None:
    total = first.total_of_those_sent(Inexact, change=len(Change))
    return total if site is None else first.by_site(Inexact).get(site)


def was_made(change: Change, first: Pool, site: str | None = None) -> bool:
    """By that site, or else by any."""
    told = _inexact(first, site)
    return bool(told and told.made(change))


def reduced_note(change: Change, first: Pool, site: str | None = None) -> str:
    """For the Note of a table that this change reduces: of a site's rows, or of the network's."""
    told = _inexact(first, site)
    return f"may leave out up to {told.people} people" if told and told.made(change) else ""


def uncounted_note(first: Pool, site: str | None = None) -> str:
    return reduced_note(Change.UNCOUNTED, first, site)


def made_inexact(first: Pool) -> Iterator[Held]:
    total = first.total_of_those_sent(Inexact, change=len(Change))
    for change, held in _CHANGES.items():
        if total and (sites := total.made(change)):
            people = total.people if held.how is How.REDUCED else None
            yield Held(
                held.what, held.how, held.note.format(reduced_note(change, first)), sites, people
            )


def held_note(plan: Plan, held: int) -> str:
    if not held:
        return ""
    if plan.secure_sums:  # a masked sum that lacks a site does not open
        return "held back for the whole network"
    return f"held back by {held} of {counted(len(plan.sites), 'site')}"

"""What a site would hold back of a run: in a sentence for `check`, and in parts for `approve`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from dra_core.text import listing
from dra_site.analyses.run import SiteRun
from dra_site.release.judge import Decision

_FOR_A_COUNT, _WITHHELD = "Held back for a small count, while the fit goes on", "Withheld"


class HeldBack(NamedTuple):
    """Things of one run that would not leave, or not at once, for one cause."""

    sentence: str
    cause: str
    things: Sequence[str]
    guards: Sequence[str] = ()
    may_follow: bool = False  # under masks, once the network's counts pass


def awaiting_the_network(guards: Sequence[str]) -> HeldBack:
    sentence = (
        f"this site's own counts do not pass {listing(dict.fromkeys(guards))}. It sends its sums "
        "only if the network's counts do, a round later."
    )
    return HeldBack(sentence, _WITHHELD, ["the whole fit"], guards, may_follow=True)


def held_back(run: SiteRun, decisions: Mapping[str, Decision]) -> Iterator[HeldBack]:
    whole, is_masked = decisions[""], run.plan.secure_sums
    unless = ", unless the network's counts pass" * is_masked
    if whole.guards.holds_trend_back(run.counts):
        sentence = f"events are too few to send the sums for ph_test{unless}."
        yield HeldBack(sentence, _FOR_A_COUNT, ["ph_test"], may_follow=is_masked)
    if whole.found.allowed.ruling.left_out:
        sentence = "a description is near another, so a few more people are left out of it."
        yield HeldBack(sentence, "Near another, so made without a few people", ["a description"])
    in_part = [f"some {name}" for name in sorted(whole.in_part)]
    if held := [piece.name for piece in whole.pieces if piece.name in whole.held] + in_part:
        sentence = f"held back for a small count{unless}: {listing(held, 60)}. The fit goes on."
        yield HeldBack(sentence, _FOR_A_COUNT, held, may_follow=is_masked)
    for decision in decisions.values():
        rows = decision.found.plan.rows
        variants = [f"subgroup {' = '.join(rows.subgroup)}"] if rows.subgroup else []
        variants += [f"period from {rows.period[0]:g}"] if rows.period else []
        if not (refusal := decision.refusal):
            continue
        for variant in variants:
            sentence = f"the {variant} is withheld{unless}: {refusal}"
            guards = re.findall(r"refused by (\w+)", refusal)
            yield HeldBack(sentence, _WITHHELD, [variant], guards, is_masked)

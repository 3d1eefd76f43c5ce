"""Which pieces of a run's findings may leave. They are judged on counts, beside earlier runs'.

In the clear the counts are this site's. Under secure sums they are this site's at first, and what
does not pass then waits. Once the network's have been relayed, every site decides alike.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from dra_core.maths.arrays import Ints, positions
from dra_core.records.masked import FIT
from dra_core.records.study import GROUPS, Description, GroupTotals
from dra_site.config import Policy
from dra_site.release import coarsen
from dra_site.release.cells import (
    cell_name,
    counts_with,
    families,
    own_cells,
    piece_with,
    rest_name,
)
from dra_site.release.counts import Counts
from dra_site.release.drafts import Found, IfEnough
from dra_site.release.footprints import Footprint, Footprints
from dra_site.release.guards import Guards, Refused, Verdict, refusal_of, refuse_if_any
from dra_site.release.levels import levels_of, regrouped
from dra_site.release.nearness import Nearness, cells_apart, footprint_of, has_lost_a_site, nearness
from dra_site.release.thresholds import Network, few

_OF_THE_NETWORK = "These counts are those of all the sites together."
_AWAITS_COUNTS = "it awaits the counts of the network"
_LOST_SITE = (
    "the site has rows in one run of the request and none in another, so two totals would differ "
    "by a site, and reveal it. Start a new request without that site."
)


@dataclass
class Decision:
    """For a run, or for one of its subgroups."""

    found: Found
    counts: Counts  # those that were judged
    guards: Guards
    refusal: str | None  # why nothing of it leaves, or not yet
    pieces: list[IfEnough] = field(default_factory=list)  # in the form in which they may leave
    held: set[str] = field(default_factory=set)  # the names of those that may not

    @property
    def passed(self) -> list[IfEnough]:
        return [piece for piece in self.pieces if piece.name not in self.held]


class Judge:
    """Decides on one round of a run. `sections` holds the run's own findings under the tag ""."""

    def __init__(
        self, policy: Policy, footprints: Footprints, attempt: int, sections: Mapping[str, Found]
    ) -> None:
        self._policy, self._footprints, self._sections = policy, footprints, sections
        self.plan = sections[""].plan
        self._attempt = f"{self.plan.key}.{attempt}"
        self._footprint: Footprint | None = None
        self.cells = own_cells(sections)
        if sections[""].rows:
            self._footprint = footprint_of(sections[""], footprints, self._attempt)
            self.cells |= cells_apart(self._footprint, footprints)

    def decide(self, network: Network | None = None) -> dict[str, Decision]:
        """Raises `Refused` if nothing of the run may leave. Otherwise it notes what does."""
        cells = {**self.cells, **(network.cells if network else {})}
        is_final = network is not None or not self.plan.secure_sums
        decisions = {tag: self._of_fit(tag, cells, network) for tag in self._sections}
        whole, near = decisions[""], Nearness()
        if own := self._footprint:
            if (
                self.plan.secure_sums
                and whole.guards.least.apart
                and has_lost_a_site(own, self._footprints)
            ):
                refuse_if_any([Verdict("secure_sums", _LOST_SITE)])
            near = nearness(own, self._footprints, cells, whole.guards.least.apart)
            overlap = refusal_of([whole.guards.judge_overlap(near.fit_is_close_to)])
            whole.refusal = "\n".join(filter(None, [whole.refusal, overlap])) or None
        if whole.refusal and is_final:
            raise Refused(f"{whole.refusal}\n{_OF_THE_NETWORK}" if network else whole.refusal)
        for tag, decision in decisions.items():
            self._judge_pieces(tag, decision, cells, near if not tag else Nearness(), is_final)
        for variable, tags in families(self._sections).items() if own else ():
            family = {tag: decisions[tag] for tag in tags}
            _withhold_a_complement(list(family.values()), int(cells[rest_name(variable)][0]))
            self._hold_what_subtracts(whole, family, cells)
        for decision in decisions.values():
            if decision.refusal:
                decision.held = {piece.name for piece in decision.pieces}
        if own:
            left = tuple(piece.name for piece in (whole.passed if is_final else whole.pieces))
            self._footprints.keep(self._attempt, own.model_copy(update={"described": left}))
        return decisions

    def _of_fit(self, tag: str, cells: Mapping[str, Ints], network: Network | None) -> Decision:
        found = self._sections[tag]
        guards = Guards(self._policy, found.plan, network.thresholds if network else None)
        counts = counts_with(found, cells[cell_name(tag, FIT)]) if network else found.counts
        refusal = refusal_of(guards.judge_rows(counts))
        if found.plan.secure_sums and not network and guards.holds_trend_back(counts):
            refusal = refusal or _AWAITS_COUNTS
        return Decision(found, counts, guards, refusal)

    def _judge_pieces(
        self,
        tag: str,
        decision: Decision,
        cells: Mapping[str, Ints],
        near: Nearness,
        is_final: bool,
    ) -> None:
        guards = decision.guards
        for piece in decision.found.pieces:
            piece = piece.at_floor(guards.floor.rows, guards.floor.events)
            judged = piece_with(piece, cells[cell_name(tag, piece.name)])
            passes = guards.has_enough(judged) and piece.name not in near.pieces
            if piece.name == GROUPS and self._tells_a_day(judged, guards, near):
                assert isinstance(piece.record, GroupTotals)
                piece, passes = (
                    replace(piece, record=coarsen.undated(piece.record)),
                    passes and is_final,
                )
            decision.pieces.append(piece)
            if not passes:
                decision.held.add(piece.name)

    def _tells_a_day(self, totals: IfEnough, guards: Guards, near: Nearness) -> bool:
        """A weighted rate's error needs the events' summed days, which may be one event's."""
        plan, least = self.plan, guards.least
        if not (plan.model.censoring and (plan.rows.weight or plan.score)) or least.group == 1:
            return False
        before, after = totals.events.reshape(2, 2)
        of_few = few(after, least.term) or bool(
            plan.rows.weight and few(before - after, least.apart)
        )
        return of_few or near.events_are_close

    @staticmethod
    def _hold_what_subtracts(
        whole: Decision, family: Mapping[str, Decision], cells: Mapping[str, Ints]
    ) -> None:
        """A variable is described in all of a family's subgroups or in none.

        The run's own description less theirs is that of a subgroup, or of those who are in none.
        """
        passed = [{p.name: p for p in each.passed if not each.refusal} for each in family.values()]
        for piece in whole.pieces:
            if not isinstance(piece.record, Description):
                continue
            parts = [
                _in_levels_of(piece, piece_with(own[piece.name], cells[cell_name(tag, piece.name)]))
                for tag, own in zip(family, passed, strict=True)
                if piece.name in own
            ]
            rest = piece_with(piece, cells[cell_name("", piece.name)]).rows - sum(parts)
            is_thin = few(rest[: len(rest) // 2], whole.guards.least.group)
            if len(parts) < len(family) or piece.name in whole.held or is_thin:
                for each in family.values():
                    each.held.add(piece.name)


def _in_levels_of(whole: IfEnough, part: IfEnough) -> Ints:
    levels, own = levels_of(whole), levels_of(part)
    if levels is None or own is None:
        return part.rows
    return regrouped(part, "", levels, positions(own, levels)).rows


def _withhold_a_complement(family: list[Decision], in_none: int) -> None:
    """The run less the subgroups that are answered must not be a few people either."""
    for each in sorted(family, key=lambda decision: decision.counts.rows):
        least = each.guards.least.apart
        rest = in_none + sum(other.counts.rows for other in family if other.refusal)
        if few([rest], least) and each.counts.rows and not each.refusal:
            each.refusal = (
                f"refused by min_count_dropped: the run less its subgroups would be fewer than "
                f"{least} people. Merge the levels, or leave those people out with where."
            )

"""Which pieces of a run's findings may leave, by their own counts and by the one rule's ruling.

In the clear the counts are this site's. Under secure sums they are this site's at first, and what
does not pass then waits. Once the network's have been relayed, every site judges them alike.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dra_core.maths.arrays import Ints
from dra_core.parts.controls import ControlProfiles
from dra_core.parts.description import Description
from dra_core.parts.groups import GroupTotals
from dra_core.parts.windows import WindowTotals
from dra_core.records.study import GROUPS
from dra_site.config import Policy
from dra_site.release import coarsen, controls
from dra_site.release.cells import cell_name, counts_with, families, own_cells, piece_with
from dra_site.release.counts import Counts
from dra_site.release.drafts import Found, Piece
from dra_site.release.guards import Guards, Refused, refusal_of
from dra_site.release.levels import by_level, in_rows, levels_of, merged_levels, regrouped
from dra_site.release.small_counts import PEOPLE, Heads
from dra_site.release.thresholds import NetworkCounts, Thresholds, few

_OF_THE_NETWORK = (
    "These counts are of all the sites together, but for any that have sent this fit unmasked."
)
_AWAITS_COUNTS = "it awaits the counts of the network"


@dataclass
class Decision:
    """The verdict on a run or on one of its subgroups: which of its pieces may leave."""

    found: Found
    counts: Counts  # those that were judged
    guards: Guards
    refusal: str | None  # why nothing of it leaves, or not yet
    is_final: bool = True  # not so while the network's counts may yet change it
    pieces: list[Piece] = field(default_factory=list)  # in the form in which they may leave
    judged: dict[str, Piece] = field(default_factory=dict)  # with the counts that were judged
    held: set[str] = field(default_factory=set)  # the names of those that may not
    in_part: set[str] = field(default_factory=set)  # and of those of which only some may
    people: Heads | None = None  # in the first round

    @property
    def passed(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.name not in self.held]


class Judge:
    """Decides on one round of a run. `sections` holds the run's own findings under the tag ""."""

    def __init__(
        self, policy: Policy, sections: Mapping[str, Found], network: NetworkCounts | None = None
    ) -> None:
        self._policy, self._sections, self._network = policy, sections, network
        self._plan = plan = sections[""].plan
        # Only min_cell_size judges a level before less after, and then the rule drops no few.
        self._stages = 2 if network and network.thresholds.cell and plan.design.drops_rows else 1
        self.cells = own_cells(sections, self._stages)
        self._known = {**self.cells, **(network.cells if network else {})}

    def decide(self) -> dict[str, Decision]:
        """Raises `Refused` if nothing of the run may leave."""
        decisions = {tag: self._of_fit(tag) for tag in self._sections}
        whole, by_variable = decisions[""], families(self._sections).values()
        if whole.refusal and whole.is_final:
            raise Refused(f"{whole.refusal}\n{_OF_THE_NETWORK}" if self._network else whole.refusal)
        pieces = {
            (tag, piece.name): piece.at_floor(whole.guards.least, whole.guards.weights_are_known)
            for tag, decision in decisions.items()
            for piece in decision.found.pieces
        }
        counted = {
            key: piece_with(piece, self._known[name], self._dropped(key[0]), self._stages)
            for key, piece in pieces.items()
            if self._is_added(name := cell_name(key[0], piece, self._stages))
        }
        rows = merged_levels(counted, by_variable, whole.guards.least)
        for key, piece in pieces.items():
            decision, judged = decisions[key[0]], counted.get(key, piece)
            if key not in counted and self._awaits_counts(decision):
                decision.held.add(piece.name)
            _judge_piece(
                decision, *in_rows(piece, judged, rows[key]) if key in rows else (piece, judged)
            )
        for tags in by_variable if whole.found.heads is not None else ():
            _withhold_a_small_rest(whole, [decisions[tag] for tag in tags])
            _hold_what_subtracts(whole, [decisions[tag] for tag in tags])
        for decision in decisions.values():
            if decision.refusal:
                decision.held = {piece.name for piece in decision.pieces}
        return decisions

    def _is_added(self, name: str) -> bool:
        return bool(self._network and name in self._network.cells)

    def _dropped(self, tag: str) -> Ints:
        people = self._known.get(cell_name(tag, PEOPLE), np.zeros(4, np.int64))
        return people[:2] - people[2:4]

    def _awaits_counts(self, decision: Decision) -> bool:
        """Under min_cell_size a site's own cannot vouch for a total: others may ask for less."""
        return bool(decision.guards.least.cell and self._plan.secure_sums)

    def _of_fit(self, tag: str) -> Decision:
        found, network, allowed = self._sections[tag], self._network, self._sections[tag].allowed
        least = network.thresholds if network else None
        guards = Guards(self._policy, found.plan, least, allowed.weights_are_known)
        is_added = self._is_added(cell_name(tag))
        own = found.fixed if found.fixed and is_added else found.counts
        counts = counts_with(own, found.plan, tag, network)
        near = allowed.fit_is_near or (found.plan.rows.subgroup and allowed.subgroups_are_near)
        refusal = refusal_of([*guards.judge_rows(counts), guards.judge_near(near or "")])
        is_final = not found.plan.secure_sums or bool(network and cell_name(tag) in network.sealed)
        decision = Decision(found, counts, guards, refusal, is_final)
        is_at_stake = (
            found.plan.model.ph_test or guards.weights_are_known or found.plan.rows.subgroup
        )
        may_change = (
            guards.holds_trend_back(counts)
            or guards.lone_events(counts)
            or len(guards.thin_cells(counts))
            or (allowed.ruling.waits and (is_at_stake or not counts.is_exposure_alone))
        )
        if (may_change and not is_final) or (self._awaits_counts(decision) and not is_added):
            decision.refusal = refusal or _AWAITS_COUNTS
        if found.heads is not None:
            decision.people = Heads.of(found, self._known[cell_name(tag, PEOPLE)])
        return decision


def _judge_piece(decision: Decision, piece: Piece, judged: Piece) -> None:
    plan, guards, allowed = decision.found.plan, decision.guards, decision.found.allowed
    if isinstance(piece.record, ControlProfiles):
        _judge_controls(decision, piece, judged)
        return
    if piece.merged:  # it divides the groups' people, so it goes only with their totals
        decision.pieces.append(replace(piece, record=piece.merged(judged.rows, guards.least.cell)))
        decision.held |= {piece.name} if GROUPS in decision.held else set()
        return
    passes = guards.has_enough(judged) and not (allowed.ruling.waits and piece.over)
    is_near = any(allowed.near(*total) for total in piece.over)
    if isinstance(piece.record, GroupTotals) and not plan.is_variant:
        totals = piece.record
        if is_near or _tells_a_day(totals, judged, guards.least):
            piece = replace(piece, record=coarsen.undated(totals, rounds=is_near))
            passes &= decision.is_final
        else:
            piece = replace(piece, record=coarsen.with_rough_plain_time(totals))
    elif is_near and isinstance(piece.record, WindowTotals):
        piece = replace(piece, record=coarsen.rough_days(piece.record))
    elif is_near:
        passes = False
    if (people := decision.people) and (least := guards.least.cell):
        piece = people.with_no_few(piece, bool(plan.rows.subgroup), least)
        passes &= not few(people.following(judged, decision.counts, plan.study.km_var), least)
    decision.pieces.append(piece)
    decision.judged[piece.name] = judged
    if not passes:
        decision.held.add(piece.name)


def _tells_a_day(totals: GroupTotals, judged: Piece, least: Thresholds) -> bool:
    """A robust error of a rate needs the events' summed days, which may be one event's."""
    before, after = judged.events.reshape(2, 2)
    is_few = few(after, least.term) or (totals.meat[0].any() and few(before - after, least.apart))
    return bool(is_few and least.group > 1 and totals.time.any() and totals.meat.any())


def _judge_controls(decision: Decision, piece: Piece, judged: Piece) -> None:
    """Under masks all wait for the network's counts if one is thin, so that none lacks a site."""
    least = decision.guards.least
    if decision.guards.weights_are_known:
        least = replace(least, events=max(least.events, least.group))
    thin, allowed = controls.thin_controls(judged, least), decision.found.allowed
    thin |= allowed.ruling.waits or any(allowed.near(*total) for total in piece.over)
    if thin.any():
        (decision.in_part if decision.is_final else decision.held).add(piece.name)
    decision.pieces.append(controls.without(piece, thin) if decision.is_final else piece)


def _withhold_a_small_rest(whole: Decision, family: list[Decision]) -> None:
    """The run less its subgroups, or less its periods, has counts too."""
    least, are_periods = whole.guards.least, bool(family[0].found.plan.rows.period)
    if not whole.people or not (are_periods or whole.found.plan.design.is_nested):
        return
    fewest = max(least.events, least.term * are_periods)  # as for a period by itself
    guard = "min_count_per_term" if fewest > least.events else "min_events_per_cell"
    for each in sorted(family, key=lambda decision: (decision.counts.rows, decision.counts.events)):
        people, events = whole.people.less([d.people for d in family if d.people and not d.refusal])
        cells = events if are_periods else np.concatenate([people, events, people - events])
        is_small = few(cells, least.cell) or few([events.sum()], fewest)
        if is_small and not each.refusal and each.counts.rows:
            each.refusal = (
                f"refused by {'min_cell_size' if least.cell else guard}: in the "
                f"run less its {'periods' if are_periods else 'subgroups'}, a count would be "
                f"under {fewest}. Merge some of them."
            )


def _hold_what_subtracts(whole: Decision, family: list[Decision]) -> None:
    """A variable is described in all of a family's subgroups or in none, since the run's own
    description less theirs would be that of the one that is held back.
    """
    for name in whole.judged:
        lacks = any(name not in each.judged or name in each.held or each.refusal for each in family)
        if lacks or name in whole.held or _leaves_few(name, whole, family):
            for each in family:
                each.held.add(name)


def _leaves_few(name: str, whole: Decision, family: list[Decision]) -> bool:
    """Under min_cell_size: a level of those who are in no subgroup, after the design."""
    total, *parts = (each.judged[name] for each in (whole, *family))
    if not (isinstance(total.record, Description) and whole.found.plan.design.is_nested):
        return False
    if levels := levels_of(parts[0] if whole.found.plan.secure_sums else total):
        total, *parts = (regrouped(p, levels) if levels_of(p) else p for p in (total, *parts))
    rest = by_level(total)[2:] - sum(by_level(part)[2:] for part in parts)
    # A measurement's other cells do not add up, even where nobody is left.
    return few(rest if levels else rest[rest[:, 0] > 0], whole.guards.least.cell)

"""Which pieces of a run's findings may leave. They are judged on counts, beside earlier runs'.

In the clear the counts are this site's. Under secure sums they are this site's at first, and what
does not pass then waits. Once the network's have been relayed, every site decides alike.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from dra_core.maths.arrays import Ints
from dra_core.parts.controls import CONTROLS
from dra_core.parts.curves import EVENT, grid_of
from dra_core.parts.description import Description
from dra_core.parts.groups import GroupTotals
from dra_core.records.study import GROUPS
from dra_site.config import Policy
from dra_site.release import coarsen, controls
from dra_site.release.cells import (
    cell_name,
    counts_with,
    families,
    own_cells,
    piece_with,
    rest_name,
)
from dra_site.release.counts import Counts
from dra_site.release.drafts import Found, Piece
from dra_site.release.footprints import Footprint, Footprints, times_counted
from dra_site.release.guards import Guards, Refused, Verdict, refusal_of, refuse_if_any
from dra_site.release.levels import levels_of, regrouped
from dra_site.release.merging import in_rows, merged_levels, row_key
from dra_site.release.nearness import Nearness, cells_apart, footprint_of, has_lost_a_site, nearness
from dra_site.release.periods import EVENTS_BY_TIME, near_a_cut
from dra_site.release.small_counts import PEOPLE, People
from dra_site.release.thresholds import NetworkCounts, few

_OF_THE_NETWORK = "These counts are those of all the sites together."
_AWAITS_COUNTS = "it awaits the counts of the network"
_LOST_SITE = (
    "the site has rows in one run of the request and none in another, so two totals would differ "
    "by a site, and reveal it. Start a new request without that site."
)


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
    people: People | None = None  # under min_cell_size, in the first round

    @property
    def passed(self) -> list[Piece]:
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
        self._of_subgroups = {
            tag: footprint_of(found, footprints, f"{self._attempt}.{tag}")
            for tag, found in sections.items()
            if found.rows and found.plan.rows.subgroup
        }
        for each in self._of_subgroups.values():
            self.cells |= cells_apart(each, footprints)
        self._earlier = footprints.on_outcome(self.plan, self._attempt) if self._footprint else []
        if self._footprint and (events_up_to := sections[""].events_up_to):
            self.cells[EVENTS_BY_TIME] = events_up_to(times_counted(self.plan, self._earlier))

    def nearness(self, cells: Mapping[str, Ints], least: int) -> Nearness:
        own = self._footprint
        return nearness(own, self._footprints, cells, least) if own else Nearness()

    def decide(self, network: NetworkCounts | None = None) -> dict[str, Decision]:
        """Raises `Refused` if nothing of the run may leave. Otherwise it notes what does."""
        cells = {**self.cells, **(network.cells if network else {})}
        decisions = {tag: self._of_fit(tag, cells, network) for tag in self._sections}
        whole, own = decisions[""], self._footprint
        least = whole.guards.least
        if own and self.plan.secure_sums and least.apart and has_lost_a_site(own, self._footprints):
            refuse_if_any([Verdict("secure_sums", _LOST_SITE)])
        near = {"": self.nearness(cells, least.apart)}
        for tag, each in self._of_subgroups.items():
            near[tag] = nearness(each, self._footprints, cells, least.apart)
        for tag, close in near.items():
            overlap = whole.guards.judge_overlap(close.fit_is_close_to, close.through_prior_cases)
            refusals = [decisions[tag].refusal, refusal_of([overlap])]
            decisions[tag].refusal = "\n".join(filter(None, refusals)) or None
        if whole.refusal and whole.is_final:
            raise Refused(f"{whole.refusal}\n{_OF_THE_NETWORK}" if network else whole.refusal)
        rows = {}
        if network and own:
            shown = [each.shown for each in self._footprints.before(self._attempt, own.dataset)]
            rows = merged_levels(self._sections, network.cells, least, shown)
        for tag, decision in decisions.items():
            for piece in decision.found.pieces:
                piece = piece.at_floor(least)
                if self._awaits_counts(least.cell, cell_name(tag, piece), network):
                    decision.held.add(piece.name)
                judged = piece_with(piece, cells[cell_name(tag, piece)]) if network else piece
                if (tag, piece.name) in rows:
                    piece, judged = in_rows(piece, judged, rows[tag, piece.name])
                self._judge_piece(decision, piece, judged, near.get(tag, Nearness()))
        for variable, tags in families(self._sections).items() if own else ():
            family = [decisions[tag] for tag in tags]
            _withhold_a_complement(family, *cells[rest_name(variable)].tolist())
            _withhold_a_small_rest(whole, family)
            _hold_what_subtracts(whole, family)
        if own and EVENTS_BY_TIME in cells:  # later rounds lack the periods that have ended
            self._judge_periods(decisions, cells[EVENTS_BY_TIME])
        for decision in decisions.values():
            if decision.refusal:
                decision.held = {piece.name for piece in decision.pieces}
        if own:
            self._footprints.keep(self._attempt, self._as_told(own, decisions, network))
        for tag, each in self._of_subgroups.items():
            is_withheld = decisions[tag].refusal and decisions[tag].is_final
            nothing = {"described": (), "modelled": ()} if is_withheld else {}
            self._footprints.keep(f"{self._attempt}.{tag}", each.model_copy(update=nothing))
        return decisions

    def _of_fit(
        self, tag: str, cells: Mapping[str, Ints], network: NetworkCounts | None
    ) -> Decision:
        found, name = self._sections[tag], cell_name(tag)
        guards = Guards(self._policy, found.plan, network.thresholds if network else None)
        is_added = network is not None and name in network.cells
        counts = counts_with(found, cells[name]) if is_added else found.counts
        refusal = refusal_of(guards.judge_rows(counts))
        is_final = not found.plan.secure_sums or bool(network and name in network.sealed)
        if not is_final and guards.holds_trend_back(counts):
            refusal = refusal or _AWAITS_COUNTS
        if self._awaits_counts(guards.least.cell, name, network):
            refusal = refusal or _AWAITS_COUNTS
        decision = Decision(found, counts, guards, refusal, is_final)
        if guards.least.cell and found.rows:
            decision.people = People.of(found, cells[cell_name(tag, PEOPLE)])
        return decision

    def _awaits_counts(self, cell: int, name: str, network: NetworkCounts | None) -> bool:
        """Another site may ask for less, so a site's own counts cannot vouch for the total."""
        return bool(cell and self.plan.secure_sums and not (network and name in network.cells))

    def _judge_piece(
        self,
        decision: Decision,
        piece: Piece,
        judged: Piece,
        near: Nearness,
    ) -> None:
        if piece.name == CONTROLS:
            _judge_controls(decision, piece, judged)
            return
        if piece.merged:  # it divides the groups' people, so it goes only with their totals
            record = piece.merged(judged.rows, decision.guards.least.cell)
            decision.pieces.append(replace(piece, record=record))
            decision.held |= {piece.name} if GROUPS in decision.held else set()
            return
        passes = decision.guards.has_enough(judged)
        has_days = piece.name == GROUPS and not decision.found.plan.is_variant
        if has_days and self._tells_a_day(judged, decision.guards, near):
            assert isinstance(piece.record, GroupTotals)
            piece = replace(piece, record=coarsen.undated(piece.record))
            passes = passes and decision.is_final
        if people := decision.people:
            plan, least = decision.found.plan, decision.guards.least.cell
            piece = people.with_no_few(piece, bool(plan.rows.subgroup), least)
            passes &= not few(people.following(judged, decision.counts, plan.study.km_var), least)
        decision.pieces.append(piece)
        decision.judged[piece.name] = judged
        if not passes or piece.name in near.pieces:
            decision.held.add(piece.name)

    def _tells_a_day(self, totals: Piece, guards: Guards, near: Nearness) -> bool:
        """A weighted rate's error needs the events' summed days, which may be one event's."""
        plan, least = self.plan, guards.least
        if not (plan.model.censoring and (plan.rows.weight or plan.score)) or least.group == 1:
            return False
        before, after = totals.events.reshape(2, 2)
        of_few = few(after, least.term) or bool(
            plan.rows.weight and few(before - after, least.apart)
        )
        return of_few or near.events_are_close

    def _judge_periods(self, decisions: Mapping[str, Decision], so_far: Ints) -> None:
        whole, times = decisions[""], times_counted(self.plan, self._earlier)
        least, periods = (
            whole.guards.least,
            [d for d in decisions.values() if d.found.plan.rows.period],
        )
        own = self._cuts(whole.passed)
        cuts = [*own, *(cut for each in self._earlier for cut in each.cuts)]
        for each in periods if least.judges_curves else ():
            if near_a_cut(each.found.plan.rows.period or (), cuts, times, so_far, least.group):
                each.refusal = each.refusal or (
                    f"refused by min_count_per_grp: fewer than {least.group} events lie between "
                    "its end and a step of a curve, a max_time or another run's period. Use the "
                    "same times."
                )
        fewest = max(least.term, least.events)
        for each in sorted(periods, key=lambda decision: decision.counts.events):
            told = sum(other.counts.events for other in periods if not other.refusal)
            if few([whole.counts.events - told], fewest) and each.counts.events:
                each.refusal = each.refusal or (
                    f"refused by min_count_per_term: the run less its periods would be fewer than "
                    f"{fewest} events. Use fewer periods."
                )

    def _cuts(self, pieces: Iterable[Piece]) -> tuple[float, ...]:
        """The times at which the events of these curves, and the run's max_time, cut follow-up."""
        spans = next((piece.spans for piece in pieces if piece.spans), None)
        ends = grid_of(self.plan)[spans.is_end[EVENT].any(axis=0)].tolist() if spans else ()
        return (*ends, *filter(None, [self.plan.rows.max_time]))

    def _as_told(
        self,
        own: Footprint,
        decisions: Mapping[str, Decision],
        network: NetworkCounts | None,
    ) -> Footprint:
        """With what has left, or may yet. Under masks that is the same at every site."""
        whole, sealed = decisions[""], network.sealed if network else frozenset()
        is_masked, shown = self.plan.secure_sums, {}
        waiting = (p for p in whole.found.pieces if is_masked and cell_name("", p) not in sealed)
        left = {piece.name for piece in (*whole.passed, *waiting)}
        for tag, decision in decisions.items() if is_masked else ():
            subgroup = decision.found.plan.rows.subgroup
            added = {p.name for p in decision.found.pieces if cell_name(tag, p) in sealed}
            for piece in decision.passed:
                if piece.name in added and (levels := levels_of(piece)):
                    shown[row_key(subgroup.variable if subgroup else "", piece.name)] = levels
        periods = self.plan.study.periods
        cuts = (*self._cuts(piece for piece in whole.pieces if piece.name in left), *periods)
        grid = tuple(times_counted(self.plan, ()).tolist())
        told = {"described": tuple(sorted(left)), "shown": shown, "grid": grid, "cuts": cuts}
        return own.model_copy(update=told)


def _judge_controls(decision: Decision, piece: Piece, judged: Piece) -> None:
    """Under masks all wait for the network's counts if one is thin, so that none lacks a site."""
    thin = controls.thin_controls(judged, decision.guards.least)
    if thin.any():
        (decision.in_part if decision.is_final else decision.held).add(piece.name)
    decision.pieces.append(controls.without(piece, thin) if decision.is_final else piece)


def _hold_what_subtracts(whole: Decision, family: list[Decision]) -> None:
    """A variable is described in all of a family's subgroups or in none.

    The run's own description less theirs is that of a subgroup, or of those who are in none.
    """
    for name, piece in whole.judged.items():
        if not (isinstance(piece.record, Description) or name == GROUPS):
            continue
        parts = [
            each.judged[name]
            for each in family
            if name in each.judged and name not in each.held and not each.refusal
        ]
        is_whole = len(parts) == len(family) and name not in whole.held
        if not is_whole or _leaves_few(piece, parts, whole) or _lacks_few(name, whole, family):
            for each in family:
                each.held.add(name)


def _leaves_few(piece: Piece, parts: list[Piece], whole: Decision) -> bool:
    """Under masks the subgroups have merged the most levels. In the clear they may lack some."""
    if piece.name == GROUPS:
        least, counts = whole.guards.least, 4 if _are_nested(whole) else 2
        rows = (piece.rows - sum(part.rows for part in parts))[:counts]
        events = (piece.events - sum(part.events for part in parts))[:counts]
        return few(rows, least.group) or few(events, least.events)
    levels = levels_of(parts[0] if whole.found.plan.secure_sums else piece)
    total, *each = (
        part.rows if levels is None or levels_of(part) is None else regrouped(part, levels).rows
        for part in (piece, *parts)
    )
    rest = (total - sum(each))[: len(total) // 2].reshape(2, -1)
    if levels is None:  # a measurement's other cells do not add up, even where nobody is left
        rest = rest[rest[:, 0] > 0]
    return few(rest, whole.guards.least.group)


def _lacks_few(name: str, whole: Decision, family: list[Decision]) -> bool:
    """Under min_cell_size: the missing values, events and non-events of those in no subgroup."""
    if not whole.people:
        return False
    total, *parts = (
        each.people.following(each.judged[name], each.counts, None)
        for each in (whole, *family)
        if each.people
    )
    rest, before = total - sum(parts), 6 if name == GROUPS else 2
    return few(rest if _are_nested(whole) else rest[:before], whole.guards.least.cell)


def _are_nested(whole: Decision) -> bool:
    """Whether a subgroup keeps the same people as the run's own design does."""
    design = whole.found.plan.design
    return not design.has_sets and design.trim != "overlap"


def _withhold_a_small_rest(whole: Decision, family: list[Decision]) -> None:
    """Under min_cell_size the run less its subgroups is judged in each group, non-events too."""
    least = whole.guards.least.cell
    for each in sorted(family, key=lambda decision: decision.counts.rows):
        answered = [other.people for other in family if other.people and not other.refusal]
        if whole.people and whole.people.leaves_few(answered, _are_nested(whole), least):
            each.refusal = each.refusal or (
                f"refused by min_cell_size: in the run less its subgroups, a count would be under "
                f"{least}. Merge the levels."
            )


def _withhold_a_complement(family: list[Decision], in_none: int, events_in_none: int) -> None:
    """The run less the subgroups that are answered must not be a few people either."""
    for each in sorted(family, key=lambda decision: decision.counts.rows):
        least, withheld = each.guards.least, [other.counts for other in family if other.refusal]
        rest = in_none + sum(counts.rows for counts in withheld)
        events = events_in_none + sum(counts.events for counts in withheld)
        if each.refusal or not each.counts.rows:
            continue
        if few([events], least.events) and each.counts.events:
            each.refusal = (
                f"refused by min_events_per_cell: the run less its subgroups would have fewer than "
                f"{least.events} events. Merge the levels."
            )
        if few([rest], least.apart):
            each.refusal = (
                f"refused by min_count_dropped: the run less its subgroups would be fewer than "
                f"{least.apart} people. Merge the levels, or leave those people out with where."
            )

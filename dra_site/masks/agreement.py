"""Under secure sums: what all the sites settle alike from their notes, before they do their sums.

That is the levels of the class variables that the request does not list, and the curves' steps.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from dra_core import files
from dra_core.errors import RunError
from dra_core.parts.curves import grid_of
from dra_core.parts.description import described
from dra_core.plan import Plan
from dra_core.plan.names import ByName
from dra_core.records.study import CURVES
from dra_core.values.labels import OTHER, in_order
from dra_site.release.cells import CURVES_HELD, cell_name
from dra_site.release.cuts import Cuts, StepCounts, every_step, spans_of
from dra_site.release.drafts import Found, Piece
from dra_site.release.levels import by_level, levels_of, regrouped
from dra_site.release.thresholds import NetworkCounts


class FoundLevels(files.Stored):
    """The levels that the sites named for a run."""

    levels: dict[str, tuple[str, ...]]


class Agreement:
    """The levels and steps that the sites share, in one round of one attempt.

    `network` is None until their notes have been relayed. `folder` keeps each run's levels.
    """

    def __init__(self, plan: Plan, network: NetworkCounts | None, folder: Path) -> None:
        self._network, path = network, folder / f"{plan.key}.levels"
        if network:
            folder.mkdir(parents=True, exist_ok=True)
            files.ensure(path, FoundLevels(levels=dict(network.levels)).to_bytes())
        # An earlier attempt's levels spare a description the round in which they are named.
        self._levels = ByName(kept.levels if (kept := files.load(FoundLevels, path)) else {})
        self.awaits_levels = bool(plan.levels_to_fit) and not network
        if plan.score and plan.score.levels_to_fit:
            plan = replace(plan, score=plan.score.with_levels(_of_fit(plan.score, folder)))
        self.plan = plan.with_levels(self._levels) if network else plan
        self.cuts = self._cuts() if plan.study.km_unit else None

    def _cuts(self) -> Cuts:
        plan, network, name = self.plan, self._network, cell_name("", CURVES)
        if not (network and name in network.cells):
            return Cuts()
        counts = StepCounts.of_flat(network.cells[name], len(grid_of(plan)))
        if not network.cells[CURVES_HELD].any():
            # They have opened. In another form, the difference would be the sites that have few.
            return Cuts(True, every_step(counts))
        return Cuts(True, spans_of(plan, counts, network.thresholds))

    def in_shared_levels(self, found: Found, least: int) -> tuple[Found, list[str]]:
        """With its descriptions in the network's levels. Also the names of those that must wait."""
        names = {described(name): name for name in self.plan.compared}
        drafts, waiting = [], []
        for draft in found.drafts:
            if isinstance(draft, Piece) and levels_of(draft) is not None:
                name = names[draft.name]
                if not self.plan.compared[name].model.declared_levels(name):
                    if name not in self._levels:
                        waiting.append(draft.name)
                        continue
                    known = self._levels[name]
                    is_new = not self._network and set(_common(draft, least)) - set(known)
                    draft = regrouped(draft, in_order([*known, OTHER]), name)
                    draft = replace(draft, is_sound=draft.is_sound and not is_new)
            drafts.append(draft)
        return replace(found, drafts=drafts), waiting


def common_levels(found: Found, least: int) -> dict[str, list[str]]:
    """The levels that enough of this site's people have, which it names to the other sites."""
    plan, pieces = found.plan, {piece.name: piece for piece in found.pieces}
    named = {
        name: _common(piece, least)
        for name, source in plan.compared.items()
        if (piece := pieces.get(described(name))) and levels_of(piece) is not None
        if not source.model.declared_levels(name)
    }
    for name, people in found.levels.items():
        named[name] = [level for level, count in people.items() if count >= least]
    return {name.casefold(): levels for name, levels in named.items()}


def _common(piece: Piece, least: int) -> list[str]:
    people = zip(levels_of(piece) or (), by_level(piece)[:2].sum(axis=0), strict=True)
    return [level for level, count in people if count >= least and piece.is_sound]


def _of_fit(score: Plan, folder: Path) -> Mapping[str, tuple[str, ...]]:
    """Rows get their scores in the levels in which the model was fitted."""
    if (kept := files.load(FoundLevels, folder / f"{score.key}.levels")) is None:
        raise RunError(
            f"the site has no record of the levels of the propensity run {score.run_id}. Add that "
            "model again under a new RunID, name it in ps_runid, and use --retry."
        )
    return kept.levels

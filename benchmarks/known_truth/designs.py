"""Each design's keys, and the population that it speaks of."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from known_truth.request import SCORE
from known_truth.world import World

TRIM = 0.1
# How much a person counts in a target population, given their true score.
TARGETS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "everyone": np.ones_like,
    "treated": lambda score: score,
    "overlap": lambda score: score * (1 - score),
    "matched": lambda score: np.minimum(score, 1 - score),
    "trimmed": lambda score: (score >= TRIM) & (score <= 1 - TRIM),
}


@dataclass(frozen=True, eq=False)
class Design:
    """A way to compare the groups."""

    kind: str
    keys: dict = field(default_factory=dict)
    target: str | None = None  # None leaves each group as it is
    # In the fit, a group's weights add up to its people at each site.
    keeps_sizes: bool = False
    is_conditional: bool = False
    score: dict = field(default_factory=lambda: SCORE)

    @property
    def keeps_everyone(self) -> bool:
        return not {"ps_match", "ps_strata", "ps_trim"} & self.keys.keys()

    def runs(self, run: dict) -> list[dict]:
        """The request that applies this design to a run."""
        if self.target is None:
            return [run | self.keys]
        return [self.score, run | {"ps_runid": "ps"} | self.keys]

    def population(self, world: World) -> np.ndarray:
        """Whom each group stands for, by group, site and kind."""
        if self.target is None:
            return world.people * np.array([1 - world.scores, world.scores])
        return np.array([world.people * TARGETS[self.target](world.scores)] * 2)

    def fitted_population(self, world: World) -> np.ndarray:
        """The same, as a fit that is stratified by site weighs the sites and the groups."""
        population = self.population(world)
        if not self.keeps_sizes:
            return population
        sizes = DESIGNS["crude"].population(world).sum(axis=2, keepdims=True)
        return population * sizes / population.sum(axis=2, keepdims=True)


_ADJUSTED = {"independent_vars": "x age diabetes", "one_round": False}
_IN_SETS = {"strata_vars": "dp_cd ps_set"}
_STRATA = {"ps_strata": 30}
_POOLED_SCORE = SCORE | {"independent_vars": "age diabetes dp_cd", "class_vars": "dp_cd"}
_POOLED_SCORE |= {"by_site": False, "one_round": False}

DESIGNS = {
    "crude": Design("crude or adjusted"),
    "firth": Design("crude or adjusted", {"firth": True}),
    "adjusted": Design("crude or adjusted", _ADJUSTED, is_conditional=True),
    "ate": Design("weighted", {"ps_weight": "ate"}, "everyone"),
    "att": Design("weighted", {"ps_weight": "att"}, "treated"),
    "overlap": Design("weighted", {"ps_weight": "overlap"}, "overlap"),
    "stabilized": Design("weighted", {"ps_weight": "stabilized"}, "everyone", keeps_sizes=True),
    "trimmed": Design("weighted", {"ps_weight": "ate", "ps_trim": TRIM}, "trimmed"),
    "pooled_score": Design("weighted", {"ps_weight": "ate"}, "everyone", score=_POOLED_SCORE),
    "strata_ate": Design("weighted", _STRATA | {"ps_weight": "ate"}, "everyone", keeps_sizes=True),
    "strata_att": Design("weighted", _STRATA | {"ps_weight": "att"}, "treated", keeps_sizes=True),
    "matched": Design("matched", {"ps_match": 1}, "matched"),
    "matched_2": Design("matched", {"ps_match": 2, "ps_exact": "sex"}, "matched"),
    "in_pairs": Design("conditional", _IN_SETS | {"ps_match": 1}, "matched", is_conditional=True),
    "in_strata": Design("conditional", _IN_SETS | _STRATA, "everyone", is_conditional=True),
}

"""What a design's numbers should be, summed exactly over a world's kinds of people and days."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from known_truth.designs import Design
from known_truth.world import COVARIATES, DAYS, LAST_DAY, SEX, YEAR, World, hazards


def _before(daily: np.ndarray, start: float) -> np.ndarray:
    """Each day's value on the day before."""
    return np.insert(daily[..., :-1], 0, start, axis=-1)


def _by_sex(population: np.ndarray, daily: np.ndarray) -> np.ndarray:
    """A daily chance as expected people, by group, site, sex and day."""
    return (population[:, :, None, :] * (np.array([[0], [1]]) == SEX)) @ daily


class Truth:
    """The truths of one design in one world. Each array has the untreated first."""

    def __init__(self, world: World, design: Design, fine_gray: bool = False) -> None:
        self._world, self._is_conditional = world, design.is_conditional
        hazard = hazards(world)
        alive = (1 - world.deaths[:, None]) ** np.maximum(DAYS - 1, 0)
        free = _before(np.cumprod(1 - hazard, axis=-1), 1) * alive
        risk = np.cumsum(free * hazard, axis=-1)
        present = np.broadcast_to(alive, hazard.shape) if world.recurs else free
        observed = world.observed[:, None, None, :]

        target = design.population(world)
        sizes = target.sum(axis=(1, 2))
        self.means = {name: target.sum(axis=1) @ each / sizes for name, each in COVARIATES.items()}
        # Of a first event, had nobody been censored.
        self.risks = _by_sex(target, risk).sum(axis=(1, 2)) / sizes[:, None]
        events = (_by_sex(target, present * hazard) * observed).sum(axis=(1, 2, 3))
        days = (_by_sex(target, present) * observed)[..., 1:].sum(axis=(1, 2, 3))
        self.rates = 1000 * YEAR * events / days

        fitted = design.fitted_population(world)
        self._events = _by_sex(fitted, present * hazard) * observed
        self._at_risk = _by_sex(fitted, 1 - _before(risk, 0) if fine_gray else present) * observed

    def restricted_means(self, time: int) -> np.ndarray:
        return time - self.risks[:, :time].sum(axis=1)

    def log_ratio(
        self,
        site: int | None = None,
        sex: int | None = None,
        days: tuple[int, int] = (0, LAST_DAY),
    ) -> float:
        """The log hazard ratio in the network, or in a part of it.

        A marginal ratio changes with time, as the frailer people leave. Its truth is then the
        average that solves Cox's equation in the target population, under this follow-up.
        """
        world = self._world
        if self._is_conditional:
            if world.effect_varies:
                raise ValueError("A conditional ratio has a truth only where it is constant.")
            return world.effect
        sites = slice(None) if site is None else slice(site, site + 1)
        sexes = slice(None) if sex is None else slice(sex, sex + 1)
        part = np.s_[:, sites, sexes, days[0] : days[1] + 1]
        events, at_risk = self._events[part].sum(axis=2), self._at_risk[part].sum(axis=2)
        odds = np.log(at_risk[1] / at_risk[0])
        return brentq(lambda b: np.sum(events[1] - events.sum(axis=0) * expit(odds + b)), -9, 9)

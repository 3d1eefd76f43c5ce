"""A law for a network's people, and draws from it.

People are of a few hundred kinds, and time is in whole days, so any truth is a finite sum.
Arrays have the axes group (untreated, treated), site, kind and day, or the first few of them.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import expit, logit

LAST_DAY = 400
DAYS = np.arange(LAST_DAY + 1)
YEAR = 365.25
EARLY = 90  # the last day of the first period

_AGE, _DIABETES, SEX, _FRAIL = (
    grid.ravel() for grid in np.meshgrid(np.arange(40, 81), [0, 1], [0, 1], [0, 1])
)
COVARIATES = {"age": _AGE, "diabetes": _DIABETES, "sex": SEX}
KIND_SHARES = np.where(_DIABETES, 0.3, 0.7) * np.where(_FRAIL, 0.1, 0.9) / (41 * 2)
# One index sways both treatment and outcome. So a ratio given the score is the ratio given the
# covariates, and a conditional analysis has a truth in closed form.
INDEX = 0.03 * (_AGE - 60) + 0.6 * (_DIABETES - 0.3)
GROUPS = np.array([0, 1])[:, None, None]


@dataclass(frozen=True)
class Site:
    """A site's size, and the chance of treatment and the yearly hazard of its average person."""

    people: int
    treated: float
    hazard: float
    effect: float = 0  # is added to the world's


@dataclass(frozen=True)
class World:
    """A network, its drug and its follow-up. Effects are logs of ratios of daily hazards."""

    sites: tuple[Site, ...]
    effect: float = 0
    effect_of_sex: float = 0  # is added where sex is 1
    early_effect: float = 0  # is added up to day EARLY
    day_zero_effect: float = 0  # is added on day 0
    pull: float = 1.5  # of the index on the log odds of treatment
    shape: float = 1  # Weibull's; under 1, events come early
    day_zero: float = 0  # the days' worth of hazard that fall on day 0
    stays: tuple[float, float] = (900, 900)  # each group's mean days to censoring
    death: float = 0  # the yearly hazard of a competing event
    wait: float = 0  # the mean day of entry, of those who enter late
    late: float = 0  # their share
    frailty: float = 1  # multiplies the hazard of a tenth of the people, and is in no column
    recurs: bool = False

    @property
    def effect_varies(self) -> bool:
        by_site = any(site.effect for site in self.sites)
        return by_site or any((self.effect_of_sex, self.early_effect, self.day_zero_effect))

    @property
    def people(self) -> np.ndarray:
        """The expected people, by site and kind."""
        return np.outer([site.people for site in self.sites], KIND_SHARES)

    @property
    def scores(self) -> np.ndarray:
        """The true propensity, by site and kind."""
        return expit(logit([[site.treated] for site in self.sites]) + self.pull * INDEX)

    @property
    def deaths(self) -> np.ndarray:
        """The daily chance of the competing event, by kind."""
        return self.death / YEAR * np.exp(INDEX)

    @property
    def observed(self) -> np.ndarray:
        """The chance of having entered and not been censored, by group and day."""
        staying = np.exp(-np.maximum(DAYS - 1, 0) / np.array(self.stays)[:, None])
        return staying * (1 - self.late * np.exp(-DAYS / self.wait)) if self.late else staying


@lru_cache(maxsize=1)
def hazards(world: World) -> np.ndarray:
    """The chance of an event on each day, for one who is at risk then."""
    by_day = np.append(world.day_zero / YEAR, np.diff((DAYS / YEAR) ** world.shape))
    by_site = np.array([[site.hazard] for site in world.sites])
    effect = world.effect + np.array([[site.effect] for site in world.sites])
    effect = effect + world.effect_of_sex * SEX
    by_kind = by_site * world.frailty**_FRAIL * np.exp(INDEX + GROUPS * effect)
    early = world.early_effect * (DAYS <= EARLY) + world.day_zero_effect * (DAYS == 0)
    return by_kind[..., None] * (by_day * np.exp(GROUPS[..., None] * early))


@lru_cache(maxsize=1)
def _cumulative(world: World) -> np.ndarray:
    """The hazards summed end to end, so that one search finds everyone's next event."""
    return np.append(0, np.cumsum(-np.log1p(-hazards(world))))


def cohort(world: World, at: int, random: np.random.Generator) -> pd.DataFrame:
    """One site's people at baseline. `x` is 1 for the treated."""
    count = world.sites[at].people
    kind = random.choice(len(KIND_SHARES), count, p=KIND_SHARES)
    treated = random.random(count) < world.scores[at, kind]
    columns = {name: values[kind] for name, values in COVARIATES.items()}
    return pd.DataFrame({"id": np.arange(count), "kind": kind, "x": treated * 1, **columns})


def _followed(world: World, at: int, random: np.random.Generator) -> pd.DataFrame:
    people = cohort(world, at, random)
    x, kind, count = people["x"].to_numpy(), people["kind"].to_numpy(), len(people)
    cumulative = _cumulative(world)
    origin = np.ravel_multi_index((x, at, kind, 0), hazards(world).shape)
    censored = np.ceil(random.exponential(np.take(world.stays, x))).clip(1, LAST_DAY)
    died = random.geometric(world.deaths[kind]) if world.death else np.full(count, np.inf)
    end = np.minimum(censored, died)
    spells, who, last = [], np.arange(count), np.full(count, -1)
    while len(who):
        reached = cumulative[origin[who] + last + 1] + random.exponential(size=len(who))
        day = np.searchsorted(cumulative, reached) - origin[who] - 1
        status = np.select([day <= end[who], died[who] == end[who]], [1, 2], 0)
        times = {"entry": last.clip(0), "t": np.minimum(day, end[who]), "s": status}
        spells.append(people.iloc[who].assign(**times))
        goes_on = (day < end[who]) & world.recurs
        who, last = who[goes_on], day[goes_on]
    rows = pd.concat(spells, ignore_index=True)
    if not world.late:
        return rows
    waits = np.floor(random.exponential(world.wait, count)) * (random.random(count) < world.late)
    return rows.assign(entry=waits)[waits < rows["t"]]


def draw(world: World, random: np.random.Generator) -> list[pd.DataFrame]:
    """Each site's rows, at risk from `entry` to `t`. `s` is 1 for an event and 2 for a death."""
    return [_followed(world, at, random) for at in range(len(world.sites))]

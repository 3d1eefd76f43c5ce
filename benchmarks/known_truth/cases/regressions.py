"""Logistic, Poisson and linear outcomes, under the designs."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from known_truth.cases.hazards import EFFECT, FEW_TREATED, UNEVEN
from known_truth.designs import DESIGNS
from known_truth.readings import Case, NullTest, Reading
from known_truth.request import ask, coefficient, e_value
from known_truth.world import GROUPS, INDEX, World, cohort


@dataclass(frozen=True)
class Family:
    """A model's keys, its link, and how an outcome is drawn from its mean."""

    keys: dict
    link: Callable
    inverse: Callable
    draw: Callable


FAMILIES = {
    "odds": Family({"regr_type_cd": "logistic"}, logit, expit, lambda r, m: r.binomial(1, m)),
    "risks": Family(
        {"regr_type_cd": "poisson", "robust": True}, np.log, np.exp, lambda r, m: r.binomial(1, m)
    ),
    "rates": Family(
        {"regr_type_cd": "poisson", "offset_var": "log_years"},
        np.log,
        np.exp,
        lambda r, m: r.poisson(m),
    ),
    "means": Family({"regr_type_cd": "linear"}, np.array, np.array, lambda r, m: r.normal(m, 2)),
}
RUN = {"RunID": "main", "dependent_vars": "y", "independent_vars": "x", "exposure_var": "x"}
RUN |= {"subgroups": {"sex": [0, 1]}}
WITH_SITES = {"independent_vars": "x age diabetes dp_cd", "class_vars": "dp_cd"}
KIND = "Odds, risk and rate ratios; linear effects"


def _case(outcome: str, design_name: str, world: World, masked: bool) -> Case:
    family, design = FAMILIES[outcome], DESIGNS[design_name]
    if design.is_conditional:
        design = replace(design, keys=WITH_SITES)
    baselines = np.log([[site.hazard / 2] for site in world.sites])
    means = family.inverse(baselines + INDEX + GROUPS * world.effect)
    untreated, treated = family.link(np.average(means, (1, 2), design.population(world)))
    truth = world.effect if design.is_conditional else treated - untreated

    def replicate(random: np.random.Generator) -> Iterator[Reading]:
        sites = [cohort(world, at, random) for at in range(len(world.sites))]
        for at, rows in enumerate(sites):
            years = random.uniform(0.2, 2, len(rows)) if "offset_var" in family.keys else 1
            rows["y"] = family.draw(random, years * means[rows["x"], at, rows["kind"]])
            rows["log_years"] = np.log(years)
        found = ask(sites, design.runs(RUN | family.keys), masked)
        yield coefficient(KIND, "effect", truth, found.row("effect"))
        for sex in (0, 1):
            yield coefficient(KIND, f"sex {sex}", truth, found.row("subgroups", Level=str(sex)))
        yield NullTest("Test: interaction", "sex", found.row("subgroups")["ProbInteraction"])
        if design.keeps_everyone and outcome != "means":
            share = sum((rows["y"] > 0).sum() for rows in sites) / sum(map(len, sites))
            yield e_value(found, family.keys["regr_type_cd"], share)

    name = f"{outcome}/{design_name}/{'effect' if world.effect else 'null'}"
    return Case(f"{name}/{'masked' if masked else 'clear'}", 30, replicate)


CASES = [
    _case("odds", "adjusted", World(UNEVEN, EFFECT), masked=False),
    _case("odds", "overlap", World(UNEVEN, math.log(3)), masked=True),
    _case("odds", "stabilized", World(UNEVEN), masked=False),
    _case("odds", "matched", World(FEW_TREATED, EFFECT), masked=False),
    _case("risks", "strata_att", World(UNEVEN), masked=True),
    _case("rates", "adjusted", World(FEW_TREATED), masked=False),
    _case("rates", "att", World(UNEVEN, EFFECT), masked=False),
    _case("means", "adjusted", World(UNEVEN, EFFECT), masked=False),
    _case("means", "ate", World(FEW_TREATED), masked=True),
    _case("means", "strata_ate", World(UNEVEN, EFFECT), masked=False),
]

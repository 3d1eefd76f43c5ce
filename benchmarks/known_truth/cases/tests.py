"""Tests and random effects, in requests so small that they can be repeated many times."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from known_truth.designs import DESIGNS
from known_truth.readings import Case, NullTest, Reading, Rule
from known_truth.request import COX, Results, ask, coefficient
from known_truth.world import Site, World, draw

STRONG_PULL = World((Site(3000, 0.3, 0.25),), pull=3)
SMALL_SITES = World(tuple(Site(600, share, 0.2) for share in (0.1, 0.2, 0.3, 0.5)))


def _verdict_follows(found: Results, check: str, p: float) -> Rule:
    """So a check's false alarms are those of its test."""
    verdict = found.verdict(check)
    holds = None if verdict == "not judged" else (verdict == "fail") == (p < 0.05)
    return Rule("Checks of a sound study", f"{check} follows p", holds, f"{verdict} at {p:.3f}")


def proportional(design: str, random: np.random.Generator) -> Iterator[Reading]:
    """The weights vary widely, and the drug does nothing at any time."""
    found = ask(draw(STRONG_PULL, random), DESIGNS[design].runs(COX | {"ph_test": "identity"}))
    p = found.row("ph_test", Parameter="x")["ProbChiSq"]
    yield NullTest("Test: proportional hazards", "ph_test", p, may_be_timid=False)
    yield _verdict_follows(found, "proportional_hazards", p)


def homogeneous(random: np.random.Generator) -> Iterator[Reading]:
    """Each site has a dozen or a few dozen treated events, and weights that vary."""
    found = ask(draw(SMALL_SITES, random), DESIGNS["ate"].runs(COX))
    p = found.row("site_het", Parameter="x")["ProbChiSq"]
    yield NullTest("Test: heterogeneity", "site_het", p)
    yield _verdict_follows(found, "heterogeneity", p)
    yield coefficient("Hazard ratio: random effects", "meta", 0, found.row("meta", Parameter="x"))


def random_effects(count: int, random: np.random.Generator) -> Iterator[Reading]:
    """The sites' log ratios are drawn about a mean, which is what `meta` estimates."""
    mean, people, sites = math.log(1.5), 1500, []
    for effect in random.normal(mean, 0.3, count):
        x = random.integers(0, 2, people)
        day = np.ceil(random.exponential(2000 / np.exp(effect * x)))
        sites.append(pd.DataFrame({"x": x, "t": day.clip(max=360), "s": (day <= 360) * 1}))
    row = ask(sites, [COX]).row("meta", Parameter="x")
    yield coefficient("Hazard ratio: random effects", "meta", mean, row)


CASES = [
    Case("ph_test/ate", 100, partial(proportional, "ate")),
    # A test that rejects too seldom is the harder to tell from a right one.
    Case("ph_test/overlap", 200, partial(proportional, "overlap")),
    Case("ph_test/matched_2", 100, partial(proportional, "matched_2")),
    Case("heterogeneity/small_sites", 100, homogeneous),
    Case("meta/3_sites", 150, partial(random_effects, 3)),
    Case("meta/6_sites", 100, partial(random_effects, 6)),
]

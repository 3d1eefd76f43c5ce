"""For each check of `diagnostics`, a study that must fail it; and studies that must not pass.

Each is so far from the check's threshold that chance cannot carry it across.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from known_truth.cases.claims import ON_CODES, WEIGHTED, coded, confounded
from known_truth.cases.controls import Controls
from known_truth.designs import DESIGNS
from known_truth.readings import Case, Reading, Rule
from known_truth.request import COX, SCORE, Results, ask
from known_truth.world import Site, World, draw

Study = Callable[[np.random.Generator], Results]
UNEARNED = "Checks that must not pass"
SOUND = World((Site(2000, 0.4, 0.3), Site(2000, 0.5, 0.2), Site(2000, 0.3, 0.3)), pull=1)
NO_SCORE = SCORE | {"ridge": 1e9}


def must_fail(check: str, study: Study, random: np.random.Generator) -> Iterator[Reading]:
    verdict = study(random).verdict(check)
    holds = None if verdict == "not judged" else verdict == "fail"
    yield Rule("Checks that must fail", check, holds, verdict)


def must_not_pass(check: str, study: Study, random: np.random.Generator) -> Iterator[Reading]:
    verdict = study(random).verdict(check)
    yield Rule(UNEARNED, check, verdict != "pass", verdict)


def sound(masked: bool, random: np.random.Generator) -> Iterator[Reading]:
    """A check that always failed would be of no more use than one that always passed."""
    found = _study(SOUND, masked=masked)(random)
    verdicts = {c: found.verdict(c) for c in ("balance", "overlap", "equipoise", "effective_size")}
    verdicts["power"] = found.verdict("power")
    verdicts["systematic_error"] = _controls(Controls(20, 100))(random).verdict("systematic_error")
    for check, verdict in verdicts.items():
        holds = None if verdict == "not judged" else verdict == "pass"
        yield Rule("Checks of a sound study", check, holds, verdict)


def _study(world: World, design: str = "overlap", score: dict = SCORE, masked=False) -> Study:
    runs = replace(DESIGNS[design], score=score).runs(COX | {"ph_test": "identity"})
    return lambda random: ask(draw(world, random), runs, masked)


def _controls(controls: Controls) -> Study:
    return lambda random: controls.ask(*controls.draw(random)[:2])


def _few_events(random: np.random.Generator) -> Results:
    """Six events, where a twentieth are treated."""
    rows = pd.DataFrame({"x": (np.arange(1000) < 50) * 1, "t": random.integers(30, 360, 1000)})
    return ask([rows.assign(s=rows.index.isin(range(47, 53)) * 1)], [COX])


def _few_events_once_matched(random: np.random.Generator) -> Results:
    """Hundreds of events, but only three among the treated and those who are like them."""
    rows = confounded(np.zeros(3000), random)
    is_old = rows["age"] >= 75
    rows["x"] *= is_old
    rows["s"] *= rows["age"] < 55
    rows.loc[rows.index[rows["x"] == 1][:3], ["t", "s"]] = 100, 1
    runs = [
        SCORE | {"independent_vars": "age", "ridge": 1},
        COX | {"ps_runid": "ps", "ps_match": 1},
    ]
    return ask([rows], runs)


def _opposite_imbalances(random: np.random.Generator) -> Results:
    """Two sites' imbalances cancel, and a third is too small to let the sites' own balance open."""
    rows = confounded(np.zeros(3000), random)
    rows["age"] += 10 * rows["x"]
    sites = [rows, rows.assign(x=1 - rows["x"]), rows.groupby("x").head(4)]
    return ask(sites, [NO_SCORE | {"independent_vars": "age"}, WEIGHTED], masked=True)


def _site_without_codes(random: np.random.Generator) -> Results:
    """One site's records all fall after the index date, so its score cannot see the confounder."""
    (first, records), (second, later) = (coded(2000, [1.5, 0, 0], random) for _ in range(2))
    runs = [ON_CODES | {"lasso": 0.0005}, WEIGHTED]
    return ask([first, second], runs, records=[records, later.assign(day=30)])


def _no_code_chosen(random: np.random.Generator) -> Results:
    """The penalty keeps a strong confounder out of the score."""
    rows, records = coded(3000, [1.5, 0, 0], random)
    runs = [ON_CODES | {"lasso": 0.3}, WEIGHTED | {"subgroups": {"sex": [0, 1]}}]
    return ask([rows], runs, records=[records])


def subgroup_balance(random: np.random.Generator) -> Iterator[Reading]:
    largest = _no_code_chosen(random).row("subgroups")["MaxSMD"]
    yield Rule(UNEARNED, "a subgroup's MaxSMD", not largest <= 0.1, f"{largest:.3f}")


def _drug_in_score(products: int, random: np.random.Generator) -> Results:
    """Each person's own drug is among the codes, as one of so many products."""
    rows, records = coded(1000, [0.5, 0, 0], random)
    codes = [f"RX{x}{random.integers(products)}" for x in rows["x"]]
    records = pd.concat([records, rows[["id"]].assign(code=codes, day=0)])
    return ask([rows], [ON_CODES | {"lasso": 0.001}, WEIGHTED], records=[records])


def separation(random: np.random.Generator) -> Iterator[Reading]:
    row = _drug_in_score(12, random).row("ps_fit", run="ps")
    yield Rule(UNEARNED, "Separated", row["Separated"] != 0, f"0, where c is {row['C']:.3f}")


def controls_lack_sites(random: np.random.Generator) -> Iterator[Reading]:
    controls = Controls(20, 30, sizes=(6000, *[60] * 6))
    cohorts, records, _ = controls.draw(random)
    found, events = controls.ask(cohorts, records), pd.concat(records)["code"].value_counts()
    lacking = sum(found.row("controls", Control=c)["Events"] < events[c] for c in controls.codes)
    holds = not lacking or found.verdict("systematic_error") != "pass"
    yield Rule(
        UNEARNED, "systematic_error", holds, f"a pass, though {lacking} controls lack events"
    )


APART = replace(SOUND, pull=14)
OPPOSED = (Site(2000, 0.4, 0.3, -1), Site(2000, 0.4, 0.3), Site(2000, 0.4, 0.3, 1))
FAILING = {
    "balance": _study(replace(SOUND, pull=2), score=NO_SCORE),
    "overlap": _study(APART),
    "equipoise": _study(APART, masked=True),
    "effective_size": _study(World((Site(8000, 0.01, 0.3),), pull=5), "att"),
    "proportional_hazards": _study(replace(SOUND, effect=-1, early_effect=2), "ate"),
    "heterogeneity": _study(World(OPPOSED), masked=True),
    "power": _few_events,
    "systematic_error": _controls(Controls(20, 100, bias=0.6, spread=0.1)),
}
NOT_PASSING = {
    "overlap/groups_apart": partial(_drug_in_score, 1),
    "equipoise/groups_apart": partial(_drug_in_score, 1),
    "balance/sites_held_back": _opposite_imbalances,
    "balance/site_without_codes": _site_without_codes,
    "balance/no_code_chosen": _no_code_chosen,
    "power/after_matching": _few_events_once_matched,
}

CASES = [
    *(Case(f"checks/{name}", 5, partial(must_fail, name, each)) for name, each in FAILING.items()),
    *(
        Case(f"checks/{name}", 5, partial(must_not_pass, name.split("/")[0], each))
        for name, each in NOT_PASSING.items()
    ),
    Case("checks/balance/subgroup", 5, subgroup_balance),
    Case("checks/separation", 5, separation),
    Case("checks/systematic_error/sites_left_out", 5, controls_lack_sites),
    Case("checks/sound/clear", 5, partial(sound, False)),
    Case("checks/sound/masked", 5, partial(sound, True)),
]

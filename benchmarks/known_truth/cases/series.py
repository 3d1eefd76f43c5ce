"""Self-controlled case series: what must not bias one, and what must fail each of its checks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dra_center.commands.simulated_tables import Lives
from known_truth.cases.checks import must_fail
from known_truth.cases.raw import DAYS, ON_TREATMENT, RULES, START, ask_of_lives
from known_truth.readings import Case, NullTest, Reading, Rule
from known_truth.request import Results, coefficient

SERIES = RULES | {"regr_type_cd": "sccs", "washout": 0, "windows": {"treated": "0 end"}}
CHECKS = ("pre_exposure", "observation_end", "time_trend", "common_outcome")
SUPPLY, BAND = 90, 65


def _months(day: np.ndarray) -> np.ndarray:
    return day.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12


@dataclass(frozen=True)
class Population:
    """Everyone fills one of two drugs once. The frail take the new one, and have more events."""

    ratio: float = 1  # on the new drug
    people: int = 12_000
    risk: float = 0.02
    winter: float = 1  # multiplies the rate, and most fills are then in winter
    ageing: float = 1  # multiplies it from a birthday on, and most fills come after that
    growth: float = 1  # multiplies it from the first day to the last
    cancels: float = 0  # the chance that an event in the 30 days before a fill prevents it
    kills: float = 0

    def _times(self, day: np.ndarray, birthday: np.ndarray) -> np.ndarray:
        by_season = np.where(_months(START + day) < 3, self.winter, 1)
        return by_season * np.where(day >= birthday, self.ageing, 1)

    def draw(self, random: np.random.Generator) -> Lives:
        ids, frailty = np.arange(self.people), random.normal(size=self.people)
        treated = frailty + random.normal(size=self.people) > 0
        birthday, end = (random.integers(least, DAYS, self.people) for least in (0, DAYS - 300))
        chances = random.integers(DAYS - 100, size=(20, self.people))
        fill = chances[
            (self._times(chances, birthday) * random.random(chances.shape)).argmax(0), ids
        ]
        most = max(self.ratio, 1) * self.winter * self.ageing * self.growth
        who = np.repeat(ids, random.poisson(self.risk * most * np.exp(frailty / 2)))
        day = random.integers(DAYS, size=len(who))
        is_exposed = treated[who] & (fill[who] <= day) & (day < fill[who] + SUPPLY)
        rate = self._times(day, birthday[who]) * np.where(is_exposed, self.ratio, 1)
        occurs = random.random(len(who)) * most < rate * self.growth ** (day / DAYS)
        who, day = who[occurs], day[occurs]
        is_just_before = (day < fill[who]) & (fill[who] <= day + 30)
        fills = np.setdiff1d(ids, who[is_just_before & (random.random(len(who)) < self.cancels)])
        dies = random.random(len(who)) < self.kills
        return Lives(
            people={
                "id": ids,
                "birth": START + birthday - int(np.ceil(BAND * 365.25)),
                "male": ids % 2,
            },
            spans={"id": ids, "start": 0 * ids + START, "end": START + end},
            fills={
                "id": fills,
                "code": 1201 - 100 * treated[fills],
                "day": START + fill[fills],
                "supply": 0 * fills + SUPPLY,
            },
            visits={"id": who, "code": 0 * who + 2101, "day": START + day},
            deaths={"id": who[dies], "day": START + day[dies] + 5},
        )

    def ask(self, runs: list[dict], random: np.random.Generator, masked: bool = False) -> Results:
        return ask_of_lives([self.draw(random) for _ in range(2 + masked)], runs, masked)


def _is_biased(name: str, row: dict, least: float) -> Rule:
    """Or the case would show nothing."""
    return Rule("Bias that a design must show", name, row["Estimate"] > least, str(row["Estimate"]))


def frailty(random: np.random.Generator) -> Iterator[Reading]:
    cohort = ON_TREATMENT | {"RunID": "cohort", "washout": 0, "dependent_vars": "days_observed"}
    found = Population().ask([cohort, SERIES | {"one_round": True}], random)
    yield coefficient("Rate ratio: case series", "effect", 0, found.row("effect"))
    yield _is_biased("new users", found.row("effect", run="cohort"), np.log(1.15))
    for check in CHECKS:
        verdict = found.verdict(check)
        yield NullTest("Checks of a case series", check, float(verdict != "fail"))


def age_and_season(random: np.random.Generator) -> Iterator[Reading]:
    crude = SERIES | {"RunID": "crude", "one_round": True}
    adjusted = SERIES | {"age_bands": BAND, "season": True}
    population = Population(ratio=2, people=8000, risk=0.008, winter=3, ageing=2)
    found = population.ask([crude, adjusted], random, masked=True)
    yield coefficient("Rate ratio: case series", "effect", np.log(2), found.row("effect"))
    yield _is_biased(
        "crude series", found.row("effect", run="crude"), found.row("effect")["Estimate"]
    )
    for check in CHECKS:
        yield NullTest("Checks of a case series", check, float(found.verdict(check) != "fail"))


def sound(random: np.random.Generator) -> Iterator[Reading]:
    found = Population(ratio=3, people=100_000).ask([SERIES | {"one_round": True}], random)
    for check in CHECKS:
        yield Rule(
            "Checks of a sound study", check, found.verdict(check) == "pass", found.verdict(check)
        )


FAILING = {
    "pre_exposure": Population(people=60_000, cancels=0.9),
    "observation_end": Population(kills=0.4),
    "time_trend": Population(risk=0.01, growth=8),
    "common_outcome": Population(people=2000, risk=0.2),
}
CASES = [
    Case("series/frailty", 100, frailty),
    Case("series/age_and_season", 60, age_and_season),
    Case("series/sound", 5, sound),
    *(
        Case(f"series/{check}", 5, partial(must_fail, check, partial(each.ask, [SERIES])))
        for check, each in FAILING.items()
    ),
]

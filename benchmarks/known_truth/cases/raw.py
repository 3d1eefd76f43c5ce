"""Studies on raw tables, where refills are short or long and an event stops them."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from dra_center.commands.simulated_tables import Lives
from known_truth.readings import Case, Reading, Rule
from known_truth.request import Results, ask, coefficient

START, DAYS, FILLS = 16_000, 900, 30
RULES = {"RunID": "main", "treated_codes": "RX:1101", "outcome_codes": "DX:2101", "refill_gap": 30}
ON_TREATMENT = RULES | {"untreated_codes": "RX:1201", "washout": 180, "regr_type_cd": "cox"}
ON_TREATMENT |= {"dependent_vars": "days_treated", "independent_vars": "treated"}
ON_TREATMENT |= {"strata_vars": "dp_cd", "one_round": True}


def ask_of_lives(sites: list[Lives], runs: list[dict], masked: bool = False) -> Results:
    tables = [{name: t.to_pandas() for name, t in own.tables("omop").items()} for own in sites]
    return ask(tables, runs, masked, data_model="omop")


def first_event(hazard: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """From each person's hazard on each day. It is the number of days if there is none."""
    return (hazard.cumsum(axis=1) < random.exponential(size=(len(hazard), 1))).sum(axis=1)


def covered_days(who: np.ndarray, day: np.ndarray, supply: np.ndarray, count: int) -> np.ndarray:
    changes = np.zeros((count, DAYS + 1), np.int8)
    np.add.at(changes, (who, day.clip(max=DAYS)), 1)
    np.add.at(changes, (who, (day + supply).clip(max=DAYS)), -1)
    return changes.cumsum(axis=1, dtype=np.int8)[:, :DAYS] > 0


def refilling(ratio: float, count: int, random: np.random.Generator) -> tuple[Lives, np.ndarray]:
    """The treated fill for 30 days, and the others for 90. Either drug multiplies the hazard alike.

    Also each group's share of days without supply, while at risk and on treatment.
    """
    ids, treated = np.arange(count), np.arange(count) % 2
    supply = np.where(treated, 30, 90)
    steps = supply[:, None] + random.integers(0, 21, (count, FILLS))
    day = steps.cumsum(axis=1) - steps
    goes_on = np.arange(FILLS) < random.geometric(supply / 300)[:, None]
    who, day = np.nonzero(goes_on)[0], day[goes_on]
    covered = covered_days(who, day, supply[who], count)
    event = 1 + first_event(np.where(covered[:, 1:], np.float32(ratio), 1) / 2500, random)
    filled, cases = day < event[who], np.flatnonzero(event < DAYS)
    who, day = who[filled], day[filled]
    last = np.zeros(count, int)
    np.maximum.at(last, who, day + supply[who] - 1 + 30)
    days = np.arange(DAYS)
    at_risk = (days > 0) & (days <= np.minimum(last, event)[:, None])
    bare = at_risk & ~covered_days(who, day, supply[who], count)
    lives = Lives(
        people={"id": ids, "birth": 0 * ids, "male": ids % 2},
        spans={"id": ids, "start": 0 * ids + START - 200, "end": 0 * ids + START + DAYS - 1},
        fills={
            "id": who,
            "code": 1201 - 100 * treated[who],
            "day": START + day,
            "supply": supply[who],
        },
        visits={"id": cases, "code": 0 * cases + 2101, "day": START + event[cases]},
        deaths={"id": ids[:0], "day": ids[:0]},
    )
    return lives, np.bincount(treated, bare.sum(axis=1)) / np.bincount(treated, at_risk.sum(axis=1))


def refills(ratio: float, random: np.random.Generator) -> Iterator[Reading]:
    lives, bare = refilling(ratio, 6000, random)
    found = ask_of_lives([lives], [ON_TREATMENT])
    # On a day without supply the hazard is that of no drug.
    diluted = 1 + (ratio - 1) * (1 - bare)
    truth = float(np.log(diluted[1] / diluted[0]))
    yield coefficient("Hazard ratio: on treatment", "effect", truth, found.row("effect"))
    said = [
        found.row("modelinfo", Description=f"Days Without Supply, {group}").get("Value", "nan")
        for group in ("Untreated", "Treated")
    ]
    is_near = np.allclose([float(each.rstrip("%")) / 100 for each in said], bare, atol=0.006)
    is_warned = any("dilute" in warning for warning in found.runs["main"].warnings)
    yield Rule(
        "E-values and counts", "days without supply", is_near and is_warned, f"{said} for {bare}"
    )


CASES = [
    Case("raw/refills", 100, partial(refills, 1)),
    Case("raw/diluted", 60, partial(refills, 3)),
]

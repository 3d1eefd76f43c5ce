"""Untidy lives, and what the manual's rules make of them, a person and a day at a time."""

import datetime
import functools
import itertools
import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from dra_center.commands.simulated_tables import Lives
from dra_core.console.journal import Journal
from dra_core.spec import RunSpec
from dra_site.config import SiteConfig
from dra_site.rows.library import Library
from support.network import NO_GUARDS

NEW, OLD, BLEED, RIVAL, NOISE = (1101, 1102), (1201, 1202), (2101, 2102), 2301, (3001, 3002, 3003)
SETS = {
    "new_drug": "RX:1100+ RXND:11*",
    "old_drug": "RX:1200+ RXND:12*",
    "bleed": "DX:2100+ DX10:K21*",
    "rival": "DX:2301 DX10:K2301",
    **{f"nc{code}": f"DX:{code} DX10:K{code}" for code in NOISE},
}
RULES = {"code_sets": SETS, "treated_codes": "new_drug", "washout": 90, "refill_gap": 30}
USERS = RULES | {"untreated_codes": "old_drug"}
ON_TREATMENT = USERS | {"RunID": "m", "regr_type_cd": "cox", "dependent_vars": "days_treated"}
ON_TREATMENT |= {"independent_vars": "treated", "strata_vars": "dp_cd", "outcome_codes": "bleed"}
ON_TREATMENT |= {"one_round": True}
OPEN = NO_GUARDS | {"allow_expressions": True}


@dataclass
class Person:
    id: int
    birth: int
    male: int
    death: float = math.inf
    spans: list = field(default_factory=list)
    fills: list = field(default_factory=list)  # each is a code, a day and its supply
    visits: list = field(default_factory=list)

    def observed(self, gap=45):
        days = sorted({day for start, end in self.spans for day in range(start, end + 1)})
        short = (range(a, b) for a, b in itertools.pairwise(days) if b - a - 1 <= gap)
        return {day for day in itertools.chain(days, *short) if day <= self.death}

    def supplies(self, codes):
        """The longest on each day."""
        own = sorted((day, max(n, 1)) for code, day, n in self.fills if code in codes and n >= 0)
        return dict(own)

    def days_with(self, codes):
        return sorted({day for code, day in self.visits if code in codes})


def episodes(supplies, gap, stockpile):
    """The covered days of each."""
    found = []
    for day, supply in supplies.items():
        if not found or day > max(found[-1]) + gap:
            found.append(set())
        start = max(day, max(found[-1], default=-math.inf) + 1) if stockpile else day
        found[-1] |= set(range(start, start + supply))
    return found


def date_of(day):
    return datetime.date(1970, 1, 1) + datetime.timedelta(day)


def new_user(person, washout=90, gap=30, stockpile=True):
    """Their row, with how many steps they pass; or None if they have no fill."""
    seen, either = person.observed(), person.supplies(NEW + OLD)
    drugs = person.supplies(OLD), person.supplies(NEW)

    def steps(day):
        tests = (
            all(each in seen for each in range(day - washout, day + 1)),
            not any(day - washout < other + n and other < day for other, n in either.items()),
            not all(day in drug for drug in drugs),
            day + 1 in seen,
        )
        return len(list(itertools.takewhile(bool, tests)))

    if not either:
        return None
    index = max(either, key=steps)
    row = {"person_id": person.id, "passed": steps(index)}
    if row["passed"] < 4:
        return row
    treated = int(index in drugs[1])
    own = {day: n for day, n in drugs[treated].items() if day >= index}
    covered = episodes(own, gap, stockpile)[0]

    def first(days, start=1):
        return min((day - index for day in days if day - index >= start), default=math.inf)

    ends = {
        "died": person.death - index,
        "switched": first(drugs[1 - treated]),
        "stopped": max(covered) + gap - index,
        "left": next(n for n in itertools.count() if index + n + 1 not in seen),
    }
    return (
        row
        | ends
        | {
            "treated": treated,
            "index_dt": date_of(index),
            "male": person.male,
            "age": date_of(index).year - date_of(person.birth).year,
            "days_observed": ends["left"],
            "days_treated": min(ends.values()),
            "event": first(person.days_with(BLEED), -math.inf),
            "competing": first(person.days_with([RIVAL])),
            "covered": {day - index for day in covered},
        }
    )


def _life(random, number):
    def one(*choices):
        return choices[random.integers(len(choices))]

    began = 15_000 + int(random.integers(700))
    person = Person(number, began - int(random.integers(20_000, 27_000)), one(0, 1))
    start = began
    for _ in range(one(1, 2, 3)):
        person.spans.append((start, end := start + int(random.integers(100, 500))))
        start = end + 1 + one(-40, 0, 44, 45, 46, 200)
    day, drug = began + one(-30, 89, 90, 91, 150, 200, 300), one(NEW, OLD)
    day = person.spans[0][1] if random.random() < 0.03 else day
    for _ in range(one(0, 1, 2, 4, 7)):
        supply = one(30, 30, 30, 30, 90, 90, 0, -30)
        person.fills.append((one(*drug), day, supply))
        if random.random() < 0.1:
            person.fills.append((one(*NEW, *OLD), day, 7))
        day += abs(supply) + one(-12, -5, 0, 0, 6, 7, 29, 30, 89, 90, 200)
        drug = one(NEW, OLD) if random.random() < 0.1 else drug
    days = [*range(began - 50, end, 10), *(day for _, day, _ in person.fills)]
    person.visits = [(one(*BLEED, RIVAL, *NOISE), one(*days)) for _ in range(one(1, 3, 5))]
    if random.random() < 0.15:
        person.death = one(*days[20:] or days)
    return person


@functools.cache
def people(count=600, seed=1):
    random = np.random.default_rng(seed)
    return [_life(random, int(number)) for number in 1000 + random.permutation(5 * count)[:count]]


def tables(persons, model):
    def table(names, rows):
        columns = np.array(list(rows), np.int64).reshape(-1, len(names.split())).T
        return dict(zip(names.split(), columns, strict=True))

    lives = Lives(
        table("id birth male", ((p.id, p.birth, p.male) for p in persons)),
        table("id start end", ((p.id, *each) for p in persons for each in p.spans)),
        table("id code day supply", ((p.id, *each) for p in persons for each in p.fills)),
        table("id code day", ((p.id, *each) for p in persons for each in p.visits)),
        table("id day", ((p.id, p.death) for p in persons if p.death < math.inf)),
    )
    return lives.tables(model)


def save(folder, by_name):
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in by_name.items():
        pq.write_table(table, folder / f"{name}.parquet")


def raw_network(network, runs, models=("omop", "sentinel"), persons=None, policy=OPEN, **keys):
    """The people are dealt out among the sites in turn."""
    codes = pd.DataFrame({"dp_cd": range(1, len(models) + 1), "x": 0})
    net = network(codes, runs, policy=policy, **keys)
    for at, model in enumerate(models):
        save(net.empty_data(at + 1), tables((persons or people())[at :: len(models)], model))
        net.edit_site(at + 1, data_model=model)
    return net


def made(folder, keys, model="omop", **config):
    """The rows that a site makes from the tables in its data folder."""
    config |= {"dp_cd": 1, "request_dir": "exchange", "data_model": model}
    site = SiteConfig.parse(config, "the site", folder)
    library = Library(site, folder / "cache", False, Journal(None, quiet=True))
    plan = RunSpec.parse({"dp_cd_list": [1]} | keys, "the run").plan
    library.begin([plan], site)
    source = library.table_of(plan, [], [], []).raw.cohort(plan).rows
    return pd.concat(batch.to_pandas() for batch in source.batches(source.columns, 10**6))

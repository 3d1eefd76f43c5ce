"""Numbers that pass through a guard's rounding or merging, against those of the pooled rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

from known_truth.designs import DESIGNS
from known_truth.readings import Case, Reading, Rule
from known_truth.request import COX, GROUP_NAMES, ask
from known_truth.world import DAYS, Site, World, draw

KIND = "Curves against the exact times"


def _overlap_weights(rows: pd.DataFrame) -> np.ndarray:
    terms = np.column_stack([np.ones(len(rows)), rows["age"] - 60, rows["diabetes"]])
    x, beta = rows["x"].to_numpy(), np.zeros(3)
    for _ in range(12):
        score = expit(terms @ beta)
        beta += np.linalg.solve((terms.T * score * (1 - score)) @ terms, terms.T @ (x - score))
    return abs(x - score)


def _exact_risks(rows: pd.DataFrame) -> np.ndarray:
    """Aalen and Johansen's weighted estimate, by day."""

    def daily(column: str, chosen: pd.Series | bool = True) -> np.ndarray:
        return np.bincount(rows[column].astype(int), rows["w"] * chosen, len(DAYS))

    moves = daily("t") - daily("entry")
    at_risk = np.cumsum(moves[::-1])[::-1].clip(1e-9)
    free = np.cumprod(1 - daily("t", rows["s"] > 0) / at_risk)
    return np.cumsum(np.append(1, free[:-1]) * daily("t", rows["s"] == 1) / at_risk)


def _near(name: str, given: float, exact: float, error: float) -> Rule:
    holds = None if math.isnan(given) else abs(given - exact) <= error / 4 + 1e-9
    return Rule(KIND, name, holds, f"{given:.5g} for {exact:.5g}, with an error of {error:.2g}")


@dataclass(frozen=True)
class Curves:
    """Each risk and restricted mean is within a quarter of its error of the exact one."""

    world: World
    unit: int
    times: tuple[int, ...]
    masked: bool = True
    weighted: bool = False
    policy: dict = field(default_factory=dict)

    def __call__(self, random: np.random.Generator) -> Iterator[Reading]:
        sites = draw(self.world, random)
        run = COX | {"km_var": "x", "km_unit": self.unit, "risk_times": list(self.times)}
        run |= {"competing_lev": 2} if self.world.death else {}
        run |= {"entry_var": "entry", "one_round": False} if self.world.late else {}
        runs = DESIGNS["overlap" if self.weighted else "crude"].runs(run)
        found = ask(sites, runs, self.masked, **self.policy)
        # So that a case whose curves are all declined still shows that its request ran.
        ran = found.runs["main"].ending != "failed"
        yield Rule("Requests", "is answered", ran or None, "")
        pooled = pd.concat(
            rows.assign(w=_overlap_weights(rows) if self.weighted else 1.0) for rows in sites
        )
        for x, group in enumerate(GROUP_NAMES):
            own = pooled[pooled["x"] == x]
            risks = _exact_risks(own)
            for time in self.times:
                row, name = found.row("risk", Time=time, Group=group), f"{group}, day {time}"
                yield _near(f"risk, {name}", row["Risk"], risks[time], row["StdErr"])
                mean = time - risks[:time].sum()
                yield _near(f"mean, {name}", row["RMST"], mean, row["RMSTStdErr"])


def no_treated_events(random: np.random.Generator) -> Iterator[Reading]:
    """A weighted rate of 0 still needs an upper limit."""
    world = World((Site(2000, 0.2, 0.05),), effect=-12)
    found = ask(draw(world, random), DESIGNS["overlap"].runs(COX))
    row = found.row("rates", dp_cd=None, Stage="after", Group="treated")
    holds = None if math.isnan(row["Rate"]) else row["Rate"] < row["UpperCL"] < math.inf
    yield Rule("E-values and counts", "a rate of 0 has a limit", holds, f"{row['UpperCL']}")


def _sites(count: int, people: int, hazard: float) -> tuple[Site, ...]:
    return (Site(people, 0.35, hazard),) * count


COMMON = World(_sites(3, 3000, 0.3), effect=0.4, shape=0.7, stays=(600, 250))
THIN = World(_sites(10, 300, 0.015), effect=0.4)
FEW_DEATHS = World(_sites(3, 10000, 0.1), shape=0.5, stays=(150, 150), death=0.002)
LATE = World(_sites(3, 20000, 0.3), shape=0.6, late=1, wait=40)
REACTIONS = World(_sites(6, 2500, 0.004), shape=0.05)

CASES = [
    Case("curves/common", 10, Curves(COMMON, 90, (90, 360), masked=False, weighted=True)),
    Case("curves/rare_weighted", 10, Curves(THIN, 360, (360,), weighted=True)),
    Case("curves/rare_competing", 10, Curves(FEW_DEATHS, 30, (360,))),
    Case("curves/late_entry", 10, Curves(LATE, 30, (90, 360), masked=False)),
    Case("curves/late_entry/masked", 10, Curves(LATE, 30, (90, 360))),
    Case("curves/early", 10, Curves(REACTIONS, 30, (30,), False, policy={"allow_curves": True})),
    Case("curves/early/masked", 10, Curves(REACTIONS, 30, (30,))),
    Case("rates/no_treated_events", 5, no_treated_events),
]

"""Calibration by negative controls, with and without a real bias."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from known_truth.readings import Case, Estimate, Reading
from known_truth.request import COX, RECORDS, Results, ask, coefficient

FOLLOWED = 360


@dataclass(frozen=True)
class Controls:
    """A network whose outcome and controls each draw a bias from one normal law."""

    count: int
    events: float  # of a control, in a thousand people
    bias: float = 0
    spread: float = 0
    effect: float = 0
    treated: float = 0.5
    sizes: tuple[int, ...] = (3000,)
    masked: bool = False

    @property
    def codes(self) -> list[str]:
        return [f"C{number:03}" for number in range(self.count)]

    def draw(self, random: np.random.Generator) -> tuple[list, list, np.ndarray]:
        """The sites' cohorts and records, and the controls' biases."""
        biases = random.normal(self.bias, self.spread, self.count + 1)
        ratios = np.exp(np.append(biases[:-1], biases[-1] + self.effect))
        risks = np.append(self.events / 1000 * random.uniform(0.5, 1.5, self.count), 0.15)
        cohorts, records = [], []
        for size in self.sizes:
            x = (random.random(size) < self.treated) * 1
            days = np.ceil(random.exponential(FOLLOWED / (risks * ratios ** x[:, None])))
            who, which = np.nonzero(days <= FOLLOWED)
            codes = np.take([*self.codes, "OUTCOME"], which)
            cohorts.append(pd.DataFrame({"id": np.arange(size), "x": x, "t": FOLLOWED}))
            records.append(pd.DataFrame({"id": who, "code": codes, "day": days[who, which]}))
        return cohorts, records, biases

    def ask(self, cohorts: list, records: list) -> Results:
        run = {key: value for key, value in COX.items() if key != "censoring_var"}
        run |= RECORDS | {"outcome_codes": "OUTCOME", "negative_controls": self.codes}
        return ask(cohorts, [run], self.masked, records)

    def __call__(self, random: np.random.Generator) -> Iterator[Reading]:
        cohorts, records, biases = self.draw(random)
        found = self.ask(cohorts, records)
        row = found.row("calibration")
        yield coefficient("Calibrated hazard ratio", "effect", self.effect, row)
        yield Estimate("Negative controls", "NullMean", self.bias, row["NullMean"])
        if self.events > 10:  # a rarer control has an estimate only if its events fall well
            yield coefficient("Negative controls", "the first", biases[0], found.row("controls"))


BIASED = {"bias": 0.3, "spread": 0.3}
RARE = {"events": 1.2, "treated": 0.1, "sizes": (5000, 4000, 3000)}
EFFECT = math.log(0.7)

CASES = [
    Case("controls/5/biased", 200, Controls(5, 150, **BIASED)),
    Case("controls/5/unbiased", 100, Controls(5, 30, effect=EFFECT)),
    # Limits that ignore the null's own error cover 89% here, and that takes many to tell from 92%.
    Case("controls/10/biased", 600, Controls(10, 150, effect=EFFECT, **BIASED)),
    Case("controls/10/unbiased", 100, Controls(10, 30)),
    Case("controls/50/biased", 100, Controls(50, 30, effect=EFFECT, **BIASED)),
    Case("controls/50/unbiased", 100, Controls(50, 30, treated=0.1)),
    Case("controls/rare/unbiased/clear", 40, Controls(100, **RARE)),
    Case("controls/rare/biased/masked", 40, Controls(100, masked=True, **RARE, **BIASED)),
]

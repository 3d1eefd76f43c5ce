"""Simulated claims with a known effect, and a bias that no score can see.

Age and some codes sway both the choice of drug and every outcome, and the score allows for them.
So does frailty, which is in neither file. Only the negative controls can show what it does.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

TRUE_RATIO = 0.7
_FRAIL = np.array([0.2, 0.6])  # of those on the old drug, and on the new


@dataclass
class Population:
    """What holds at every site. The first outcome is bleeding, and the others are controls."""

    rng: np.random.RandomState  # its stream is the same in every NumPy
    codes: int
    records_each: int
    controls: int
    days_to_event: int = 20_000  # on average, at the lowest risk

    def __post_init__(self) -> None:
        rng, commonness = self.rng, 1 / (np.arange(self.codes) + 20)
        self._shares = commonness / commonness.sum()
        self._sway = rng.normal(0, 0.4, self.codes) * (rng.rand(self.codes) < 0.1)
        self._frailty_ratios = 3 * rng.lognormal(0, 0.25, 1 + self.controls)
        self.outcomes = ["BLEED", *(f"NC{at + 1}" for at in range(self.controls))]

    def site(self, size: int) -> tuple[pa.Table, pa.Table]:
        """A cohort, and its records."""
        rng = self.rng
        holder = np.repeat(np.arange(size), rng.poisson(self.records_each, size))
        code = rng.choice(self.codes, len(holder), p=self._shares)
        parts = [(holder, code, rng.randint(-365, 1, len(holder)))]
        held = np.sort(holder * self.codes + code)
        held = held[np.diff(held, prepend=-1) > 0]  # np.unique takes many times as long
        age = rng.normal(67, 9, size).round()
        illness = np.bincount(held // self.codes, self._sway[held % self.codes], size)
        illness += (age - 67) / 30 - illness.mean()
        treated = (rng.logistic(0.3, 1, size) < illness).astype(np.int64)
        is_frail = rng.rand(size) < _FRAIL[treated]
        days = np.ceil(np.minimum(rng.exponential(900, size), 730)).astype(np.int64)
        for at, ratio in enumerate(self._frailty_ratios):
            hazard = np.exp(illness / 3) * ratio**is_frail * (1 if at else TRUE_RATIO**treated)
            day = np.ceil(rng.exponential(self.days_to_event / hazard)).astype(np.int64)
            day[rng.rand(size) < 0.002] = -30  # a few have had it before
            cases = np.flatnonzero(day <= days)
            parts.append((cases, np.full(len(cases), self.codes + at), day[cases]))
        holder, code, day = map(np.concatenate, zip(*parts, strict=True))
        names = pa.array([*(f"DX{at + 1}" for at in range(self.codes)), *self.outcomes])
        cohort = pa.table({"id": np.arange(size), "treated": treated, "age": age, "days": days})
        return cohort, pa.table({"id": holder, "code": names.take(code), "day": day})

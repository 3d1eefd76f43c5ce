"""Simulated claims with a known effect, and a bias that no score can see.

Age and some codes sway both the choice of drug and every outcome, and the score allows for them.
So does frailty, which is in no table. Only the negative controls can show what it does.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_center.commands.simulated_tables import Lives

TRUE_RATIO = 0.7
_FIRST_INDEX = 17_000  # in July 2016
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
        self._names = pa.array([*(f"DX{at + 1}" for at in range(self.codes)), *self.outcomes])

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
        cohort = pa.table({"id": np.arange(size), "treated": treated, "age": age, "days": days})
        return cohort, pa.table({"id": holder, "code": self._names.take(code), "day": day})

    def lives(self, size: int) -> Lives:
        """The same, as a data model would hold it. Bleeding is 2101, and the controls 3001 on.

        With a refill_gap of 30, `days_treated` is the cohort's `days`: some stop, and some leave.
        """
        cohort, records = self.site(size)
        who, treated, age, days = (column.to_numpy() for column in cohort.columns)
        index = _FIRST_INDEX + who * 37 % 1500
        stops = (who % 3 == 0) & (days > 30)
        supply = days + 1 - 30 * stops
        filler = np.repeat(who, (supply + 29) // 30)
        since = 30 * (np.arange(len(filler)) - np.searchsorted(filler, filler))
        numbers = np.r_[10_001 + np.arange(self.codes), 2101, 3001 + np.arange(self.controls)]
        holder, day = records["id"].to_numpy(), records["day"].to_numpy()
        code = numbers[pc.index_in(records["code"], self._names).to_numpy()]
        return Lives(
            people={"id": who, "birth": index - np.ceil(365.25 * age), "male": who % 2},
            spans={"id": who, "start": index - 400, "end": index + days + 200 * stops},
            fills={
                "id": filler,
                "code": np.where(treated, 1101, 1201)[filler],
                "day": index[filler] + since,
                "supply": np.minimum(supply[filler] - since, 30),
            },
            visits={"id": holder, "code": code, "day": index[holder] + day},
            deaths={"id": who[:0], "day": who[:0]},
        )

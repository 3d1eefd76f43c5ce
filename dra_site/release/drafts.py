"""Findings too fine to leave as they are. They have no Parquet form; the gate coarsens them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from dra_core.arrays import Floats, Ints, Labels
from dra_core.maths.cells import Cells
from dra_core.records.parcel import Record
from dra_site.rows.census import Tally


@dataclass(frozen=True)
class Concentration:
    """The logarithms of sum(r) and sum(r r), for the rows' shares r in a sum."""

    log_sum: float = -np.inf
    log_square: float = -np.inf

    @classmethod
    def of(cls, log_share: Floats) -> "Concentration":
        top = float(log_share.max(initial=-np.inf))
        if not np.isfinite(top):
            return cls()
        share = np.exp(log_share - top)
        return cls(top + np.log(share.sum()), 2 * top + np.log(share @ share))

    @classmethod
    def of_shares(cls, share: Floats) -> "Concentration":
        top = float(share.max(initial=0))
        if not 0 < top < np.inf:
            return cls()
        share = share / top
        return cls(np.log(top * share.sum()), 2 * np.log(top) + np.log(share @ share))

    def __add__(self, other: "Concentration") -> "Concentration":
        return Concentration(
            np.logaddexp(self.log_sum, other.log_sum),
            np.logaddexp(self.log_square, other.log_square),
        )

    @property
    def effective_rows(self) -> float:
        return float(np.exp(2 * self.log_sum - self.log_square)) if np.isfinite(self.log_sum) else 0


@dataclass(frozen=True)
class AtCoefficients:
    """Drafts that depend on coefficients, and what to send if those are too extreme."""

    drafts: Sequence["Draft"]
    concentration: Concentration
    instead: Sequence["Draft"] = ()
    # Where no sum for one event time leaves, a row's weight in what does is its expected events.
    expected_events: Concentration = field(default_factory=Concentration)


@dataclass(frozen=True)
class AllStrata:
    labels: Labels
    tally: Tally
    sums: Floats  # of the weighted terms, a column per stratum


@dataclass(frozen=True)
class AllCodes:
    labels: Labels
    rows: Ints
    is_event: Sequence[bool]


@dataclass(frozen=True)
class FullBaseline:
    labels: Labels
    cells: Cells
    hazard: Floats
    event_rows: Ints


@dataclass(frozen=True)
class ByPrediction:
    """Sums for each distinct linear predictor, in its order."""

    rows: Ints
    events: Ints
    people: Ints
    event_people: Ints
    sums: Floats  # of the linear predictor, then the family's own measures
    fine_bins: bool  # whether ROC bins are wanted as well


Draft: TypeAlias = Record | AtCoefficients | AllStrata | AllCodes | FullBaseline | ByPrediction

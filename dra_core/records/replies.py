"""Everything that a site can send. Nothing else has a form in which it could leave.

Axes: a `term` is a column of the design; a `sum` is the constant 1, then the terms; a `coef` is a
term or the intercept; a `cell` is an event time within a stratum.
"""

from dataclasses import dataclass
from typing import Annotated

from dra_core.arrays import Floats, Ints, Labels
from dra_core.limits import MAX_EVENTS
from dra_core.maths.cox import CoxTerms
from dra_core.records.parcel import Record
from dra_core.records.shapes import Grid, TermsRecord

NEAR_TIES = "Some times differ only by rounding, and count as distinct. Set time_unit to tie them."


@dataclass(frozen=True)
class RowCounts(Record):
    """How many rows were read and used, how many are events, and why any were left out."""

    read: int
    used: int
    people: int  # rows, each as often as Freq says
    events: int
    weight: float
    event_weight: float
    reason: Annotated[Labels, "reason"]
    left_out: Annotated[Ints, "reason"]


@dataclass(frozen=True)
class Moments(TermsRecord):
    """Each covariate's name, its levels, its mean, and how the covariates vary together."""

    scatter: Annotated[Floats, "term", "term"]


@dataclass(frozen=True)
class OutcomeValues(Record):
    """The common codes of the outcome column, and which of them were taken as events."""

    event: Annotated[Labels, "event"]
    other: Annotated[Labels, "other"]
    rare_event: bool  # a code too rare to name


@dataclass(frozen=True)
class Notices(Record):
    """Warnings in fixed words, which name columns but no values."""

    text: Annotated[Labels, "notice"]


@dataclass(frozen=True)
class Strata(Record):
    """One row per stratum: its name, its rows and events, and its covariate means."""

    labels: Annotated[Labels, "stratum"]
    people: Annotated[Ints, "stratum"]
    events: Annotated[Ints, "stratum"]
    weight: Annotated[Floats, "stratum"]
    mean: Annotated[Floats, "term", "stratum"]
    min_count: int
    merged_strata: int = 0
    merged_people: int = 0
    merged_events: int = 0


@dataclass(frozen=True)
class Likelihood(Record):
    """How well the center's coefficients fit: a total, its slope and its curvature."""

    loglik: float
    gradient: Annotated[Floats, "coef"]
    information: Annotated[Floats, "coef", "coef"]


@dataclass(frozen=True)
class NullLikelihood(Likelihood):
    """How well a model with no effects fits: a total, its slope and its curvature."""


@dataclass(frozen=True)
class OwnFit(Record):
    """The model fitted to this site alone: its coefficients and their precision."""

    information: Annotated[Floats, "coef", "coef"]
    target: Annotated[Floats, "coef"]  # information @ beta + gradient


@dataclass(frozen=True)
class StartingPoint(OwnFit):
    """This site's share of the center's first guess, from a fit to its own rows."""


@dataclass(frozen=True)
class Declined(Record):
    """That the center's coefficients were too extreme to be answered."""

    overflow: bool  # otherwise it was the policy


@dataclass(frozen=True)
class Sandwich(Record):
    """Summed products of score residuals, for robust standard errors."""

    meat: Annotated[Floats, "coef", "coef"]


@dataclass(frozen=True)
class OwnSandwich(Sandwich):
    """Summed products of score residuals, for the robust errors of this site's own fit."""


@dataclass(frozen=True)
class Triangle(Record):
    """Sums of products of the covariates and the outcome, as a triangular factor."""

    outcome_centre: float
    factor: Annotated[Floats, "column", "column"]


@dataclass(frozen=True)
class EventTotals(Record):
    """Each covariate's total over all the events."""

    total: Annotated[Floats, "sum"]


@dataclass(frozen=True)
class MeanEventTime(Record):
    """The mean time of all the events, or the mean of its logarithm."""

    mean: float


@dataclass(frozen=True)
class EventTimes(Grid):
    """One row per event time in each stratum: the time, and how many events it had."""

    count: Annotated[Ints, "time"]
    weight: Annotated[Floats, "time"]

    def check(self) -> None:
        super().check()
        if (self.count < 1).any() or (self.weight <= 0).any():
            raise ValueError("it lists an event time with no event")
        if self.count.sum(dtype=float) > MAX_EVENTS:
            raise ValueError(f"it is over the limit of {MAX_EVENTS:,} events")


@dataclass(frozen=True)
class NullTiedSums(Record):
    """One row per event time: covariate totals of those who had the event then."""

    sums: Annotated[Floats, "sum", "time"]


@dataclass(frozen=True)
class GivenGrid(Grid):
    """The times that the center gave, repeated for each of this site's strata."""


@dataclass(frozen=True)
class RiskSums(Record):
    """One row per event time: weighted covariate totals of everyone still at risk."""

    sums: Annotated[Floats, "sum", "cell"]


@dataclass(frozen=True)
class NullRiskSums(RiskSums):
    """One row per event time: plain covariate totals of everyone still at risk."""


@dataclass(frozen=True)
class TiedSums(RiskSums):
    """One row per event time: weighted covariate totals of those who had the event then."""


@dataclass(frozen=True)
class Curvature(Record):
    """Sums of products of the covariates, weighted by each row's expected events."""

    products: Annotated[Floats, "term", "term"]


@dataclass(frozen=True)
class NullCurvature(Curvature):
    """Sums of products of the covariates, weighted by expected events under no effects."""


@dataclass(frozen=True)
class TimeTrend(Record):
    """Totals that show whether an effect changes with time."""

    score: Annotated[Floats, "term"]
    cross: Annotated[Floats, "term", "term"]
    square: Annotated[Floats, "term", "term"]

    def less_means(
        self, terms: CoxTerms, centred_time: Floats, predicted: CoxTerms | None = None
    ) -> "TimeTrend":
        """From the events' total to the score, and from sums of products to information."""
        return TimeTrend(
            self.score - terms.event_means @ (terms.events.weight * centred_time),
            terms.information(self.cross, predicted, centred_time),
            terms.information(self.square, predicted, centred_time**2),
        )


@dataclass(frozen=True)
class Baseline(Grid):
    """One row per step of the baseline hazard curve: a time, and the hazard up to then."""

    hazard: Annotated[Floats, "time"]  # at the site's covariate means
    thinned: bool


@dataclass(frozen=True)
class ResidualBins(Record):
    """One row per group of rows with a similar prediction: its size and its averages."""

    people: Annotated[Ints, "bin"]
    means: Annotated[Floats, "measure", "bin"]  # the linear predictor, then the family's own

    def check(self) -> None:
        if (self.people < 1).any():
            raise ValueError("it has an empty bin")


@dataclass(frozen=True)
class OutcomeBins(ResidualBins):
    """One row per small group with a similar prediction: its size, events and mean prediction."""

    events: Annotated[Ints, "bin"]


@dataclass(frozen=True)
class Balance(Record):
    """For the untreated and the treated: covariate means and spreads, and totals of weights."""

    people: Annotated[Ints, "arm"]
    base_weight: Annotated[Floats, "arm"]
    base_sum: Annotated[Floats, "arm", "score_term"]
    base_square: Annotated[Floats, "arm", "score_term"]
    weight: Annotated[Floats, "arm"]
    weight_square: Annotated[Floats, "arm"]
    weighted_sum: Annotated[Floats, "arm", "score_term"]


@dataclass(frozen=True)
class CurveEvents(EventTimes):
    """One row per event time in each Kaplan-Meier group: the time, and its events."""

    levels: Annotated[Labels, "level"]
    fractional: bool  # whether any weight is not a whole number


@dataclass(frozen=True)
class CurveAtRisk(Record):
    """One row per event time in each Kaplan-Meier group: how many were at risk."""

    weight: Annotated[Floats, "step"]


@dataclass(frozen=True)
class CurveVariance(Record):
    """One row per event time in each Kaplan-Meier group: a total for the curve's robust error."""

    total: Annotated[Floats, "step"]


REPLIES = (
    *(RowCounts, Moments, OutcomeValues, Notices, Strata, Likelihood, NullLikelihood, OwnFit),
    *(StartingPoint, Declined, Sandwich, OwnSandwich, Triangle, EventTotals, MeanEventTime),
    *(EventTimes, NullTiedSums, GivenGrid, RiskSums, NullRiskSums, TiedSums, Curvature),
    *(NullCurvature, TimeTrend, Baseline, ResidualBins, OutcomeBins, Balance, CurveEvents),
    *(CurveAtRisk, CurveVariance),
)

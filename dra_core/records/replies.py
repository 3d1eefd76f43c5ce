"""Everything that a site can send. Nothing else has a form in which it could leave.

Axes: a `term` is a column of the design; a `sum` is the constant 1, then the terms; a `coef` is a
term or the intercept; a `cell` is an event time within a stratum.
"""

from collections import Counter
from dataclasses import replace
from typing import Annotated, Self

import numpy as np

from dra_core.limits import MAX_EVENTS
from dra_core.maths.arrays import Floats, Ints, Labels
from dra_core.maths.cox import CoxTerms
from dra_core.records.record import Reply
from dra_core.records.shapes import Grid, TermsRecord
from dra_core.values.notices import Notice, Words

NEAR_TIES, NO_TREND = Notice(Words.NEAR_TIES), Notice(Words.NO_TREND)


class RowCounts(Reply, combine="sum", grain="site"):
    """How many rows were read and used, how many are events, and why any were left out."""

    read: int
    used: int
    people: int  # rows, each as often as Freq says
    events: int
    weight: float
    event_weight: float
    reason: Annotated[Labels, "reason"]
    left_out: Annotated[Ints, "reason"]
    changed: int = 0  # 1 if the file is not the one on which an earlier run of the request ended

    @property
    def reasons(self) -> dict[str, int]:
        return dict(zip(self.reason, self.left_out.tolist(), strict=True))

    def plus(self, other: Self) -> Self:
        reasons = Counter(self.reasons) + Counter(other.reasons)
        counts = np.array(list(reasons.values()), dtype=np.int64)
        merged = replace(self, reason=tuple(reasons), left_out=counts)
        return Reply.plus(merged, replace(other, left_out=0 * counts))


class Moments(TermsRecord, Reply, combine="sum", grain="site"):
    """Each covariate's name, its levels, its mean, and how the covariates vary together."""

    scatter: Annotated[Floats, "term", "term"]


class OutcomeValues(Reply, combine="union", grain="group"):
    """The common codes of the outcome column, and which of them were taken as events."""

    event: Annotated[Labels, "event"]
    other: Annotated[Labels, "other"]
    rare_event: bool  # a code too rare to name


class Notices(Reply, combine="per_site", grain="site"):
    """Warnings in fixed words. They name columns, and no values but a few common codes."""

    text: Annotated[Labels, "notice"]


class Strata(Reply, combine="union", grain="group"):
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


class Likelihood(Reply, combine="sum", grain="site"):
    """How well the center's coefficients fit: a total, its slope and its curvature."""

    loglik: float
    gradient: Annotated[Floats, "coef"]
    information: Annotated[Floats, "coef", "coef"]


class NullLikelihood(Likelihood, combine="sum", grain="site"):
    """How well a model with no effects fits: a total, its slope and its curvature."""


class OwnFit(Reply, combine="per_site", grain="site"):
    """The model fitted to this site alone: its coefficients and their precision."""

    information: Annotated[Floats, "coef", "coef"]
    target: Annotated[Floats, "coef"]  # information @ beta + gradient


class StartingPoint(OwnFit, combine="sum", grain="site"):
    """This site's share of the center's first guess, from a fit to its own rows."""


class Declined(Reply, combine="per_site", grain="site"):
    """That the center's coefficients were too extreme to be answered."""

    overflow: bool  # otherwise it was the policy


class Withheld(Reply, combine="per_site", grain="site"):
    """That a subgroup was not answered, and why. It names columns and thresholds, but no value."""

    reason: Annotated[Labels, "line"]


class Sandwich(Reply, combine="sum", grain="site"):
    """Summed products of score residuals, for robust standard errors."""

    meat: Annotated[Floats, "coef", "coef"]


class OwnSandwich(Sandwich, combine="per_site", grain="site"):
    """Summed products of score residuals, for the robust errors of this site's own fit."""


class Triangle(Reply, combine="sum", grain="site"):
    """Sums of products of the covariates and the outcome, as a triangular factor."""

    outcome_centre: float
    factor: Annotated[Floats, "column", "column"]


class EventTotals(Reply, combine="sum", grain="site"):
    """Each covariate's total over all the events."""

    total: Annotated[Floats, "sum"]


class OffsetSums(Reply, combine="sum", grain="site"):
    """Sums of products of the covariates, weighted by each row's time or other exposure."""

    products: Annotated[Floats, "sum", "sum"]
    constant: float  # the part of the log-likelihood that no coefficient changes


class MeanEventTime(Reply, combine="per_site", grain="site"):
    """The mean time of all the events, or the mean of its logarithm."""

    mean: float


class EventTimes(Grid, Reply, combine="union", grain="event_time"):
    """One row per event time in each stratum: the time, and how many events it had."""

    count: Annotated[Ints, "time"]
    weight: Annotated[Floats, "time"]

    def check(self) -> None:
        super().check()
        if (self.count < 1).any() or (self.weight <= 0).any():
            raise ValueError("it lists an event time with no event")
        if self.count.sum(dtype=float) > MAX_EVENTS:
            raise ValueError(f"it is over the limit of {MAX_EVENTS:,} events")


class NullTiedSums(Reply, combine="union", grain="event_time"):
    """One row per event time: covariate totals of those who had the event then."""

    sums: Annotated[Floats, "sum", "time"]


class GivenGrid(Grid, Reply, combine="union", grain="event_time"):
    """The times that the center gave, repeated for each of this site's strata."""


class RiskSums(Reply, combine="sum", grain="event_time"):
    """One row per event time: weighted covariate totals of everyone still at risk."""

    sums: Annotated[Floats, "sum", "cell"]


class NullRiskSums(RiskSums, combine="sum", grain="event_time"):
    """One row per event time: plain covariate totals of everyone still at risk."""


class TiedSums(RiskSums, combine="sum", grain="event_time"):
    """One row per event time: weighted covariate totals of those who had the event then."""


class Curvature(Reply, combine="sum", grain="event_time"):
    """Sums of products of the covariates, weighted by each row's expected events."""

    products: Annotated[Floats, "term", "term"]


class NullCurvature(Curvature, combine="sum", grain="event_time"):
    """Sums of products of the covariates, weighted by expected events under no effects."""


class TimeTrend(Reply, combine="sum", grain="site"):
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


class TrendSandwich(Reply, combine="sum", grain="site"):
    """Summed products of score residuals, for a robust test of whether an effect changes."""

    meat: Annotated[Floats, "trend_term", "trend_term"]  # the terms, and then their trends


class Baseline(Grid, Reply, combine="per_site", grain="group"):
    """One row per step of the baseline hazard curve: a time, and the hazard up to then."""

    hazard: Annotated[Floats, "time"]  # at the site's covariate means
    thinned: bool


class ResidualBins(Reply, combine="per_site", grain="group"):
    """One row per group of rows with a similar prediction: its size and its averages."""

    people: Annotated[Ints, "bin"]
    means: Annotated[Floats, "measure", "bin"]  # the linear predictor, then the family's own

    def check(self) -> None:
        if (self.people < 1).any():
            raise ValueError("it has an empty bin")


class OutcomeBins(ResidualBins, combine="per_site", grain="group"):
    """One row per small group with a similar prediction: its size, events and mean prediction."""

    events: Annotated[Ints, "bin"]


class CurveEvents(EventTimes, combine="union", grain="event_time"):
    """One row per event time in each Kaplan-Meier group: the time, and its events."""

    levels: Annotated[Labels, "level"]
    fractional: bool  # whether any weight is not a whole number


class Profile(Reply, combine="sum", grain="site"):
    """For each of a fixed list of hazard ratios: how well it fits, with the slope and curvature."""

    gain: Annotated[Floats, "node"]  # the log-likelihood, less that with no effect
    gradient: Annotated[Floats, "node"]
    information: Annotated[Floats, "node"]


class ProfileSandwich(Reply, combine="sum", grain="site"):
    """For each of a fixed list of hazard ratios: summed squares of score residuals."""

    meat: Annotated[Floats, "near_node"]


class ProfileTrend(Reply, combine="sum", grain="site"):
    """For each of a fixed list of hazard ratios: totals that show whether it changes with time."""

    score: Annotated[Floats, "node"]
    cross: Annotated[Floats, "node"]
    square: Annotated[Floats, "node"]


class ProfileTrendSandwich(Reply, combine="sum", grain="site"):
    """For each of a fixed list of hazard ratios: the same totals, for a robust test."""

    cross: Annotated[Floats, "near_node"]
    square: Annotated[Floats, "near_node"]

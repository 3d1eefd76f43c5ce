"""What the center sends a site. Each task is whole: it relies on no earlier one.

Axes: a `term` is a column of the design; a `coef` is a term or the intercept; a `cell` is an
event time within a stratum, pooled over the sites.
"""

from typing import Annotated, Self

import numpy as np

from dra_core.maths.arrays import Floats, Labels
from dra_core.maths.cox import CoxTerms
from dra_core.records.parcel import Parcel
from dra_core.records.record import Record
from dra_core.records.shapes import INTERCEPT, Grid, Terms, TermsRecord


class Ask(Record):
    """Which of a fit's sums the center wants in this round."""

    describe: bool = False  # a run's first round: counts, moments and the site's own fit
    null_sums: bool = False  # the risk sums at coefficients of 0
    summary: bool = False  # residuals, baselines and whatever else ends a fit


class Coding(TermsRecord):
    """The pooled terms."""


class Coefficients(Record):
    beta: Annotated[Floats, "coef"]


class InitialValues(Record):
    """By name, because no one knows the pooled terms before the first round."""

    name: Annotated[Labels, "name"]
    value: Annotated[Floats, "name"]

    @classmethod
    def reached_in(cls, task: Parcel) -> Self | None:
        """The coefficients that a task holds, as they would be reported."""
        coding, given = task.get(Coding), task.get(Coefficients)
        if coding is None or given is None:
            return None
        terms, slopes = coding.terms, given.beta[-len(coding.terms) :]
        if len(given.beta) == len(terms):
            return cls(terms.names, slopes)
        intercept = given.beta[0] - slopes @ terms.centre
        return cls((INTERCEPT, *terms.names), np.append(intercept, slopes))

    def for_names(self, names: Labels) -> Floats:
        """0 for a name that is not given."""
        by_name = dict(zip(map(str.casefold, self.name), self.value, strict=True))
        return np.array([by_name.get(name.casefold(), 0.0) for name in names])

    def for_terms(self, terms: Terms, intercept: bool = False) -> Floats:
        """An intercept comes first, and is that of the centred terms."""
        beta = self.for_names(terms.names)
        if not intercept:
            return beta
        return np.append(self.for_names((INTERCEPT,)) + beta @ terms.centre, beta)


class GivenTimes(Record):
    time: Annotated[Floats, "time"]


class PooledTimes(Grid):
    """Every site's event times, by stratum."""


class Increments(Record):
    """Hazard increments: for all at risk, and the part that Efron takes off the events."""

    at_risk: Annotated[Floats, "cell"]
    own_event: Annotated[Floats, "cell"]

    @classmethod
    def of(cls, terms: CoxTerms) -> Self:
        return cls(terms.at_risk_increment, terms.own_event_increment)


class NullIncrements(Increments):
    pass


class RiskMeans(Record):
    """Covariate means of the risk sets, for score residuals: times each increment, and plain."""

    at_risk: Annotated[Floats, "term", "cell"]
    own_event: Annotated[Floats, "term", "cell"]
    mean: Annotated[Floats, "term", "cell"]

    @classmethod
    def of(cls, terms: CoxTerms) -> Self:
        return cls(*terms.increment_means(), terms.event_means)


class TimeOrigin(Record):
    """The mean transformed event time, on which the test of proportional hazards is centred."""

    origin: float


class Propensity(TermsRecord):
    """The fitted propensity model. Its intercept is that of the centred terms."""

    intercept: float
    beta: Annotated[Floats, "term"]
    treated_share: float


class CurveTimes(Grid):
    """Every site's event times, by level of km_var."""


class PooledSteps(Grid):
    """The pooled curves, for the errors of people who enter late or have several rows."""

    at_risk: Annotated[Floats, "time"]
    events: Annotated[Floats, "time"]
    competing: Annotated[Floats, "time"]

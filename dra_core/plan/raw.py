"""The cohorts that a site makes from its own OMOP or Sentinel tables."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from dra_core.plan.codes import PatternList, Patterns, Records, spelt_out
from dra_core.values.labels import canonical

RAW_TABLES = "raw_tables"  # in place of the name of a data set
PERSON, INDEX = "person_id", "index_dt"
DAYS_OBSERVED, DAYS_TREATED = "days_observed", "days_treated"
PASSED = "_passed"  # the column of how many of its cohort's `reasons` a row has got past
DEATH = "DEATH"  # the code of a record of death
# The columns of a case series. All its rows have the same time, and so are at risk together.
CASE, DAYS, EVENT, ONE_TIME = "case", "days", "event", "events"
AGE_BAND, MONTH, YEAR = "age_band", "month", "year"


@dataclass(frozen=True)
class RawCohort:
    """What every design needs: who is observed when, and what makes an episode of treatment."""

    treated_codes: Patterns
    washout: int
    refill_gap: int
    stockpile: bool
    enrolment_gap: int

    records: ClassVar[Records]
    everyone: ClassVar[str]  # the first line of attrition

    @property
    def reasons(self) -> tuple[str, ...]:
        """Its further lines."""
        raise NotImplementedError

    @property
    def pattern_lists(self) -> tuple[PatternList, ...]:
        return (("treated_codes", self.treated_codes),)

    @property
    def in_words(self) -> tuple[str, ...]:
        """For a site's approval."""
        lists = (f"{key} {spelt_out(patterns)}" for key, patterns in self.pattern_lists)
        return (
            *lists,
            f"washout {self.washout}, refill_gap {self.refill_gap}, enrolment_gap "
            f"{self.enrolment_gap}, stockpile {str(self.stockpile).lower()}",
        )


@dataclass(frozen=True)
class NewUsers(RawCohort):
    """A row for each person who has filled either of two drugs."""

    untreated_codes: Patterns

    records = Records("raw_records", PERSON, "code", "date", INDEX)
    everyone = "People with a fill of either drug"
    columns: ClassVar = ("treated", INDEX, "male", "age", DAYS_OBSERVED, DAYS_TREATED)

    @property
    def reasons(self) -> tuple[str, ...]:
        return (
            "not observed through the washout",
            "either drug in the washout",
            "both drugs on one day",
            "not observed on the next day",
        )

    @property
    def pattern_lists(self) -> tuple[PatternList, ...]:
        return (*super().pattern_lists, ("untreated_codes", self.untreated_codes))


class Window(NamedTuple):
    """Days from the start of each episode, with both ends included."""

    name: str
    start: int
    end: int | None  # None for the episode's last covered day

    @property
    def days(self) -> str:
        return f"{self.start} to {'end' if self.end is None else self.end}"


@dataclass(frozen=True)
class CaseSeries(RawCohort):
    """The days of those who have the outcome, split by window, by age and by the calendar."""

    windows: tuple[Window, ...]
    age_bands: tuple[float, ...]
    season: bool
    calendar: bool
    first_only: bool

    records = Records("raw_records", PERSON, "code", "date", None)
    everyone = "People with a record of the outcome"
    columns: ClassVar = (PERSON, CASE, DAYS, EVENT, ONE_TIME, AGE_BAND, MONTH, YEAR)

    @property
    def reasons(self) -> tuple[str, ...]:
        unborn = ["no date of birth"] * bool(self.age_bands)
        return "not observed at the event", "event in the washout", *unborn

    @property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """Of each of its terms for time. A band is its lowest age. Only sites know the years."""
        bands = tuple(canonical(f"{age:.6g}") for age in (0, *self.age_bands))
        months = tuple(map(str, range(1, 13)))
        terms = (AGE_BAND, bands), (MONTH, months), (YEAR, ())
        asked = self.age_bands, self.season, self.calendar
        return dict(term for term, is_asked in zip(terms, asked, strict=True) if is_asked)

    @property
    def in_words(self) -> tuple[str, ...]:
        windows = ", ".join(f"{window.name} {window.days}" for window in self.windows)
        bands = " ".join(f"{age:.6g}" for age in self.age_bands)
        events = "the first event" if self.first_only else "every event"
        return (
            *super().in_words,
            f"windows {windows}, in a case series of {events}",
            *[f"age_bands {bands}"] * bool(bands),
        )

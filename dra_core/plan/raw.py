"""The cohorts that a site makes from its own OMOP or Sentinel tables."""

from dataclasses import dataclass
from typing import ClassVar

from dra_core.plan.codes import PatternList, Patterns, Records, spelt_out

RAW_TABLES = "raw_tables"  # in place of the name of a data set
PERSON, INDEX = "person_id", "index_dt"
DAYS_OBSERVED, DAYS_TREATED = "days_observed", "days_treated"
PASSED = "_passed"  # the column of how many of its cohort's `reasons` a row has got past
DEATH = "DEATH"  # the code of a record of death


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
    reasons: ClassVar[tuple[str, ...]]  # its further lines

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
    reasons = (
        "not observed through the washout",
        "either drug in the washout",
        "both drugs on one day",
        "not observed on the next day",
    )
    columns: ClassVar = ("treated", INDEX, "male", "age", DAYS_OBSERVED, DAYS_TREATED)

    @property
    def pattern_lists(self) -> tuple[PatternList, ...]:
        return (*super().pattern_lists, ("untreated_codes", self.untreated_codes))

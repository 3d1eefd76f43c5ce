"""The tables and columns of each data model, and what their values mean."""

from dataclasses import dataclass
from typing import NamedTuple

from dra_core.plan.raw import DEATH


class Test(NamedTuple):
    """Whether a row has one of some values in a column."""

    column: str
    values: tuple[str, ...]


class Observation(NamedTuple):
    """The table of the times during which a person's care would be recorded."""

    name: str
    start: str
    end: str
    tests: tuple[Test, ...] = ()


@dataclass(frozen=True)
class Coded:
    """A table of records. A record's code is its kind, any type, a colon and the table's code."""

    name: str
    kind: str
    day: str
    code: str | None = None  # without one, the kind is the whole code
    code_type: str | None = None
    supply: str | None = None
    last_day: str | None = None  # of the supply, for a row that gives no number of days
    principal: Test | None = None
    is_optional: bool = False

    @property
    def code_columns(self) -> list[str]:
        return list(filter(None, (self.code, self.code_type)))


@dataclass(frozen=True)
class DataModel:
    person: str  # the column of ids, in every table
    people: str
    male: Test
    female: Test
    birth: tuple[str, ...]  # a date, or else the year, the month and the day
    observation: Observation
    records: tuple[Coded, ...]
    death: Coded
    inpatient: Test
    visits: tuple[str, str] | None = None  # the table that `inpatient` is of, and its id
    ancestors: tuple[str, str, str] | None = None  # the table, the concept and its descendant


OMOP = DataModel(
    person="person_id",
    people="person",
    male=Test("gender_concept_id", ("8507",)),
    female=Test("gender_concept_id", ("8532",)),
    birth=("year_of_birth", "month_of_birth", "day_of_birth"),
    observation=Observation(
        "observation_period", "observation_period_start_date", "observation_period_end_date"
    ),
    records=(
        Coded(
            "drug_exposure",
            "RX",
            day="drug_exposure_start_date",
            code="drug_concept_id",
            supply="days_supply",
            last_day="drug_exposure_end_date",
        ),
        Coded(
            "condition_occurrence",
            "DX",
            day="condition_start_date",
            code="condition_concept_id",
            # Primary diagnosis, and primary discharge diagnosis.
            principal=Test("condition_status_concept_id", ("32902", "32903")),
        ),
        Coded(
            "procedure_occurrence",
            "PX",
            day="procedure_date",
            code="procedure_concept_id",
            is_optional=True,
        ),
    ),
    death=Coded("death", DEATH, day="death_date", is_optional=True),
    # Inpatient visit, emergency room and inpatient visit, and inpatient hospital.
    inpatient=Test("visit_concept_id", ("9201", "262", "8717")),
    visits=("visit_occurrence", "visit_occurrence_id"),
    ancestors=("concept_ancestor", "ancestor_concept_id", "descendant_concept_id"),
)

SENTINEL = DataModel(
    person="PatID",
    people="demographic",
    male=Test("Sex", ("M",)),
    female=Test("Sex", ("F",)),
    birth=("Birth_Date",),
    observation=Observation(
        "enrollment", "Enr_Start", "Enr_End", (Test("MedCov", ("Y",)), Test("DrugCov", ("Y",)))
    ),
    records=(
        Coded("dispensing", "RX", "RxDate", "Rx", "Rx_CodeType", supply="RxSup"),
        Coded("diagnosis", "DX", "ADate", "DX", "Dx_CodeType", principal=Test("PDX", ("P",))),
        Coded("procedure", "PX", "ADate", "PX", "PX_CodeType", is_optional=True),
    ),
    death=Coded("death", DEATH, day="DeathDt", is_optional=True),
    inpatient=Test("EncType", ("IP",)),
)

MODELS = {"omop": OMOP, "sentinel": SENTINEL}

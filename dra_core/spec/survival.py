"""The keys of a Cox run."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dra_core.config.settings import FileName, Keyword, Label, Variable, Words
from dra_core.spec.curves import CurveKeys, Times
from dra_core.spec.rows import Variables


class SurvivalKeys(CurveKeys):
    censoring: Variable | None = Field(None, alias="censoring_var")
    censored_values: Annotated[tuple[Label, ...], Words] = Field(
        ("0",), alias="censoring_lev", min_length=1, max_length=1000
    )
    entry: Variable | None = Field(None, alias="entry_var")
    strata: Variables = Field((), alias="strata_vars")
    ties: Annotated[Literal["breslow", "efron"], Keyword] = "breslow"
    event_times_table: FileName | None = Field(None, alias="tbl_events_time_set")
    time_unit: float | None = Field(None, gt=0)
    max_time: float | None = Field(None, gt=0)
    periods: Times = ()
    fine_gray: bool = False
    ph_test: Annotated[Literal["identity", "log"] | None, Keyword] = None

    @model_validator(mode="after")
    def _each_code_has_one_meaning(self) -> Self:
        if both := set(self.censored_values) & set(self.competing_values):
            raise ValueError(f'"{min(both)}" is in censoring_lev and competing_lev. Keep one')
        return self

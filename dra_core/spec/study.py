"""The keys of a study's own tables."""

from typing import Self

from pydantic import Field, model_validator

from dra_core.config.settings import Settings, Variable
from dra_core.spec.rows import Variables, require_distinct
from dra_core.spec.terms import Levels, require_distinct_levels

_MOST_SUBGROUPS = 100


class StudyKeys(Settings):
    exposure_var: Variable | None = None
    describe_vars: Variables = ()
    time_per_year: float | None = Field(None, gt=0)
    subgroups: dict[Variable, Levels] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _few_subgroups(self) -> Self:
        require_distinct("describe_vars", self.describe_vars)
        require_distinct_levels("subgroups", self.subgroups)
        if sum(map(len, self.subgroups.values())) > _MOST_SUBGROUPS:
            raise ValueError(f"subgroups is over the limit of {_MOST_SUBGROUPS} levels. List fewer")
        return self

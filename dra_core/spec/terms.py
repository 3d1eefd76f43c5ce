"""The keys that say what is on each side of the model's equation."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from dra_core.limits import MAX_LEVELS, MAX_TERMS
from dra_core.settings import Label, Settings, Variable, Words
from dra_core.spec.rows import Variables, is_among, require_distinct

Levels = Annotated[tuple[Label, ...], Words, Field(min_length=1, max_length=MAX_LEVELS)]


def _noint(value: Any) -> Any:
    return True if str(value).strip().lower() == "noint" else value


def _only(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def require_distinct_levels(key: str, levels: dict[str, tuple[str, ...]]) -> None:
    require_distinct(key, levels)
    for name, listed in levels.items():
        if len(set(listed)) < len(listed):
            raise ValueError(f'{key} lists a level of "{name}" twice. Keep one')


class TermKeys(Settings):
    outcome: Annotated[Variable, BeforeValidator(_only)] = Field(alias="dependent_vars")
    event_value: Label = Field("1", alias="event_lev")
    covariates: Variables = Field(alias="independent_vars", min_length=1)
    no_intercept: Annotated[bool, BeforeValidator(_noint)] = Field(False, alias="NOINT")
    offset: Variable | None = Field(None, alias="offset_var")
    class_vars: Variables = ()
    class_ref: dict[Variable, Label] = Field(default_factory=dict, max_length=MAX_TERMS)
    class_levels: dict[Variable, Levels] = Field(default_factory=dict, max_length=MAX_TERMS)

    @model_validator(mode="after")
    def _terms_agree(self) -> Self:
        require_distinct("independent_vars", self.covariates)
        require_distinct("class_vars", self.class_vars)
        require_distinct_levels("class_levels", self.class_levels)
        if is_among(self.outcome, self.covariates):
            raise ValueError(f'"{self.outcome}" is the outcome. Take it out of independent_vars')
        for key, names in (("class_ref", self.class_ref), ("class_levels", self.class_levels)):
            for name in names:
                if not self.is_class(name):
                    raise ValueError(f'{key} has "{name}". List it under class_vars too')
        for name, level in self.class_ref.items():
            if level not in (self.declared_levels(name) or [level]):
                raise ValueError(f'class_ref gives "{level}" for {name}. Add it to class_levels')
        return self

    def is_class(self, variable: str) -> bool:
        return is_among(variable, self.class_vars)

    def reference_level(self, variable: str) -> str | None:
        by_folded = {name.casefold(): level for name, level in self.class_ref.items()}
        return by_folded.get(variable.casefold())

    def declared_levels(self, variable: str) -> tuple[str, ...]:
        by_folded = {name.casefold(): levels for name, levels in self.class_levels.items()}
        return by_folded.get(variable.casefold(), ())

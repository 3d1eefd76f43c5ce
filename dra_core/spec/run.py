"""A run's specification. The SAS macro's spellings stop here."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from dra_core.limits import MAX_GROUPS, MAX_ITERATIONS, MAX_SITES, MAX_TERMS
from dra_core.settings import FileName, Keyword, Label, Settings, SiteCode, Variable, Words

SITE_VARIABLE = "dp_cd"


class Family(StrEnum):
    LINEAR = "linear"
    LOGISTIC = "logistic"
    COX = "cox"


@dataclass(frozen=True)
class FamilyKeys:
    """A family's SAS code, and the keys that not every family takes."""

    code: str
    optional: tuple[str, ...]
    required: tuple[str, ...] = ()

    def takes(self, key: str) -> bool:
        if key in self.optional + self.required:
            return True
        return not any(key in other.optional + other.required for other in FAMILY_KEYS.values())


FAMILY_KEYS = {
    Family.LINEAR: FamilyKeys("1", ("NOINT",)),
    Family.LOGISTIC: FamilyKeys("2", ("NOINT", "tbl_intial_est", "event_lev", "by_site")),
    Family.COX: FamilyKeys(
        "10",
        (
            *("censoring_lev", "strata_vars", "ties", "tbl_intial_est", "tbl_events_time_set"),
            *("entry_var", "ph_test", "km_var", "time_unit"),
        ),
        required=("censoring_var",),
    ),
}


def family_named(value: object) -> Family:
    word = str(value).strip().lower()
    for family, keys in FAMILY_KEYS.items():
        if word in (family.value, keys.code):
            return family
    choices = ", ".join(f"{keys.code} or {family}" for family, keys in FAMILY_KEYS.items())
    raise ValueError(f"it must be one of {choices}")


def _noint(value: Any) -> Any:
    return True if str(value).strip().lower() == "noint" else value


Variables = Annotated[tuple[Variable, ...], Words, Field(max_length=MAX_TERMS)]
Sites = Annotated[tuple[SiteCode, ...], Words, Field(min_length=1, max_length=MAX_SITES)]
Groups = Annotated[int, Field(ge=1, le=MAX_GROUPS)]


def _only(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


class RunSpec(Settings):
    """One model, as the analyst asked for it and as each site receives it."""

    synonyms: ClassVar[Mapping[str, str]] = {
        "tbl_inital_est": "tbl_intial_est",
        "tbl_initial_est": "tbl_intial_est",
    }

    run_id: FileName = Field(alias="RunID")
    dataset: FileName = Field(alias="reg_ds_in")
    sites: Sites = Field(alias="dp_cd_list")
    family: Annotated[Family, BeforeValidator(family_named)] = Field(alias="regr_type_cd")
    outcome: Annotated[Variable, BeforeValidator(_only)] = Field(alias="dependent_vars")
    covariates: Variables = Field(alias="independent_vars", min_length=1)
    no_intercept: Annotated[bool, BeforeValidator(_noint)] = Field(False, alias="NOINT")
    freq: Variable | None = Field(None, alias="Freq")
    weight: Variable | None = Field(None, alias="Weight")
    initial_table: FileName | None = Field(None, alias="tbl_intial_est")
    xconv: float = Field(1e-4, gt=0)
    max_iterations: int = Field(20, alias="max_iter_nb", ge=0, le=MAX_ITERATIONS)
    censoring: Variable | None = Field(None, alias="censoring_var")
    censored_values: Annotated[tuple[Label, ...], Words] = Field(
        ("0",), alias="censoring_lev", min_length=1, max_length=1000
    )
    strata: Variables = Field((), alias="strata_vars")
    ties: Annotated[Literal["breslow", "efron"], Keyword] = "breslow"
    event_times_table: FileName | None = Field(None, alias="tbl_events_time_set")
    alpha: float = Field(0.05, gt=0, lt=1)
    groups: Groups = 10
    max_groups: Groups = Field(10_000, alias="max_numb_of_grp")
    min_count: int = Field(6, alias="min_count_per_grp_glob", ge=1, le=10**9)
    class_vars: Variables = ()
    class_ref: dict[Variable, Label] = Field(default_factory=dict, max_length=MAX_TERMS)
    robust: bool | None = None
    id_var: Variable | None = None
    entry: Variable | None = Field(None, alias="entry_var")
    event_value: Label = Field("1", alias="event_lev")
    ph_test: Annotated[Literal["identity", "log"] | None, Keyword] = None
    ps_runid: FileName | None = None
    ps_weight: Annotated[Literal["ate", "att", "overlap", "stabilized"], Keyword] = "ate"
    ps_truncate: float = Field(0.0, ge=0, lt=0.5)
    by_site: bool = False
    km_var: Variable | None = None
    time_unit: float | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        keys = FAMILY_KEYS[self.family]
        given = self.model_dump(by_alias=True, exclude_defaults=True)
        for key in keys.required:
            if key not in given:
                raise ValueError(f'the key "{key}" is missing. A {self.family} run needs it')
        for key in given:
            if not keys.takes(key):
                raise ValueError(f"{key} does not apply to a {self.family} run. Remove it")
        for key in ("independent_vars", "strata_vars", "class_vars", "dp_cd_list"):
            seen: set[str] = set()
            for name in given.get(key, ()):
                if name.casefold() in seen:
                    raise ValueError(f'{key} lists "{name}" twice. Keep one')
                seen.add(name.casefold())
        covariates = {name.casefold() for name in self.covariates}
        if self.outcome.casefold() in covariates:
            raise ValueError(f'"{self.outcome}" is the outcome. Take it out of independent_vars')
        for name in self.class_vars:
            if name.casefold() not in covariates:
                raise ValueError(f'class_vars has "{name}". List it under independent_vars too')
        for name in self.class_ref:
            if not self.is_class(name):
                raise ValueError(f'class_ref has "{name}". List it under class_vars too')
        for key in ("id_var", "ps_runid"):
            if self.robust is False and key in given:
                raise ValueError(f"robust: false conflicts with {key}, which implies it. Drop one")
        for key in ("ps_weight", "ps_truncate"):
            if key in self.model_fields_set and not self.ps_runid:
                raise ValueError(f"{key} needs ps_runid, the run that gives the scores. Add it")
        return self

    def is_class(self, variable: str) -> bool:
        return any(variable.casefold() == name.casefold() for name in self.class_vars)

    def reference_level(self, variable: str) -> str | None:
        by_folded = {name.casefold(): level for name, level in self.class_ref.items()}
        return by_folded.get(variable.casefold())

    @property
    def key(self) -> str:
        """The run's name as it is compared: Windows file names ignore case."""
        return self.run_id.casefold()

    @property
    def sandwich(self) -> bool:
        return bool(self.robust or self.id_var or self.ps_runid)

    @property
    def efron(self) -> bool:
        return self.ties == "efron"

    @property
    def local_strata(self) -> tuple[str, ...]:
        """The strata variables that can differ within a site."""
        return tuple(name for name in self.strata if name.casefold() != SITE_VARIABLE)

    @property
    def pools_risk_sets(self) -> bool:
        """Case (b): risk sets span sites, so sums per event time must travel."""
        return self.censoring is not None and self.local_strata == self.strata

    @property
    def variables(self) -> tuple[str, ...]:
        """Every column that the run reads, once each."""
        named = (
            *(self.entry, self.outcome, self.censoring, *self.covariates, *self.strata),
            *(self.weight, self.freq, self.id_var, self.km_var),
        )
        return tuple({name.casefold(): name for name in named if name}.values())

    def as_keys(self) -> dict[str, Any]:
        """What differs from the defaults, so that a key added later changes no stored run."""
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    def digest(self) -> str:
        """Equal for two spellings of one run."""
        keys = self.as_keys() | {"dp_cd_list": sorted(self.sites)}
        keys["class_ref"] = sorted((name.casefold(), ref) for name, ref in self.class_ref.items())
        exact = ("class_ref", "censoring_lev", "event_lev")
        lines = [f"{k}={v if k in exact else str(v).casefold()}" for k, v in sorted(keys.items())]
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()

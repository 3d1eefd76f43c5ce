"""The keys of a self-controlled case series, and the Cox model that it comes to."""

import itertools
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from dra_core.config.settings import Settings, Variable, Words
from dra_core.limits import MAX_DAYS
from dra_core.plan import Family, Plan
from dra_core.plan.names import SITE_VARIABLE, ByName, is_among
from dra_core.plan.raw import CASE, DAYS, EVENT, ONE_TIME, PERSON, RAW_TABLES, CaseSeries, Window
from dra_core.spec.cohort import pairs_of
from dra_core.spec.rows import require_distinct

_MOST_WINDOWS, _MOST_BANDS = 50, 200
_Day = Annotated[int, Field(ge=-MAX_DAYS, le=MAX_DAYS)]
_Age = Annotated[float, Field(ge=0.001, le=150)]
IMPLIED = "reg_ds_in", "dependent_vars", "independent_vars"  # a case series makes its own
_SHAPE = "windows needs for each a name and two days, as in {treated: 1 end, before: -30 -1}"


def _windows(value: Any) -> list[Any]:
    """As a list, since their order matters."""
    try:
        pairs = pairs_of(value)
    except ValueError:
        raise ValueError(_SHAPE) from None
    pairs = [
        (n, d.lower().replace(",", " ").split() if isinstance(d, str) else d) for n, d in pairs
    ]
    if not all(isinstance(days, list | tuple) and len(days) == 2 for _, days in pairs):
        raise ValueError(_SHAPE)
    return pairs


class SeriesKeys(Settings):
    windows: Annotated[
        tuple[tuple[Variable, tuple[_Day, _Day | Literal["end"]]], ...],
        BeforeValidator(_windows),
        Field(max_length=_MOST_WINDOWS),
    ] = ()
    age_bands: Annotated[tuple[_Age, ...], Words, Field(max_length=_MOST_BANDS)] = ()
    season: bool = False
    calendar: bool = False
    first_only: bool = True

    @model_validator(mode="before")
    @classmethod
    def _with_its_columns(cls, keys: dict[str, Any]) -> dict[str, Any]:
        if str(keys.get("regr_type_cd")).strip().lower() != Family.SCCS:
            return keys
        for key in ("treated_codes", "outcome_codes", "windows"):
            if not keys.get(key):
                raise ValueError(f'the key "{key}" is missing. A case series needs it')
        names = [str(name).strip() for name, _ in _windows(keys["windows"])]
        implied = dict(zip(IMPLIED, (RAW_TABLES, ONE_TIME, names), strict=True))
        for key, value in implied.items():
            if keys.get(key, value) != value:
                raise ValueError(f"{key} does not apply to a {Family.SCCS} run. Remove it")
        return keys | implied

    @model_validator(mode="after")
    def _cuts_are_in_order(self) -> Self:
        require_distinct("windows", (name for name, _ in self.windows))
        for name, (start, end) in self.windows:
            if is_among(name, (*CaseSeries.columns, SITE_VARIABLE)) or name.startswith("_"):
                raise ValueError(f'windows has "{name}", a name that the series keeps. Rename it')
            if end != "end" and end < start:
                raise ValueError(f'the window "{name}" ends before it starts. Swap its days')
        if any(low + 0.001 > high for low, high in itertools.pairwise(self.age_bands)):
            raise ValueError("age_bands must rise, by a day or more. Correct them")
        return self

    def _of_the_series(self) -> dict[str, Any]:
        """The fields that a `CaseSeries` has beyond any cohort's."""
        windows = (
            Window(n, start, None if end == "end" else end) for n, (start, end) in self.windows
        )
        return {key: getattr(self, key) for key in SeriesKeys.model_fields} | {
            "windows": tuple(windows)
        }


def as_cox_model(plan: Plan, series: CaseSeries) -> Plan:
    """Poisson's likelihood, given each case's events, is Breslow's with days as weights."""
    windows = [window.name for window in series.windows]
    model = replace(
        plan.model,
        family=Family.COX,
        outcome=ONE_TIME,
        censoring=EVENT,
        covariates=(*windows, *series.levels),
        class_vars=tuple(series.levels),
        class_levels=ByName({name: levels for name, levels in series.levels.items() if levels}),
        strata=(SITE_VARIABLE, CASE),
    )
    study = replace(plan.study, exposure_var=windows[0])
    return replace(plan.on_rows(weight=DAYS, id_var=PERSON), model=model, study=study)

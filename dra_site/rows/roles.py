"""Which column plays which part in a run, and in which form it is needed."""

from dataclasses import dataclass
from functools import cached_property

from dra_core.reading.source import fold
from dra_core.spec import RunSpec
from dra_core.spec.effects import Regressor
from dra_site.rows.table import Form

# The codes that a row carries, beside one for each class variable.
STRATUM, CLUSTER, CURVE, STATUS = "stratum", "cluster", "curve", "status"
# The status of a row that max_time has censored. No file's code can be this, as it is not trimmed.
PAST_MAX_TIME = " max_time"


@dataclass(frozen=True)
class Response:
    """How a family reads its outcome."""

    number: str | None = None  # a column of times or measurements
    is_time: bool = False
    is_count: bool = False  # a count above 0 is then an event
    status: str | None = None  # a column of codes, which says who had the event
    listed: tuple[str, ...] = ()
    listed_are_events: bool = False

    def is_event(self, label: str) -> bool:
        return (label in self.listed) == self.listed_are_events


@dataclass(frozen=True)
class Roles:
    spec: RunSpec
    response: Response

    @property
    def balanced(self) -> RunSpec | None:
        """In format 1, the propensity run: its covariates are guarded like the run's own."""
        return self.spec.propensity if self.spec.format_version == 1 else None

    @cached_property
    def covariates(self) -> list[tuple[Form, str]]:
        specs = [self.spec, *([self.balanced] if self.balanced else [])]
        forms = ((regressor_form(each), each.name) for spec in specs for each in spec.regressors)
        return list({form.of(name): (form, name) for form, name in forms}.values())

    @cached_property
    def required(self) -> list[tuple[Form, str]]:
        """The columns in which a missing value leaves a row out."""
        spec, response = self.spec, self.response
        named = [
            *((Form.NUMBER, name) for name in (spec.entry, response.number)),
            (Form.LABEL, response.status),
            *((covariate_form(spec, name), name) for name in spec.covariates),
            *((Form.LABEL, name) for name in spec.column_strata),
            *((Form.NUMBER, name) for name in (spec.weight, spec.freq, spec.offset)),
            (Form.NUMBER, spec.exposure_var),
            (Form.ID, spec.id_var),
        ]
        return [(form, name) for form, name in named if name]

    @property
    def converted(self) -> list[tuple[Form, str]]:
        spec = self.spec
        grouping = (spec.km_var, *spec.subgroups, spec.subgroup and spec.subgroup.variable)
        return self.required + [(Form.LABEL, name) for name in grouping if name]

    @property
    def shown(self) -> list[str]:
        """The model's columns, in the form in which the residual file holds them."""
        numbers = {fold(name) for form, name in self.required if form is Form.NUMBER}
        return [
            (Form.NUMBER if fold(n) in numbers else Form.STORED).of(n) for n in self.spec.variables
        ]

    @property
    def keys(self) -> set[str]:
        return {form.of(name) for form, name in self.converted} | set(self.shown)


def condition_key(place: int) -> str:
    """Of the column that says which rows meet one of a run's conditions."""
    return f"?{place}"


def regressor_form(regressor: Regressor) -> Form:
    return Form.LABEL if regressor.classes else Form.NUMBER


def covariate_form(spec: RunSpec, variable: str) -> Form:
    return Form.LABEL if spec.is_class(variable) else Form.NUMBER

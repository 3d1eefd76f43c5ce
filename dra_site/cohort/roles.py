"""Which column plays which part in a run, and in which form it is needed."""

from dataclasses import dataclass
from functools import cached_property

from dra_core.plan import Plan
from dra_core.plan.effects import Regressor
from dra_core.reading.source import fold
from dra_site.rows.table import Form

# The codes that a row carries, beside one for each class variable.
STRATUM, CLUSTER, CURVE, STATUS = "stratum", "cluster", "curve", "status"
ALIKE = "alike"  # for the values of ps_exact
# The status of a row that max_time has censored. No file's code can be this, as it is not trimmed.
PAST_MAX_TIME = " max_time"
PRIOR_OUTCOME = "?prior"  # the key of the column that says who had outcome_codes before day 1
UNPLACED = "?unplaced"  # and of that which says who has no id or no index date, to find records by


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
    """The columns that a run needs, by the part that each plays.

    `outcome` decides which rows are complete. Nothing else looks at it in a blind run.
    """

    plan: Plan
    outcome: Response

    @property
    def response(self) -> Response:
        return Response() if self.plan.blind else self.outcome

    @cached_property
    def covariates(self) -> list[tuple[Form, str]]:
        return [(regressor_form(each), each.name) for each in self.plan.model.regressors]

    @cached_property
    def required(self) -> list[tuple[Form, str]]:
        """The columns in which a missing value leaves a row out."""
        plan, response = self.plan, self.outcome
        named = [
            *((Form.NUMBER, name) for name in (plan.rows.entry, response.number)),
            (Form.LABEL, response.status),
            *((covariate_form(plan, name), name) for name in plan.model.covariates),
            *((Form.LABEL, name) for name in plan.column_strata),
            *(
                (Form.NUMBER, name)
                for name in (plan.rows.weight, plan.rows.freq, plan.model.offset)
            ),
            (Form.NUMBER, plan.study.exposure_var),
            (Form.ID, plan.rows.id_var),
            *((Form.LABEL, name) for name in plan.design.exact),
        ]
        return [(form, name) for form, name in named if name]

    @property
    def converted(self) -> list[tuple[Form, str]]:
        plan = self.plan
        grouping = (
            plan.study.km_var,
            *plan.study.subgroups,
            plan.rows.subgroup and plan.rows.subgroup.variable,
        )
        return self.required + [(Form.LABEL, name) for name in grouping if name]

    @property
    def shown(self) -> list[str]:
        """The model's columns, in the form in which the residual file holds them."""
        numbers = {fold(name) for form, name in self.required if form is Form.NUMBER}
        return [
            (Form.NUMBER if fold(n) in numbers else Form.STORED).of(n) for n in self.plan.variables
        ]

    @property
    def keys(self) -> set[str]:
        return {form.of(name) for form, name in self.converted} | set(self.shown)


def condition_key(place: int) -> str:
    """Of the column that says which rows meet one of a run's conditions."""
    return f"?{place}"


def regressor_form(regressor: Regressor) -> Form:
    return Form.LABEL if regressor.classes else Form.NUMBER


def covariate_form(plan: Plan, variable: str) -> Form:
    return Form.LABEL if plan.model.is_class(variable) else Form.NUMBER

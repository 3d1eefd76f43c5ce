"""The keys of coded records, of the lasso, and of negative controls."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from dra_core.config.settings import FileName, Settings, Variable, Words
from dra_core.limits import MAX_CONTROLS
from dra_core.plan import Plan
from dra_core.plan.codes import COMPETING, Records, first_overlap
from dra_core.plan.names import is_among
from dra_core.spec.code_sets import Pattern, PatternKey, SetsByName
from dra_core.spec.rows import Variables

LAYOUT = ("records_in", "person_var", "code_var", "day_var", "index_var")
OF_A_SCORE = ("lasso", "force_vars", "code_covariates", "exclude_codes")


def _penalty(value: Any) -> Any:
    if value is None or str(value).strip().lower() == "cv":
        return value and "cv"
    try:
        if 0 < float(value) < float("inf"):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ValueError("give cv, or a penalty above 0 such as 0.001")


class ClaimsKeys(Settings):
    """The keys that name a file of coded records, and say what a run takes from it."""

    records_in: FileName | None = None
    person_var: Variable | None = None
    code_var: Variable | None = None
    day_var: Variable | None = None
    index_var: Variable | None = None
    code_sets: SetsByName = Field(default_factory=dict)
    outcome_codes: PatternKey = ()
    competing_codes: PatternKey = ()
    code_covariates: float | None = Field(None, ge=0)
    exclude_codes: PatternKey = ()
    lasso: Annotated[float | Literal["cv"] | None, BeforeValidator(_penalty)] = None
    force_vars: Variables = ()
    negative_controls: Annotated[tuple[Pattern, ...], Words, Field(max_length=MAX_CONTROLS)] = ()

    @model_validator(mode="after")
    def _claims_agree(self) -> Self:
        if self.records_in:
            for key in ("person_var", "code_var", "day_var"):
                if not getattr(self, key):
                    raise ValueError(f'the key "{key}" is missing. records_in needs it')
        if self.exclude_codes and self.code_covariates is None:
            raise ValueError("exclude_codes needs code_covariates. Add it")
        if self.force_vars and not self.lasso:
            raise ValueError("force_vars needs lasso. Add it")
        if self.competing_codes and not self.outcome_codes:
            raise ValueError("competing_codes needs outcome_codes. Add it, or use competing_lev")
        return self

    def _records(self) -> Records | None:
        if not (self.records_in and self.person_var and self.code_var and self.day_var):
            return None
        return Records(
            self.records_in, self.person_var, self.code_var, self.day_var, self.index_var
        )


def obstacle_to_claims(plan: Plan) -> str | None:
    model = plan.model
    if plan.reads_records and not plan.rows.records:
        return "codes need records_in, with person_var, code_var and day_var. Add them"
    for key, value in (("lasso", model.lasso), ("code_covariates", model.code_covariates)):
        if value is not None and not model.keeps_scores_at_sites:
            return f"{key} is for a score that stays at its site. Add by_site and one_round"
    if model.lasso and model.ridge:
        return "lasso conflicts with ridge. Keep one"
    if model.code_covariates is not None and not (model.lasso or model.ridge):
        return "code_covariates needs a penalty, as rare codes separate the groups. Add lasso: cv"
    if (model.lasso or model.code_covariates is not None) and model.no_intercept:
        return "lasso and code_covariates need an intercept. Remove NOINT"
    levels = (*model.censored_values, *model.competing_values)
    if model.outcome_codes and levels != ("0", *[COMPETING] * bool(model.competing_codes)):
        return "outcome_codes conflicts with censoring_lev and competing_lev. Remove those"
    for name in model.force_vars:
        if not is_among(name, model.covariates):
            return f'force_vars has "{name}". List it under independent_vars too'
    outcomes = (model.outcome_codes, *([control] for control in plan.study.negative_controls))
    if both := first_overlap(map(plan.members, outcomes)):
        return (
            f'negative_controls has "{both[1]}", which overlaps "{both[0]}". Each control must be '
            "an outcome of its own, so remove one"
        )
    if plan.study.negative_controls and not model.one_round:
        return "a negative control sends only a profile. Add one_round: true"
    return None

"""One run's keys, checked together and compiled into its plan."""

import hashlib
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar, Self, TypeVar

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from dra_core.config.settings import FileName
from dra_core.plan import Family, Plan
from dra_core.plan.codes import CODED_STATUS, COMPETING, patterns_in
from dra_core.plan.cohort import Rows
from dra_core.plan.formulas import Formula, comparable
from dra_core.plan.model import Model
from dra_core.plan.names import SET_VARIABLE, ByName, is_among
from dra_core.plan.obstacles import (
    clash_of_names,
    lack_of_column,
    obstacle_to_fine_gray,
    obstacle_to_masking,
    obstacle_to_one_round,
)
from dra_core.plan.raw import CaseSeries
from dra_core.plan.values import Design, Study
from dra_core.spec.claims import ClaimsKeys, obstacle_to_claims
from dra_core.spec.code_sets import written_out
from dra_core.spec.cohort import CohortKeys, kinds_by_name
from dra_core.spec.families import FAMILY_KEYS, family_named
from dra_core.spec.fitting import FitKeys
from dra_core.spec.raw import RawKeys, obstacle_to_raw_tables
from dra_core.spec.rows import RowKeys, require_distinct
from dra_core.spec.scores import ScoreKeys
from dra_core.spec.series import IMPLIED, as_cox_model
from dra_core.spec.study import StudyKeys
from dra_core.spec.survival import SurvivalKeys
from dra_core.spec.terms import TermKeys

T = TypeVar("T")

# Letter case matters in these keys' values. In any other they are names.
_LITERAL = (
    *("censoring_lev", "competing_lev", "event_lev"),
    *("outcome_codes", "exclude_codes", "negative_controls"),
    *("competing_codes", "treated_codes", "untreated_codes"),
)
_LITERAL_BY_NAME = ("class_ref", "class_levels", "subgroups", "splines")


class _Identity(RowKeys):
    run_id: FileName = Field(alias="RunID")
    family: Annotated[Family, BeforeValidator(family_named)] = Field(alias="regr_type_cd")


class RunSpec(
    RawKeys,
    ClaimsKeys,
    CohortKeys,
    StudyKeys,
    ScoreKeys,
    FitKeys,
    SurvivalKeys,
    TermKeys,
    _Identity,
):
    """One run's keys, as the analyst wrote them and as each site receives them."""

    synonyms: ClassVar[Mapping[str, str]] = {
        "tbl_inital_est": "tbl_intial_est",
        "tbl_initial_est": "tbl_intial_est",
    }
    _propensity: "RunSpec | None" = PrivateAttr(None)

    @model_validator(mode="after")
    def _suits_its_family(self) -> Self:
        keys, given = FAMILY_KEYS[self.family], self.as_keys()
        for key in keys.required:
            if key not in given and not self.outcome_codes:
                raise ValueError(f'the key "{key}" is missing. A {self.family} run needs it')
        for key in given:
            if not (keys.takes(key) or key in IMPLIED):
                raise ValueError(f"{key} does not apply to a {self.family} run. Remove it")
        if self.outcome_codes and self.censoring:
            raise ValueError("outcome_codes is in place of censoring_var. Keep one")
        return self

    @model_validator(mode="after")
    def _jobs_agree(self) -> Self:
        require_distinct("strata_vars", self.strata)
        require_distinct("dp_cd_list", self.sites)
        for name in self.class_vars:
            if not is_among(name, (*self.covariates, *self.describe_vars, self.km_var or "")):
                raise ValueError(f'class_vars has "{name}". List it under independent_vars too')
        plan = self.plan
        if self.robust is False and plan.sandwich:
            key = "id_var" if self.id_var else "fine_gray" if self.fine_gray else "ps_runid"
            raise ValueError(f"robust: false conflicts with {key}, which implies it. Drop one")
        if self.ps_match and (self.freq or self.id_var):
            key = "Freq" if self.freq else "id_var"
            raise ValueError(f"ps_match conflicts with {key}: it matches single rows. Drop one")
        if plan.design.is_conditional and plan.model.pools_risk_sets:
            raise ValueError("each site makes its own ps_set. Add dp_cd to strata_vars")
        if self.firth and (not self.one_round or plan.sandwich or self.ridge):
            raise ValueError(
                "firth needs one_round, and a run with neither ridge nor robust errors, which "
                "propensity weights, id_var and fine_gray imply. Change the run, or remove firth"
            )
        if plan.model.fills is not None and self.ps_runid:
            raise ValueError("missing_covariates is for the propensity run. Move it there")
        if plan.model.fills is not None and self.ridge and not plan.model.keeps_scores_at_sites:
            raise ValueError(
                "a pooled model fills missing values with one constant, so missing_covariates "
                "takes no ridge. Remove it, or add by_site and one_round"
            )
        if self.fine_gray and (obstacle := obstacle_to_fine_gray(plan)):
            raise ValueError(f"fine_gray {obstacle}, or remove fine_gray")
        if (
            self.periods
            and self.time_unit
            and any(
                not math.isclose(end / self.time_unit, round(end / self.time_unit))
                for end in self.periods
            )
        ):
            raise ValueError("periods must be multiples of time_unit. Change one of the two")
        if self.secure_sums and (obstacle := obstacle_to_masking(plan)):
            raise ValueError(f"under secure_sums, {obstacle}")
        if (self.describe_vars or self.time_per_year) and not (plan.exposure or self.ps_runid):
            key = "describe_vars" if self.describe_vars else "time_per_year"
            raise ValueError(f"{key} needs groups to compare. Add exposure_var")
        if self.one_round and (obstacle := obstacle_to_one_round(plan)):
            raise ValueError(f"one_round cannot be kept: {obstacle}, or remove one_round")
        if (
            clash := clash_of_names(plan)
            or obstacle_to_raw_tables(plan)
            or obstacle_to_claims(plan)
        ):
            raise ValueError(clash)
        if not self.ps_runid and (lack := lack_of_column(plan)):  # its score may derive more
            raise ValueError(lack[:-1])
        return self

    @property
    def propensity(self) -> "RunSpec | None":
        """The run that ps_runid names."""
        return self._propensity

    def scored_by(self, propensity: "RunSpec | None") -> Self:
        linked = self.model_copy()
        linked._propensity = propensity
        return linked

    def unblinded(self) -> Self:
        return self.model_copy(update={"blind": False})

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        copy = super().model_copy(update=update, deep=deep)
        vars(copy).pop("plan", None)
        return copy

    @property
    def key(self) -> str:
        return self.run_id.casefold()

    @cached_property
    def plan(self) -> Plan:
        """The one place where keys become the values that both sides work from."""
        score = self.propensity.plan if self.propensity else None
        kinds, conditions = kinds_by_name(self.column_kinds), self._conditions(score)
        cohort = self._cohort()
        records = cohort.records if cohort else self._records() or (score and score.rows.records)
        of_score = score.rows.code_sets if score else ()
        sets = dict((*of_score, *written_out(self.code_sets, self.patterns)))
        plan = self._filled(
            Plan,
            rows=self._filled(
                Rows,
                conditions=conditions,
                column_kinds=kinds,
                records=records,
                subgroup=None,
                period=None,
                person=records.person if records and self._can_cluster() else None,
                code_sets=tuple(sets.items()),
                cohort=cohort,
            ),
            score=score,
            design=self._design() if self.ps_runid else Design(),
            model=self._filled(
                Model,
                fills=self._fills(),
                censoring=CODED_STATUS if self.outcome_codes else self.censoring,
                competing_values=(
                    *self.competing_values,
                    *[COMPETING] * bool(self.competing_codes),
                ),
            ),
            study=self._filled(Study),
            digest=self.digest(),
        )
        if isinstance(cohort, CaseSeries):
            return as_cox_model(plan, cohort)
        return plan.standardised() if plan.would_mix_sites else plan

    @property
    def patterns(self) -> list[str]:
        """Of every key and formula."""
        in_formulas = (patterns for _, patterns in patterns_in((*self.derive, *self.where)))
        drugs = self.treated_codes, self.untreated_codes, self.exclude_codes
        outcomes = self.outcome_codes, self.competing_codes, self.negative_controls
        return [pattern for each in (*in_formulas, *drugs, *outcomes) for pattern in each]

    def _filled(self, kind: type[T], **values: object) -> T:
        """Each other field takes the key of its name."""
        for name in vars(kind)["__dataclass_fields__"].keys() - values.keys():
            value = getattr(self, name)
            values[name] = ByName(value) if isinstance(value, dict) else value
        return kind(**values)

    def _can_cluster(self) -> bool:
        """Whether errors can be clustered by a person whom id_var does not name."""
        others = (
            self.id_var,
            self.freq,
            self.ps_match,
            self.firth,
            self.by_site,
            self.treated_codes,
        )
        return not any(others) and self.robust is not False

    def _fills(self) -> ByName[float] | None:
        """Beside its flag any constant gives the same fit, unless there is a penalty."""
        if self.missing_covariates == "drop":
            return None
        return ByName(
            {name: 0.0 for name in self.covariates if not is_among(name, self.class_vars)}
        )

    def _design(self) -> Design:
        is_conditional = bool(self.ps_match or self.ps_strata) and is_among(
            SET_VARIABLE, self.strata
        )
        sets = (self.ps_match, self.ps_caliper, self.ps_strata, is_conditional, self.ps_exact)
        return Design(self.ps_weight, self.ps_truncate, self.ps_trim, *sets)

    def _conditions(self, score: Plan | None) -> tuple[Formula, ...]:
        first = score.rows.conditions if score else ()
        met = {comparable(text) for _, text in first}
        rest = (
            (f"{label} ({self.run_id})" if is_among(label, dict(first)) else label, text)
            for label, text in self.where
            if comparable(text) not in met
        )
        return (*first, *rest)

    def as_keys(self) -> dict[str, Any]:
        """What differs from the defaults, so that a key added later changes no stored run."""
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    def digest(self) -> str:
        """Equal for two spellings of one run. Sites store it, so it never changes for a run."""
        keys: dict[str, Any] = {"class_ref": {}}
        keys = keys | self.as_keys() | {"dp_cd_list": sorted(self.sites)}
        lines = [f"{key}={_compared(key, value)}" for key, value in sorted(keys.items())]
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()


def _compared(key: str, value: Any) -> object:
    if key in ("derive", "where"):
        return [(n if key == "where" else n.casefold(), comparable(text)) for n, text in value]
    if key in (*_LITERAL_BY_NAME, "column_kinds"):
        return sorted((name.casefold(), literal) for name, literal in value.items())
    if key == "code_sets":
        return sorted(value.items())
    return value if key in _LITERAL else str(value).casefold()

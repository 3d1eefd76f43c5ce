"""Why a run can leave a row out. A row counts under the first reason that it meets."""

from dra_core.plan.model import Family
from dra_core.plan.run import Plan

OUTSIDE_SUBGROUP = "outside the subgroup"
PRIOR_OUTCOME = "outcome on or before day 0"
UNKNOWN_CODES = "no id or index date to find codes by"
NEGATIVE_TIME = "negative time"
NEGATIVE_COUNT = "negative count"
NO_WEIGHT = "weight not positive"
NO_FREQUENCY = "frequency below 1"
AFTER_OUTCOME = "entry not before the outcome"
LATE_ENTRY = "entry not before time"
ENTRY_PAST_MAX_TIME = "entry not before max_time"
ENTRY_IN_LAST_UNIT = "entry and time in one time_unit"
NO_SCORE = "no propensity score"
TRIMMED = "trimmed"
UNMATCHED = "unmatched"
ONE_GROUP = "stratum of the score lacks a group"


def failing(label: str) -> str:
    return f"where {label}"


def lacking(column: str) -> str:
    return f"missing {column}"


def intended_reasons(plan: Plan) -> set[str]:
    """Those that the analyst asked for. `attrition` counts them, and they need no warning."""
    chosen = (failing(label) for label, _ in plan.rows.conditions)
    return {
        TRIMMED,
        UNMATCHED,
        ONE_GROUP,
        PRIOR_OUTCOME,
        AFTER_OUTCOME,
        ENTRY_PAST_MAX_TIME,
        *chosen,
    }


def exclusion_reasons(plan: Plan) -> tuple[str, ...]:
    """Every one that the request allows for, in order."""
    required = (
        *(
            plan.rows.entry,
            plan.model.outcome,
            plan.model.censoring,
            *plan.model.covariates,
            *plan.column_strata,
        ),
        *(
            plan.rows.weight,
            plan.rows.freq,
            plan.model.offset,
            plan.study.exposure_var,
            plan.rows.id_var,
            *plan.design.exact,
        ),
    )
    rules: list[tuple[object, str]] = [
        (plan.rows.subgroup, OUTSIDE_SUBGROUP),
        *((True, failing(label)) for label, _ in plan.rows.conditions),
        (plan.model.outcome_codes, PRIOR_OUTCOME),
        *((True, lacking(name)) for name in required if name),
        (plan.model.code_covariates is not None, UNKNOWN_CODES),
        (plan.model.family is Family.COX, NEGATIVE_TIME),
        (plan.model.family is Family.POISSON, NEGATIVE_COUNT),
        (plan.rows.weight, NO_WEIGHT),
        (plan.rows.freq, NO_FREQUENCY),
        (plan.rows.entry and plan.model.outcome_codes, AFTER_OUTCOME),
        (plan.rows.entry, LATE_ENTRY),
        (plan.rows.entry and plan.rows.max_time, ENTRY_PAST_MAX_TIME),
        (plan.rows.entry and plan.rows.time_unit, ENTRY_IN_LAST_UNIT),
        (plan.score, NO_SCORE),
        (plan.design.trim, TRIMMED),
        (plan.design.match, UNMATCHED),
        (plan.design.strata, ONE_GROUP),
        (plan.score, NO_WEIGHT),
    ]
    return tuple(dict.fromkeys(reason for applies, reason in rules if applies))

"""Why a run can leave a row out. A row counts under the first reason that it meets."""

from dra_core.spec.families import Family
from dra_core.spec.run import RunSpec

OUTSIDE_SUBGROUP = "outside the subgroup"
NEGATIVE_TIME = "negative time"
NEGATIVE_COUNT = "negative count"
NO_WEIGHT = "weight not positive"
NO_FREQUENCY = "frequency below 1"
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


def intended_reasons(spec: RunSpec) -> set[str]:
    """Those that the analyst asked for. `attrition` counts them, and they need no warning."""
    return {TRIMMED, UNMATCHED, ONE_GROUP, *(failing(label) for label, _ in spec.conditions)}


def exclusion_reasons(spec: RunSpec) -> tuple[str, ...]:
    """Every one that the request allows for, in order."""
    required = (
        *(spec.entry, spec.outcome, spec.censoring, *spec.covariates, *spec.column_strata),
        *(spec.weight, spec.freq, spec.offset, spec.exposure_var, spec.id_var),
    )
    rules: list[tuple[object, str]] = [
        (spec.subgroup, OUTSIDE_SUBGROUP),
        *((True, failing(label)) for label, _ in spec.conditions),
        *((True, lacking(name)) for name in required if name),
        (spec.family is Family.COX, NEGATIVE_TIME),
        (spec.family is Family.POISSON, NEGATIVE_COUNT),
        (spec.weight, NO_WEIGHT),
        (spec.freq, NO_FREQUENCY),
        (spec.entry, LATE_ENTRY),
        (spec.entry and spec.max_time, ENTRY_PAST_MAX_TIME),
        (spec.entry and spec.time_unit, ENTRY_IN_LAST_UNIT),
        (spec.ps_runid, NO_SCORE),
        (spec.ps_trim, TRIMMED),
        (spec.ps_match, UNMATCHED),
        (spec.ps_strata, ONE_GROUP),
        (spec.ps_runid, NO_WEIGHT),
    ]
    return tuple(dict.fromkeys(reason for applies, reason in rules if applies))

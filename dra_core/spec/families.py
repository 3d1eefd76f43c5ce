"""The model families, and the keys that not every one of them takes."""

from dataclasses import dataclass

from dra_core.plan import Family
from dra_core.spec.claims import OF_A_SCORE


@dataclass(frozen=True)
class FamilyKeys:
    code: str  # the SAS macro's, if it has the family
    optional: tuple[str, ...]
    required: tuple[str, ...] = ()
    common: tuple[str, ...] | None = None  # if it does not take all the keys that no family owns

    def takes(self, key: str) -> bool:
        is_common = key not in _OF_SOME if self.common is None else key in self.common
        return is_common or key in self.optional or key in self.required


_OF_A_LIKELIHOOD = ("tbl_intial_est", "ridge")
FAMILY_KEYS = {
    Family.LINEAR: FamilyKeys("1", ("NOINT",)),
    Family.LOGISTIC: FamilyKeys(
        "2", (*_OF_A_LIKELIHOOD, "NOINT", "event_lev", "by_site", "missing_covariates", *OF_A_SCORE)
    ),
    Family.POISSON: FamilyKeys("", (*_OF_A_LIKELIHOOD, "NOINT", "offset_var")),
    Family.COX: FamilyKeys(
        "10",
        (
            *_OF_A_LIKELIHOOD,
            *("censoring_lev", "strata_vars", "ties", "tbl_events_time_set"),
            *("entry_var", "ph_test", "km_var", "time_unit", "firth", "max_time"),
            *("km_unit", "risk_times", "competing_lev", "time_per_year"),
            *("outcome_codes", "competing_codes", "negative_controls", "periods", "fine_gray"),
        ),
        required=("censoring_var",),
    ),
    Family.SCCS: FamilyKeys(
        "",
        ("windows", "age_bands", "season", "calendar", "first_only"),
        common=(
            *("RunID", "regr_type_cd", "dp_cd_list", "secure_sums", "site_results", "blind"),
            *("code_sets", "treated_codes", "outcome_codes", "negative_controls"),
            *("washout", "refill_gap", "stockpile", "enrolment_gap"),
            *("one_round", "alpha", "xconv", "max_iter_nb", "min_count_per_grp_glob"),
        ),
    ),
}
_OF_SOME = {key for keys in FAMILY_KEYS.values() for key in keys.optional + keys.required}


def family_named(value: object) -> Family:
    word = str(value).strip().lower()
    for family, keys in FAMILY_KEYS.items():
        if word and word in (family.value, keys.code):
            return family
    names = (f"{k.code} or {family}" if k.code else family for family, k in FAMILY_KEYS.items())
    raise ValueError(f"it must be one of {', '.join(names)}")

"""The keys that make a cohort from the sites' own OMOP or Sentinel tables."""

import re
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from dra_core.limits import MAX_DAYS
from dra_core.plan import Plan
from dra_core.plan.codes import ANY, Setting, first_overlap, setting_of
from dra_core.plan.names import is_among
from dra_core.plan.raw import DEATH, RAW_TABLES, CaseSeries, NewUsers, RawCohort
from dra_core.spec.claims import LAYOUT
from dra_core.spec.code_sets import PatternKey
from dra_core.spec.series import SeriesKeys

_RAW_PATTERN = re.compile(rf"{DEATH}|[DPR]X(:\d+\+|(\w\w)?:[^\s+]+)|[DPR]X(\w\w)?{re.escape(ANY)}")
_KINDS_IN_SETTING = {Setting.INPATIENT: ("DX", "PX"), Setting.PRINCIPAL: ("DX",)}
_Days = Annotated[int, Field(ge=0, le=MAX_DAYS)]

# What a run has no use for if its rows are made for it, one for each person.
OF_A_PREPARED_FILE = (*LAYOUT, "Freq", "Weight", "id_var")


class RawKeys(SeriesKeys):
    treated_codes: PatternKey = ()
    untreated_codes: PatternKey = ()
    washout: _Days | None = None
    refill_gap: _Days | None = None
    stockpile: bool = True
    enrolment_gap: _Days = 45

    @model_validator(mode="before")
    @classmethod
    def _on_the_raw_tables(cls, keys: dict[str, Any]) -> dict[str, Any]:
        if not keys.get("treated_codes"):
            if stray := [key for key in RawKeys.spellings() if key in keys]:
                raise ValueError(f'the key "treated_codes" is missing. {stray[0]} needs it')
            return keys
        given = (
            k for k in ("reg_ds_in", *OF_A_PREPARED_FILE) if keys.get(k, RAW_TABLES) != RAW_TABLES
        )
        if key := next(given, None):
            raise ValueError(
                f"{key} is for a prepared file, and treated_codes for a site's own tables. Keep one"
            )
        return keys | {"reg_ds_in": RAW_TABLES}

    @model_validator(mode="after")
    def _has_its_rules(self) -> Self:
        rules = (*["untreated_codes"] * (not self.windows), "washout", "refill_gap")
        for key in rules if self.treated_codes else ():
            if getattr(self, key) in (None, ()):
                raise ValueError(f'the key "{key}" is missing. treated_codes needs it')
        return self

    def _cohort(self) -> RawCohort | None:
        if self.washout is None or self.refill_gap is None:
            return None
        rules = self.washout, self.refill_gap, self.stockpile, self.enrolment_gap
        if self.windows:
            return CaseSeries(self.treated_codes, *rules, **self._of_the_series())
        return NewUsers(self.treated_codes, *rules, self.untreated_codes)


def obstacle_to_raw_tables(plan: Plan) -> str | None:
    cohort = plan.rows.cohort
    if cohort is None:
        return "a setting is known only in a site's own tables. Remove it" * plan.has_settings
    for key, patterns in plan.pattern_lists:
        for pattern in plan.members(patterns):
            if fault := _fault_of(pattern, plan):
                return f"{key} has {fault}"
    return _obstacle_to_new_users(plan, cohort) if isinstance(cohort, NewUsers) else None


def _fault_of(pattern: str, plan: Plan) -> str | None:
    setting, code = setting_of(pattern)
    if not _RAW_PATTERN.fullmatch(code):
        return (
            f'"{code}", which is no name in code_sets, and no code of a site\'s own tables. '
            f"Write a code as in DX:192671+, DX10:K92*, RXND:00093* or {DEATH}"
        )
    if setting and not code.startswith(kinds := _KINDS_IN_SETTING[setting]):
        return (
            f'"{code}" with the setting {setting}, which only {" and ".join(kinds)} codes have. '
            "Give it a set of its own, and name both"
        )
    return None


def _obstacle_to_new_users(plan: Plan, cohort: NewUsers) -> str | None:
    drugs = {key: plan.members(patterns) for key, patterns in cohort.pattern_lists}
    if both := first_overlap(drugs.values()):
        return f'treated_codes and untreated_codes both take in "{both[1]}". Keep it in one'
    for name, _ in plan.rows.derive:
        if is_among(name, (*cohort.columns, *cohort.records.columns)) or name.startswith("_"):
            return f'derive has "{name}", a name that the cohort keeps for itself. Rename it'
    return None

"""One run: the keys of each job together, and what follows from several of them at once."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from dra_core.settings import FileName
from dra_core.spec import format1
from dra_core.spec.families import FAMILY_KEYS, Family, family_named
from dra_core.spec.fitting import FitKeys
from dra_core.spec.rows import SITE_VARIABLE, RowKeys, is_among, require_distinct
from dra_core.spec.scores import SET_VARIABLE, ScoreKeys
from dra_core.spec.study import StudyKeys
from dra_core.spec.survival import SurvivalKeys
from dra_core.spec.terms import TermKeys

# Letter case matters in these keys' values. In any other they are names.
_LITERAL = ("censoring_lev", "event_lev")
_LITERAL_BY_NAME = ("class_ref", "class_levels", "subgroups")


class Subgroup(NamedTuple):
    variable: str
    level: str


class _Identity(RowKeys):
    run_id: FileName = Field(alias="RunID")
    family: Annotated[Family, BeforeValidator(family_named)] = Field(alias="regr_type_cd")


class RunSpec(StudyKeys, ScoreKeys, FitKeys, SurvivalKeys, TermKeys, _Identity):
    """As the analyst asked for it, and as each site receives it."""

    synonyms: ClassVar[Mapping[str, str]] = {
        "tbl_inital_est": "tbl_intial_est",
        "tbl_initial_est": "tbl_intial_est",
    }
    _propensity: "RunSpec | None" = PrivateAttr(None)
    _subgroup: Subgroup | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _suits_its_family(self) -> Self:
        keys, given = FAMILY_KEYS[self.family], self.as_keys()
        for key in keys.required:
            if key not in given:
                raise ValueError(f'the key "{key}" is missing. A {self.family} run needs it')
        for key in given:
            if not keys.takes(key):
                raise ValueError(f"{key} does not apply to a {self.family} run. Remove it")
        return self

    @model_validator(mode="after")
    def _jobs_agree(self) -> Self:
        require_distinct("strata_vars", self.strata)
        require_distinct("dp_cd_list", self.sites)
        for name in self.class_vars:
            if not is_among(name, self.covariates):
                raise ValueError(f'class_vars has "{name}". List it under independent_vars too')
        if self.robust is False and (self.id_var or self.is_weighted_by_score):
            key = "id_var" if self.id_var else "ps_runid"
            raise ValueError(f"robust: false conflicts with {key}, which implies it. Drop one")
        if self.ps_match and (self.freq or self.id_var):
            key = "Freq" if self.freq else "id_var"
            raise ValueError(f"ps_match conflicts with {key}: it matches single rows. Drop one")
        if self.is_conditional and self.pools_risk_sets:
            raise ValueError("each site makes its own ps_set. Add dp_cd to strata_vars")
        if self.firth and (not self.one_round or self.sandwich or self.ridge):
            raise ValueError(
                "firth needs one_round, and a run with neither ridge nor robust errors, which "
                "propensity weights and id_var imply. Change the run, or remove firth"
            )
        if self.one_round and (obstacle := self.obstacle_to_one_round()):
            raise ValueError(f"one_round cannot be kept: {obstacle}, or remove one_round")
        return self

    def obstacle_to_one_round(self) -> str | None:
        """Why the fit needs more rounds, with the remedy."""
        if self.family is Family.LOGISTIC and self.by_site:
            if self.ps_runid or self.subgroups or self.exposure_var:
                return "a by_site model only gives scores. Remove ps_runid, exposure_var, subgroups"
            return None
        if self.family is Family.LOGISTIC:
            return "a pooled logistic model is fitted in steps. For scores, add by_site: true"
        if self.family is not Family.COX:
            return f"a {self.family} model needs a second round for its errors. Use a Cox model"
        if self.pools_risk_sets:
            return "its risk sets span sites. Add dp_cd to strata_vars"
        if len(self.covariates) > 1 or self.class_vars:
            return "it must have one term, a 0/1 number. Adjust through ps_runid"
        if self.km_var:
            return "its curves need further rounds. Remove km_var"
        return None

    @property
    def propensity(self) -> "RunSpec | None":
        """The run that ps_runid names."""
        return self._propensity

    def scored_by(self, propensity: "RunSpec | None") -> Self:
        linked = self.model_copy()
        linked._propensity = propensity
        return linked

    def unweighted(self) -> Self:
        """As it can be judged before its pooled scores exist: with no row trimmed or unmatched."""
        if not self.propensity or self.propensity.by_site:
            return self
        strata = tuple(name for name in self.strata if name.casefold() != SET_VARIABLE)
        plain = {"ps_trim": None, "ps_match": None, "ps_strata": None, "ps_weight": "none"}
        return self.model_copy(update=plain | {"strata": strata}) if self.exposure else self

    @property
    def subgroup(self) -> Subgroup | None:
        """Set where this is the repeat of a run in one of its subgroups."""
        return self._subgroup

    def in_subgroups(self) -> Iterator[tuple[str, Self]]:
        """The fit alone for each listed level, with the tag of its section in a message."""
        listed = (Subgroup(name, at) for name, levels in self.subgroups.items() for at in levels)
        for number, subgroup in enumerate(listed, 1):
            repeat = self.model_copy(update={"subgroups": {}, "km_var": None, "ph_test": None})
            repeat._subgroup = subgroup
            yield f"subgroup{number}", repeat

    @property
    def key(self) -> str:
        """The run's name as it is compared: Windows file names ignore case."""
        return self.run_id.casefold()

    @property
    def format_version(self) -> int:
        """The oldest format of message that can ask for this run."""
        is_old = (
            self.family in format1.FAMILIES
            and self.ps_weight in format1.WEIGHTS
            and format1.KEYS.issuperset(self.as_keys())
        )
        own = 1 if is_old and not self.subgroup else 2
        return max(own, self.propensity.format_version) if self.propensity else own

    @property
    def keeps_scores_at_sites(self) -> bool:
        """A propensity run with no pooled fit, for which no other run need wait."""
        return self.by_site and self.one_round

    @property
    def is_conditional(self) -> bool:
        return self.has_sets and is_among(SET_VARIABLE, self.strata)

    @property
    def is_weighted_by_score(self) -> bool:
        if self.ps_match:
            return not self.is_conditional
        return bool(self.ps_runid) and self.ps_weight != "none"

    @property
    def sandwich(self) -> bool:
        return bool(self.robust or self.id_var or self.is_weighted_by_score)

    @property
    def exposure(self) -> str | None:
        """The 0/1 column whose groups a study's tables compare. A run of format 1 has none."""
        if self.exposure_var:
            return self.exposure_var
        if self.propensity:
            return self.propensity.outcome if self.format_version > 1 else None
        return self.covariates[0] if self.one_round and self.censoring else None

    @property
    def column_strata(self) -> tuple[str, ...]:
        """The strata variables that are columns of the data."""
        made = (SITE_VARIABLE, SET_VARIABLE) if self.is_conditional else (SITE_VARIABLE,)
        return tuple(name for name in self.strata if not is_among(name, made))

    @property
    def variables(self) -> tuple[str, ...]:
        """Every column that the run reads, once each."""
        strata = (
            n for n in self.strata if n in self.column_strata or n.casefold() == SITE_VARIABLE
        )
        named = (
            *(self.entry, self.outcome, self.censoring, *self.covariates, *strata),
            *(self.weight, self.freq, self.id_var, self.km_var, self.offset, self.exposure_var),
            *self.subgroups,
        )
        return tuple({name.casefold(): name for name in named if name}.values())

    def as_keys(self) -> dict[str, Any]:
        """What differs from the defaults, so that a key added later changes no stored run."""
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    def digest(self) -> str:
        """Equal for two spellings of one run. Sites store it, so it never changes for a run."""
        keys: dict[str, Any] = {"class_ref": {}}
        keys = keys | self.as_keys() | {"dp_cd_list": sorted(self.sites)}
        lines = [f"{key}={_compared(key, value)}" for key, value in sorted(keys.items())]
        lines += [str(self.subgroup)] if self.subgroup else []
        return hashlib.sha256("\n".join(lines).encode()).hexdigest()


def _compared(key: str, value: Any) -> object:
    if key in _LITERAL_BY_NAME:
        return sorted((name.casefold(), literal) for name, literal in value.items())
    return value if key in _LITERAL else str(value).casefold()

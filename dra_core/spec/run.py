"""One run: the keys of each job together, and what follows from several of them at once."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self, cast

from pydantic import BeforeValidator, Field, PrivateAttr, model_validator

from dra_core.config.settings import FileName
from dra_core.expressions.tree import Kind
from dra_core.formats import FORMAT
from dra_core.spec import released
from dra_core.spec.cohort import CohortKeys, Formula, comparable, names_read, needed
from dra_core.spec.families import FAMILY_KEYS, Family, family_named
from dra_core.spec.fitting import FitKeys
from dra_core.spec.rows import SITE_VARIABLE, RowKeys, folded, is_among, once_each, require_distinct
from dra_core.spec.scores import SET_VARIABLE, ScoreKeys
from dra_core.spec.secure import obstacle_to_masking
from dra_core.spec.study import StudyKeys
from dra_core.spec.survival import SurvivalKeys
from dra_core.spec.terms import TermKeys

# Letter case matters in these keys' values. In any other they are names.
_LITERAL = ("censoring_lev", "competing_lev", "event_lev")
_LITERAL_BY_NAME = ("class_ref", "class_levels", "subgroups", "splines")


class Subgroup(NamedTuple):
    variable: str
    level: str


class _Identity(RowKeys):
    run_id: FileName = Field(alias="RunID")
    family: Annotated[Family, BeforeValidator(family_named)] = Field(alias="regr_type_cd")


class RunSpec(CohortKeys, StudyKeys, ScoreKeys, FitKeys, SurvivalKeys, TermKeys, _Identity):
    """As the analyst asked for it, and as each site receives it."""

    synonyms: ClassVar[Mapping[str, str]] = {
        "tbl_inital_est": "tbl_intial_est",
        "tbl_initial_est": "tbl_intial_est",
    }
    _propensity: "RunSpec | None" = PrivateAttr(None)
    _subgroup: Subgroup | None = PrivateAttr(None)
    _reply_format: int = PrivateAttr(FORMAT)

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
            if not is_among(name, (*self.covariates, *self.describe_vars, self.km_var or "")):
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
        if self.secure_sums and (obstacle := obstacle_to_masking(self)):
            raise ValueError(f"under secure_sums, {obstacle}")
        has_groups = self.exposure or self.ps_runid
        if (self.describe_vars or self.time_per_year) and not has_groups:
            key = "describe_vars" if self.describe_vars else "time_per_year"
            raise ValueError(f"{key} needs groups to compare. Add exposure_var")
        if self.one_round and (obstacle := self.obstacle_to_one_round()):
            raise ValueError(f"one_round cannot be kept: {obstacle}, or remove one_round")
        return self

    @model_validator(mode="after")
    def _made_names_are_free(self) -> Self:
        if made := self.made_columns:
            taken = (*self.variables, *names_read((*self.derive, *self.where)), *dict(self.derive))
            if both := {name.casefold() for name in made} & {name.casefold() for name in taken}:
                raise ValueError(f'"{min(both)}" names a spline or a product too. Use another name')
        return self

    @model_validator(mode="after")
    def _kinds_suit_their_use(self) -> Self:
        if not self.column_kinds:
            return self
        terms = (*self.covariates, *(self.describe_vars if self.secure_sums else ()))
        numbers = [name for name in terms if not self.is_class(name)]
        outcome = None if self.family is Family.LOGISTIC else self.outcome
        for name in (*numbers, outcome, self.entry, self.weight, self.freq, self.offset):
            if name and (kind := self.kind_of(name)) not in (None, Kind.NUMBER):
                remedy = "List it under class_vars" if name in numbers else "Derive a number"
                raise ValueError(
                    f'"{name}" is {kind} by column_kinds, but is used as a number. {remedy}, or '
                    "correct its kind"
                )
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
        if len(self.regressors) > 1 or self.class_terms:
            return "it must have one term, a 0/1 number. Adjust through ps_runid"
        if self.km_var and not self.km_unit:
            return "its curves need further rounds. Add km_unit and risk_times"
        is_robust = self.sandwich or self.weight or self.competing_values
        if self.km_var and (self.id_var or (self.entry and is_robust)):
            key = "id_var" if self.id_var else "entry_var"
            return f"with {key}, its curves' errors need a second round. Remove km_var"
        return None

    @property
    def _links(self) -> dict[str, Any]:
        """The private attributes. By their own names, pydantic takes 20 times as long."""
        return self.__pydantic_private__ or {}

    @property
    def propensity(self) -> "RunSpec | None":
        """The run that ps_runid names."""
        return cast("RunSpec | None", self._links["_propensity"])

    def scored_by(self, propensity: "RunSpec | None") -> Self:
        linked = self.model_copy()
        linked._propensity = propensity
        return linked

    @property
    def reply_format(self) -> int:
        """At a site, the format of the run's replies: an older one if the center is older."""
        return cast("int", self._links["_reply_format"])

    def asked_by(self, center_format: int) -> Self:
        asked = self.model_copy()
        asked._reply_format = FORMAT if center_format >= FORMAT else self.format_version
        return asked

    def unweighted(self) -> Self:
        """As it can be judged before its pooled scores exist: with no row trimmed or unmatched."""
        if not self.propensity or self.propensity.by_site:
            return self
        strata = tuple(name for name in self.strata if name.casefold() != SET_VARIABLE)
        plain = {"ps_trim": None, "ps_match": None, "ps_strata": None, "ps_weight": "none"}
        return self.model_copy(update=plain | {"strata": strata}) if self.exposure else self

    def standardised(self) -> Self:
        """A conditional run's weighted form, which its curves, rates and balance describe."""
        if not self.is_conditional:
            return self
        strata = tuple(name for name in self.strata if name.casefold() != SET_VARIABLE)
        weights = {"ps_weight": "ate"} if self.ps_weight == "none" else {}
        return self.model_copy(update={"strata": strata, **weights})

    @property
    def subgroup(self) -> Subgroup | None:
        """Set where this is the repeat of a run in one of its subgroups."""
        return cast("Subgroup | None", self._links["_subgroup"])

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
        given = self.keys_given()
        is_first = (
            self.family in released.FAMILIES_1
            and self.ps_weight in released.WEIGHTS_1
            and released.KEYS_1.issuperset(given)
            and not self.subgroup
        )
        own = 1 if is_first else 2 if released.KEYS_2.issuperset(given) else 3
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
    def described(self) -> tuple[str, ...]:
        """The variables of `table1`."""
        if not self.exposure or self.subgroup:
            return ()
        scored = self.propensity.covariates if self.propensity else ()
        return once_each(self.describe_vars or (*scored, *self.covariates), but=self.exposure)

    @property
    def compared(self) -> tuple[str, ...]:
        """Those, and the propensity run's for `balance`. A subgroup has only the latter."""
        if not self.exposure or (self.subgroup and self.reply_format < 3):
            return ()
        scored = self.propensity.covariates if self.propensity else ()
        return once_each((*scored, *self.described))

    @property
    def network(self) -> tuple[str, ...]:
        """The sites among which its sums are masked. That holds for a whole request."""
        return tuple(sorted(self.sites)) if self.secure_sums else ()

    @property
    def curve_levels(self) -> tuple[str, ...]:
        """Those of km_var, if the request fixes them."""
        return self.declared_levels(self.km_var or "") or (("0", "1") if self.secure_sums else ())

    @property
    def left_to_propensity(self) -> frozenset[str]:
        """The folded names of which only the propensity run says what they are."""
        scored = self.propensity or self
        return folded(scored.covariates) - folded(self.covariates) - folded(self.class_vars)

    def sources(self) -> dict[str, "RunSpec"]:
        """The run that says what each compared variable is: this one, or its propensity run."""
        scored, theirs = self.propensity or self, self.left_to_propensity
        return {name: scored if name.casefold() in theirs else self for name in self.compared}

    @property
    def column_strata(self) -> tuple[str, ...]:
        """The strata variables that are columns of the data."""
        made = (SITE_VARIABLE, SET_VARIABLE) if self.is_conditional else (SITE_VARIABLE,)
        return tuple(name for name in self.strata if not is_among(name, made))

    @property
    def variables(self) -> tuple[str, ...]:
        """Every column that plays a part in the run, once each. Any may be a derived one."""
        strata = (
            n for n in self.strata if n in self.column_strata or n.casefold() == SITE_VARIABLE
        )
        named = (
            *(self.entry, self.outcome, self.censoring, *self.covariates, *strata),
            *(self.weight, self.freq, self.id_var, self.km_var, self.offset, self.exposure_var),
            *self.subgroups,
            *self.describe_vars,
        )
        return once_each(tuple(filter(None, named)))

    @property
    def conditions(self) -> tuple[Formula, ...]:
        """What a row must meet: the propensity run's `where`, then the rest of this run's."""
        if not (self.propensity and self.propensity.where):
            return self.where
        first = self.propensity.where
        met = {comparable(text) for _, text in first}
        labels = [label for label, _ in first]
        rest = (
            (f"{label} ({self.run_id})" if is_among(label, labels) else label, text)
            for label, text in self.where
            if comparable(text) not in met
        )
        return (*first, *rest)

    @property
    def derivations(self) -> tuple[Formula, ...]:
        """The formulas that the run needs. It sees those of its propensity run too."""
        first = self.propensity.derive if self.propensity else ()
        if not (first or self.derive):
            return ()
        own = (formula for formula in self.derive if not is_among(formula[0], dict(first)))
        return needed((*first, *own), self._names_used())

    def _names_used(self) -> list[str]:
        of_scores = self.propensity.variables if self.propensity else ()
        grouping = [self.subgroup.variable] if self.subgroup else []
        return [*self.variables, *of_scores, *grouping, *names_read(self.conditions)]

    @property
    def columns_read(self) -> tuple[str, ...]:
        """Every column of the file that the run and its propensity run read, with any dp_cd."""
        derivations = self.derivations
        derived = {name.casefold() for name, _ in derivations}
        named = once_each((*self._names_used(), *names_read(derivations)))
        return tuple(n for n in named if n.casefold() not in derived) if derived else named

    @property
    def columns_judged(self) -> tuple[str, ...]:
        """Those of which each site says how it read them."""
        read = names_read((*self.derivations, *self.conditions))
        derived = folded(tuple(dict(self.derivations)))
        inputs = (name for name in (*read, *self.describe_vars) if name.casefold() not in derived)
        return once_each((*inputs, *self.subgroups, *self.column_kinds))

    @property
    def formulas(self) -> tuple[str, ...]:
        """In words, each formula or threshold that the center chose. They need a site's opt-in."""
        lines = [f"derive {name} = {text}" for name, text in (*self.derivations, *self.derive)]
        lines += [f"where {f'{n}: ' * (n != text)}{text}" for n, text in self.conditions]
        for spec in (self.propensity, self):
            for name, knots in spec.splines.items() if spec else ():
                lines.append(f"splines of {name} at {' '.join(f'{k:.15g}' for k in knots)}")
        lines += [f"max_time {self.max_time:.15g}"] if self.max_time else []
        return tuple(dict.fromkeys(lines))

    @property
    def needs_expressions(self) -> bool:
        """Whether each site must set allow_expressions."""
        return bool(self.formulas)

    def clash_with_propensity(self) -> str | None:
        """A name must mean one column in both runs."""
        scored = self.propensity
        if scored is None:
            return None
        for name in self.column_kinds:
            if is_among(name, scored.columns_judged) and scored.kind_of(name) != self.kind_of(name):
                return (
                    f'column_kinds must say the same of "{name}" here and in the propensity run '
                    f"{scored.run_id}. Give it once, above the runs."
                )
        if not (scored.derive or self.derive or self.made_columns):
            return None
        theirs = {name.casefold(): comparable(text) for name, text in scored.derive}
        read = {n.casefold() for n in (*scored.columns_read, *names_read(scored.derive))}
        for name, text in (*self.derive, *((name, "") for name in self.made_columns)):
            meaning = theirs.get(name.casefold(), None if name.casefold() in read else text)
            if meaning not in (text, comparable(text)):
                return (
                    f'"{name}" is one thing here and another in the propensity run {scored.run_id}.'
                    " Derive it alike in both, or rename it."
                )
        return None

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
    if key in ("derive", "where"):
        return [(n if key == "where" else n.casefold(), comparable(text)) for n, text in value]
    if key in (*_LITERAL_BY_NAME, "column_kinds"):
        return sorted((name.casefold(), literal) for name, literal in value.items())
    return value if key in _LITERAL else str(value).casefold()

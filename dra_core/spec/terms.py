"""The keys that say what is on each side of the model's equation."""

import itertools
import re
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from dra_core.config.settings import Label, Settings, Variable, Words
from dra_core.limits import MAX_KNOTS, MAX_LEVELS, MAX_MAGNITUDE, MAX_TERMS
from dra_core.plan.effects import TIMES
from dra_core.plan.names import ByName, is_among
from dra_core.spec.rows import Variables, require_distinct
from dra_core.text import nearest

Levels = Annotated[tuple[Label, ...], Words, Field(min_length=1, max_length=MAX_LEVELS)]
_Knot = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]


def products_in(value: Any) -> Any:
    """`a * b` is one product, as in SAS."""
    if isinstance(value, list | tuple):
        return [re.sub(r"\s*\*\s*", TIMES, v) if isinstance(v, str) else v for v in value]
    return products_in([value])[0].replace(",", " ").split() if isinstance(value, str) else value


def _noint(value: Any) -> Any:
    return True if str(value).strip().lower() == "noint" else value


def _only(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def require_distinct_levels(key: str, levels: dict[str, tuple[str, ...]]) -> None:
    require_distinct(key, levels)
    for name, listed in levels.items():
        if len(set(listed)) < len(listed):
            raise ValueError(f'{key} lists a level of "{name}" twice. Keep one')


class TermKeys(Settings):
    """The keys that name a model's outcome and covariates, and shape its terms."""

    outcome: Annotated[Variable, BeforeValidator(_only)] = Field(alias="dependent_vars")
    event_value: Label = Field("1", alias="event_lev")
    covariates: Variables = Field(alias="independent_vars", min_length=1)
    no_intercept: Annotated[bool, BeforeValidator(_noint)] = Field(False, alias="NOINT")
    offset: Variable | None = Field(None, alias="offset_var")
    class_vars: Variables = ()
    class_ref: dict[Variable, Label] = Field(default_factory=dict, max_length=MAX_TERMS)
    class_levels: dict[Variable, Levels] = Field(default_factory=dict, max_length=MAX_TERMS)
    splines: dict[Variable, Annotated[tuple[_Knot, ...], Words]] = Field(
        default_factory=dict, max_length=MAX_TERMS
    )
    interactions: Annotated[tuple[Variable, ...], BeforeValidator(products_in)] = Field(
        (), max_length=MAX_TERMS
    )

    @model_validator(mode="after")
    def _terms_agree(self) -> Self:
        require_distinct("independent_vars", self.covariates)
        require_distinct("class_vars", self.class_vars)
        require_distinct_levels("class_levels", self.class_levels)
        if is_among(self.outcome, self.covariates):
            raise ValueError(f'"{self.outcome}" is the outcome. Take it out of independent_vars')
        for key, names in (("class_ref", self.class_ref), ("class_levels", self.class_levels)):
            for name in names:
                if not is_among(name, self.class_vars):
                    raise ValueError(f'{key} has "{name}". List it under class_vars too')
        for name, level in self.class_ref.items():
            if level not in ByName(self.class_levels).get(name, [level]):
                raise ValueError(f'class_ref gives "{level}" for {name}. Add it to class_levels')
        return self

    @model_validator(mode="after")
    def _effects_are_of_covariates(self) -> Self:
        require_distinct("splines", self.splines)
        for name, knots in self.splines.items():
            self._require_covariate("splines", name)
            if is_among(name, self.class_vars):
                raise ValueError(f'splines has "{name}", a class variable. Take it out of one')
            is_rising = all(low < high for low, high in itertools.pairwise(knots))
            if not (3 <= len(knots) <= MAX_KNOTS and is_rising):
                raise ValueError(
                    f"splines needs 3 to {MAX_KNOTS} rising knots for {name}. Correct them"
                )
        pairs = [product.casefold().split(TIMES) for product in self.interactions]
        for product, pair in zip(self.interactions, pairs, strict=True):
            if len(pair) != 2 or pair[0] == pair[1]:
                raise ValueError(
                    f'interactions has "{product}". Multiply two different covariates, as in '
                    "treated*age, and derive any other product"
                )
            for name in product.split(TIMES):
                self._require_covariate("interactions", name)
        require_distinct("interactions", (TIMES.join(sorted(pair)) for pair in pairs))
        widths = {name.casefold(): len(knots) - 1 for name, knots in self.splines.items()}
        products = (widths.get(first, 1) * widths.get(second, 1) for first, second in pairs)
        if sum(widths.values()) + sum(products) > MAX_TERMS:
            raise ValueError(f"the model is over the limit of {MAX_TERMS:,} terms. Use fewer")
        return self

    def _require_covariate(self, key: str, name: str) -> None:
        if not is_among(name, self.covariates):
            near = nearest(name, self.covariates)
            hint = f' The nearest there is "{near}".' if near else ""
            raise ValueError(f'{key} has "{name}", which independent_vars lacks.{hint} Add it')

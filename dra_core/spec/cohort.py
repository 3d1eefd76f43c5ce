"""The keys that build a run's columns and choose its rows."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dra_core.config.settings import Keyword, Settings, Variable
from dra_core.expressions.program import Program, Trait
from dra_core.expressions.tree import Expression, Fault, Kind
from dra_core.limits import MAX_EXPRESSIONS, MAX_TERMS, MAX_TEXT_LENGTH
from dra_core.plan.formulas import parsed
from dra_core.plan.names import SET_VARIABLE, SITE_VARIABLE, ByName, is_among
from dra_core.spec.rows import require_distinct
from dra_core.text import one_line


def _one_line(text: str) -> str:
    joined = re.sub(r"[\r\n\t]+ *", " ", text)
    if one_line(joined) != joined:
        raise ValueError("an expression holds no control characters")
    return joined


def pairs_of(value: Any, labelled: bool = True) -> list[Any]:
    """From a mapping, or a list of mappings or pairs. A bare condition is its own label."""
    pairs: list[Any] = []
    for item in value if isinstance(value, list | tuple) else [value]:
        if isinstance(item, Mapping):
            pairs += item.items()
        elif isinstance(item, list | tuple) and len(item) == 2:
            pairs.append(item)
        elif isinstance(item, str) and not labelled:
            pairs.append((" ".join(item.split())[:MAX_TEXT_LENGTH], item))
        else:
            raise ValueError('give each a name, as in {adult: "age >= 18"}')
    return pairs


def _conditions(value: Any) -> list[Any]:
    return pairs_of(value, labelled=False)


_Formulas = Annotated[
    tuple[tuple[Variable, Annotated[str, AfterValidator(_one_line)]], ...],
    Field(max_length=MAX_EXPRESSIONS),
]


class CohortKeys(Settings):
    derive: Annotated[_Formulas, BeforeValidator(pairs_of)] = ()
    where: Annotated[_Formulas, BeforeValidator(_conditions)] = ()
    column_kinds: dict[Variable, Annotated[Literal["number", "date", "text"], Keyword]] = Field(
        default_factory=dict, max_length=MAX_TERMS
    )

    @model_validator(mode="after")
    def _expressions_are_sound(self) -> Self:
        """As far as can be told without the data: a column may yet be of any kind."""
        require_distinct("column_kinds", self.column_kinds)
        if not (self.derive or self.where):
            return self
        require_distinct("derive", (name for name, _ in self.derive))
        require_distinct("where", (label for label, _ in self.where))
        kinds = kinds_by_name(self.column_kinds)
        program = Program(
            lambda name: [kind for kind in Kind if kinds.get(name) in (None, kind)],
            lambda name: Trait.VERBATIM,
        )
        for place, (name, text) in enumerate(self.derive):
            if is_among(name, (SITE_VARIABLE, SET_VARIABLE)):
                raise ValueError(f'derive has "{name}", which dra makes itself. Rename it')
            try:
                _require_earlier(parsed(text), [later for later, _ in self.derive[place:]])
                program.define(name, parsed(text))
            except Fault as fault:
                raise ValueError(f"derive {name}: {fault}") from None
        for label, text in self.where:
            try:
                program.condition(parsed(text))
            except Fault as fault:
                raise ValueError(f"where{f' {label}' * (label != text)}: {fault}") from None
        return self


def kinds_by_name(column_kinds: Mapping[str, str]) -> ByName[Kind]:
    return ByName({name: Kind[kind.upper()] for name, kind in column_kinds.items()})


def _require_earlier(expression: Expression, later: list[str]) -> None:
    """So a name means one thing throughout a run."""
    folded = {name.casefold() for name in later}
    for name, at in expression.columns.items():
        if name.casefold() in folded:
            remedy = "Derive it first, or give the new column a name of its own"
            raise Fault(expression.text, at, f'"{name}" is used before it is derived', remedy)

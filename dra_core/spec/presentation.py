"""The keys that name and present results. They stay at the center, and are no part of a run."""

from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from dra_core.config.settings import Settings, Text
from dra_core.plan.codes import split_patterns
from dra_core.values.labels import canonical

_SHAPES = "write `age: Age`, or `stage: {label: Stage, levels: {I: Early}}`"


class VariableLabels(Settings):
    label: Text | None = None
    levels: dict[str, Text] = Field(default_factory=dict)


def _labelled(key: str, given: Any) -> list[tuple[str, str | None, Any]]:
    """A variable, a level or None for the variable itself, and the label, in any spelling."""
    if not isinstance(given, dict):
        name, is_level, level = key.partition("=")
        return [(name, level if is_level else None, given)]
    found: list[tuple[str, str | None, Any]] = []
    for inner, value in given.items():
        word = str(inner).casefold()
        if word == "levels" and isinstance(value, dict):
            found += [(key, str(level), text) for level, text in value.items()]
        elif word == "levels":
            raise ValueError(f"the levels of {key} must each have a label: {_SHAPES}")
        else:
            found.append((key, None if word == "label" else str(inner), value))
    return found


def codes_key(patterns: Iterable[str]) -> str:
    """An outcome's codes are the same in any order."""
    return " ".join(sorted(split_patterns(" ".join(patterns).casefold())))


def _by_variable(given: Any) -> Any:
    """Names are folded and levels spelt as the tables spell them, so that both can be looked up."""
    if not isinstance(given, dict):
        raise ValueError(_SHAPES)
    found: dict[str, dict[str, Any]] = {}
    for key, value in given.items():
        for name, level, text in _labelled(str(key), value):
            what = name.strip() if level is None else f"{name.strip()}={level.strip()}"
            if not isinstance(text, str | int | float) or text == "":
                raise ValueError(f"{what} needs a label, in quotes if it has a comma: {_SHAPES}")
            own = found.setdefault(name.strip().casefold(), {"levels": {}})
            place, at = (own, "label") if level is None else (own["levels"], canonical(level))
            if at in place:
                raise ValueError(f"{what} is labelled twice. Keep one")
            place[at] = text
    return found


Labels = Annotated[dict[str, VariableLabels], BeforeValidator(_by_variable)]


class Presentation(Settings):
    report: bool = True
    title: Text | None = None
    labels: Labels = Field(default_factory=dict)
    sas_output: bool = False
    suppress_under: int = Field(0, ge=0)


class RunPresentation(Settings):
    label: Text | None = None
    labels: Labels = Field(default_factory=dict)

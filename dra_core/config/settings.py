"""The rules that every config file follows, and the kinds of value that its keys take."""

import functools
import os
import re
from collections.abc import Iterable, Mapping
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
)

from dra_core.errors import ConfigError
from dra_core.limits import MAX_NAME_LENGTH, MAX_TEXT_LENGTH
from dra_core.text import did_you_mean, one_line
from dra_core.values.labels import canonical

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

# In place of pydantic's words, by its type of fault or by the first word of that.
_COMPLAINTS = {
    "bool": "it must be true or false",
    "int": "it must be a whole number",
    "float": "it must be a number",
    "path": "it must be one path",
    "tuple": "it must be a list",
    "dict": "it must be names and their values, as in {example}",
    "string_type": "it must be one word",
    "string_too_short": "it must not be blank",
    "string_too_long": "it must have at most {max_length} characters",
    "too_short": "it must list at least {min_length}",
    "too_long": "it must list at most {max_length}",
}
_EXAMPLES = {
    "class_levels": "{stage: I II III}",
    "class_ref": "{region: north}",
    "code_sets": "{bleed: DX10:K92* DX:192671+}",
    "column_kinds": "{dx: text}",
    "exceptions": "{study_12: {allow_curves: true}}",
    "splines": "{age: 40 55 70}",
    "subgroups": "{sex: F M}",
}
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def _words(value: Any) -> Any:
    if isinstance(value, str):
        return value.replace(",", " ").split()
    return [value] if isinstance(value, int | float) else value


def _folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


@functools.lru_cache(maxsize=1024)  # every header names every run again
def _file_name(name: str) -> str:
    """These names become parts of paths, so they can name nothing outside their folder."""
    shaped = re.fullmatch(r"[A-Za-z0-9_]([\w.-]*[\w-])?", name, re.ASCII) and ".." not in name
    if not shaped or len(name) > MAX_NAME_LENGTH or _WINDOWS_DEVICE.fullmatch(name):
        raise ValueError(
            f"use a plain name, not a path: up to {MAX_NAME_LENGTH} letters, digits, _, - or ., "
            "and not one that Windows reserves"
        )
    return name


def _site_code(code: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9]{1,16}", code):
        raise ValueError("a site's code is up to 16 digits or letters")
    return str(int(code)) if code.isdigit() else code.upper()


@functools.lru_cache(maxsize=2**14)
def _variable(name: str) -> str:
    if one_line(name) != name:
        raise ValueError("a variable's name holds no control characters")
    return name


def _located(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str):
        return value
    if one_line(value) != value:
        raise ValueError("put a Windows path in single quotes, or in none")
    folder: Path = info.context["folder"] if info.context else Path()
    path = folder / Path(value.strip().replace("\\", "/")).expanduser()
    short = Path(os.path.normpath(path))  # reads better in messages, unless a link is in the way
    return short if os.path.realpath(short) == os.path.realpath(path) else path


Words = BeforeValidator(_words)
Keyword = BeforeValidator(_folded)
FileName = Annotated[str, AfterValidator(_file_name)]
SiteCode = Annotated[str, AfterValidator(_site_code)]
Text = Annotated[str, Field(min_length=1, max_length=MAX_TEXT_LENGTH)]
Variable = Annotated[Text, AfterValidator(_variable)]
Label = Annotated[Text, AfterValidator(canonical)]
Location = Annotated[Path, BeforeValidator(_located)]
Seconds = Annotated[float, Field(gt=0)]


class Transfer(StrEnum):
    SHARED = "shared"
    MANUAL = "manual"
    POPMEDNET = "popmednet"


class Settings(BaseModel):
    """A block of keys. A field's alias is its spelling in the file."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        str_strip_whitespace=True,
        coerce_numbers_to_str=True,
        defer_build=True,
    )
    synonyms: ClassVar[Mapping[str, str]] = {}

    @classmethod
    def spellings(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    def keys_given(self) -> set[str]:
        """Those that differ from their defaults, as the file spells them."""
        fields = type(self).model_fields
        return {
            fields[name].alias or name
            for name in self.model_fields_set
            if getattr(self, name) != fields[name].get_default(call_default_factory=True)
        }

    @classmethod
    @functools.cache
    def _known(cls, also: tuple[str, ...]) -> tuple[list[str], dict[str, str]]:
        """The keys, and the proper spelling of each by any other."""
        known = [*cls.spellings(), *also]
        return known, {key.casefold(): key for key in known} | dict(cls.synonyms)

    @classmethod
    def spell(
        cls, given: Mapping[str, Any], where: str, also: Iterable[str] = ()
    ) -> dict[str, Any]:
        """Give each key its proper spelling, and refuse the unknown ones."""
        known, proper = cls._known(tuple(also))
        spelled: dict[str, Any] = {}
        for key, value in given.items():
            name = proper.get(key.strip().casefold())
            if name is None:
                hint = did_you_mean(key, known) or " Remove it; the reference lists the keys."
                raise ConfigError(f'{where}: unknown key "{key[:MAX_NAME_LENGTH]}".{hint}')
            if name in spelled:
                raise ConfigError(f'{where}: the key "{name}" is given twice. Keep one.')
            spelled[name] = value
        return spelled

    @classmethod
    def parse(cls, given: Mapping[str, Any], where: str, folder: Path = Path()) -> Self:
        """Validate the keys; one left blank takes its default."""
        values = {k: v for k, v in cls.spell(given, where).items() if v not in (None, "")}
        try:
            return cls.model_validate(values, context={"folder": folder})
        except ValidationError as error:
            raise ConfigError("\n".join(f"{where}: {p}" for p in problems(error))) from error


def _complaint(fault: "ErrorDetails") -> str:
    words = _COMPLAINTS.get(fault["type"]) or _COMPLAINTS.get(fault["type"].partition("_")[0])
    if words is None:
        return fault["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    example = _EXAMPLES.get(str(fault["loc"][0])) if fault["loc"] else None
    return words.format(**fault.get("ctx", {}), example=example or "{name: value}")


def problems(error: ValidationError) -> list[str]:
    faults, lines = error.errors(), []
    for fault in faults[:10]:
        # A list whose entries are at fault is then too short as well.
        if fault["type"] == "too_short" and fault["input"] and len(faults) > 1:
            continue
        key = ".".join(str(part) for part in fault["loc"] if not isinstance(part, int))
        if fault["type"] == "missing":
            lines.append(f'the key "{key}" is missing. Add it.')
        elif key:
            lines.append(f"{key} is {repr(fault['input'])[:80]}: {_complaint(fault)}.")
        else:
            lines.append(f"{_complaint(fault)}.")
    return lines


class Waits(Settings):
    wait_time_min: Seconds = 3
    wait_time_max: Annotated[float, Field(ge=0)] = 7200


class Keys(Settings):
    """docs/operator.md explains both."""

    key_file: Location | None = None
    known_keys: Location | None = None

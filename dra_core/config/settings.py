"""The rules that every config file follows, and the kinds of value that its keys take."""

import functools
import os
import re
from collections.abc import Iterable, Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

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


def problems(error: ValidationError) -> list[str]:
    lines = []
    for fault in error.errors()[:10]:
        key = ".".join(str(part) for part in fault["loc"] if not isinstance(part, int))
        text = fault["msg"].removeprefix("Value error, ").replace("Input should", "it must")
        text = text.replace("a valid tuple", "a list").replace("a valid string", "one word")
        if fault["type"] == "missing":
            lines.append(f'the key "{key}" is missing. Add it.')
        elif key:
            lines.append(f"{key} is {repr(fault['input'])[:80]}: {text}.")
        else:
            lines.append(f"{text}.")
    return lines


class Waits(Settings):
    wait_time_min: Seconds = 3
    wait_time_max: Annotated[float, Field(ge=0)] = 7200


class Keys(Settings):
    """docs/operator.md explains both."""

    key_file: Location | None = None
    known_keys: Location | None = None

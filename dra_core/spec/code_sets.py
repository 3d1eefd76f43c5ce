"""The key `code_sets`: lists of patterns, each under a name that stands for it."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from dra_core.config.settings import Keyword, Settings, Variable, Words
from dra_core.limits import MAX_CODES, MAX_PATTERNS, MAX_TEXT_LENGTH, MAX_YAML_DEPTH
from dra_core.plan.codes import ANY, CodeSets, Setting, in_setting
from dra_core.text import one_line


def _pattern(text: str) -> str:
    if ANY in text[:-1]:
        raise ValueError(f"a pattern is a code, or the start of one and {ANY}, as in E11{ANY}")
    return unicodedata.normalize("NFC", text)


Pattern = Annotated[Variable, AfterValidator(_pattern)]
PatternKey = Annotated[tuple[Pattern, ...], Words, Field(max_length=MAX_PATTERNS)]


@functools.lru_cache(maxsize=1024)  # each run comes with the request's sets, which may be long
def _patterns(texts: tuple[str, ...]) -> tuple[str, ...]:
    if not all(0 < len(text) <= MAX_TEXT_LENGTH and one_line(text) == text for text in texts):
        raise ValueError(f"a pattern is 1 to {MAX_TEXT_LENGTH} characters, on one line")
    return tuple(map(_pattern, texts))


class CodeSet(Settings):
    codes: Annotated[tuple[str, ...], Words, AfterValidator(_patterns)] = Field(
        min_length=1, max_length=MAX_CODES
    )
    setting: Annotated[Setting | None, Keyword] = None


def _in_full(value: Any) -> Any:
    return value if isinstance(value, Mapping) else {"codes": value}


def _name(text: str) -> str:
    if not re.fullmatch(r"[^\W\d][\w.-]*", text):
        raise ValueError("a set's name is one word, which starts with a letter")
    return text


SetsByName = dict[
    Annotated[Variable, AfterValidator(_name)], Annotated[CodeSet, BeforeValidator(_in_full)]
]


def sets_named(given: Mapping[str, CodeSet], patterns: Iterable[str]) -> set[str]:
    """Those among these patterns, and those that they name in turn."""
    found = given.keys() & set(patterns)
    while more := given.keys() & {p for name in found for p in given[name].codes} - found:
        found |= more
    return found


def _members(given: Mapping[str, CodeSet], within: Sequence[str]) -> Iterator[str]:
    """Of the last set in `within`. The setting is that of the innermost which has one."""
    if len(within) > MAX_YAML_DEPTH:
        raise ValueError(f'code_sets has "{within[-1]}" within itself. Take it out')
    setting = next(filter(None, (given[name].setting for name in reversed(within))), None)
    for pattern in given[within[-1]].codes:
        if pattern in given:
            yield from _members(given, (*within, pattern))
        else:
            yield in_setting(pattern, setting)


def written_out(given: Mapping[str, CodeSet], patterns: Iterable[str]) -> CodeSets:
    """The sets that these patterns name, each as plain patterns."""
    names = sorted(given.keys() & set(patterns))
    return tuple((name, tuple(dict.fromkeys(_members(given, [name])))) for name in names)

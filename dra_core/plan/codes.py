"""Coded records, such as claims: where they are, and the patterns that choose among their codes."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum

from dra_core.expressions.signatures import ON_RECORDS
from dra_core.plan.formulas import Formula, parsed

ANY = "*"  # at the end of a pattern
CODED_STATUS = "outcome_codes"  # the name of the column that stands in for censoring_var
COMPETING = "2"  # its value where a record of competing_codes came first
CONTROLS = "negative_controls"

Patterns = tuple[str, ...]
PatternList = tuple[str, Patterns]  # with the key or the function that it was given to
CodeSets = tuple[tuple[str, Patterns], ...]  # each name, with the patterns that it stands for


class Setting(StrEnum):
    """Where a record was made. One that was made there counts again, under a code that says so."""

    INPATIENT = "inpatient"
    PRINCIPAL = "principal"


def in_setting(code: str, setting: Setting | None) -> str:
    return f"{setting} {code}" if setting else code


def setting_of(pattern: str) -> tuple[Setting | None, str]:
    """The reverse of `in_setting`."""
    word, space, code = pattern.partition(" ")
    return (Setting(word), code) if space and word in list(Setting) else (None, pattern)


@dataclass(frozen=True)
class Records:
    """A second data set, with a row for each diagnosis, procedure or drug."""

    dataset: str
    person: str
    code: str
    day: str
    index: str | None  # the cohort's column from which days count, unless they already do

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(filter(None, (self.person, self.code, self.day, self.index)))


def first_overlap(lists: Iterable[Iterable[str]]) -> tuple[str, str] | None:
    """Two patterns, of different lists, that some code fits. The wider comes first."""
    owned = {(setting_of(p)[1], at) for at, patterns in enumerate(lists) for p in patterns}
    wide, its_owner = "", -1
    # In this order, whatever a pattern takes in comes straight after it.
    for pattern, owner in sorted(
        owned, key=lambda each: (_stem(each[0]), each[0][-1] != ANY, each)
    ):
        is_within = _stem(pattern) == _stem(wide) or (
            wide.endswith(ANY) and pattern.startswith(_stem(wide))
        )
        if is_within and its_owner not in (owner, -1):
            return wide, pattern
        if not is_within or its_owner < 0:
            wide, its_owner = pattern, owner
    return None


def _stem(pattern: str) -> str:
    """Without its *, or a concept without its descendants."""
    return re.sub(r"^([DPR]X:\d+)\+$|\*$", r"\1", pattern)


def spelt_out(patterns: Patterns) -> str:
    """As a reader sees them. Quotes keep a code with a space from passing for two."""
    return " ".join(f'"{each}"' if " " in each else each for each in patterns)


def patterns_in(formulas: Iterable[Formula]) -> list[PatternList]:
    """Those that each `has` and `first` looks for."""
    return [
        (f"{node.operation}()", split_patterns(str(parsed(text).nodes[node.operands[0]].value)))
        for _, text in formulas
        for node in parsed(text).nodes
        if node.operation in ON_RECORDS
    ]


def split_patterns(text: str) -> Patterns:
    return tuple(text.replace(",", " ").split())

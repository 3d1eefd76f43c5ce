"""Coded records, such as claims: where they are, and the patterns that choose among their codes."""

from collections.abc import Iterable
from dataclasses import dataclass

from dra_core.expressions.signatures import ON_RECORDS
from dra_core.plan.formulas import Formula, parsed

ANY = "*"  # at the end of a pattern
CODED_STATUS = "outcome_codes"  # the name of the column that stands in for censoring_var
CONTROLS = "negative_controls"

Patterns = tuple[str, ...]
PatternList = tuple[str, Patterns]  # with the key or the function that it was given to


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


def overlap(one: str, other: str) -> bool:
    """Whether some code fits both patterns."""
    return one == other or any(
        wide.endswith(ANY) and narrow.startswith(wide[:-1])
        for wide, narrow in ((one, other), (other, one))
    )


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

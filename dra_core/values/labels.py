"""One spelling for each stratum, level or outcome value, whichever way a site stores it."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from dra_core.values.notices import Notice, Words

# Joins the values of several strata variables into one label.
SEPARATOR = "\x1f"
MISSING = "(missing)"  # a level, under missing_covariates: indicator
OTHER = "(other)"  # under secure sums: the levels that are too rare to stand alone

# An exponent needs its sign, as programs write it: "1E5" alone is more likely a code.
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]\d{1,3})?", re.ASCII)
_TRUTH = {"true": "1", "false": "0"}


def canonical(text: str) -> str:
    """Spell 1, 1.0, "01" and TRUE alike; leave other text as it is, less outer spaces.

    An accent is one character on Windows, and may be two on a Mac.
    """
    text = unicodedata.normalize("NFC", text.strip().replace(SEPARATOR, " "))
    if not _NUMBER.fullmatch(text):
        return _TRUTH.get(text.lower(), text)
    plain = format(Decimal(text), "f")
    if "." in plain:
        plain = plain.rstrip("0").rstrip(".")
    return "0" if plain == "-0" else plain


def is_numeric(label: str) -> bool:
    return _NUMBER.fullmatch(label) is not None


def _rank(part: str) -> tuple[int, float, str]:
    return (0, float(part), part) if is_numeric(part) else (1, 0.0, part)


def in_order(labels: Iterable[str]) -> list[str]:
    """Distinct labels as SAS sorts them: numbers by value, then text by character code."""
    distinct = list(set(labels))
    if len(distinct) > 1:
        distinct.sort(key=lambda label: [_rank(p) for p in label.split(SEPARATOR)])
    return distinct


def differ_only_in_case(labels: Iterable[str]) -> bool:
    distinct = set(labels)
    return len({label.casefold() for label in distinct}) < len(distinct)


def case_warning(*variables: str) -> Notice:
    return Notice(Words.CASE_OF_LEVELS, variables)

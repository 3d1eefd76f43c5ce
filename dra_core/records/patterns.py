"""What a site tells of its coded records: which patterns fit them, and what is in doubt."""

import re
from enum import Enum, IntEnum
from typing import Annotated

from dra_core.maths.arrays import Ints
from dra_core.plan.codes import Records
from dra_core.records.record import Reply
from dra_core.values.notices import Words


class Spelling(IntEnum):
    """How a code that all but fits a pattern is written."""

    AS_ASKED = 0
    LETTER_CASE = 1
    PUNCTUATION = 2
    ZEROS = 3

    def without(self, code: str) -> str:
        """The code, less what this spelling changes."""
        match self:
            case Spelling.LETTER_CASE:
                return code.casefold()
            case Spelling.PUNCTUATION:
                return re.sub(r"[-. ]", "", code)
            case Spelling.ZEROS:
                return code.lstrip("0")
        return code

    def warning(self, patterns: str, first: str) -> str:
        """The example is made from the first of the patterns, so it quotes no cell."""
        other = first.swapcase() if self is Spelling.LETTER_CASE else self.without(first)
        example = f", such as {other}" * (other != first)
        return (
            f"Codes like {patterns} are written {_HOW[self]}{example}, and those do not count. "
            "List both spellings, or have the site recode them."
        )


_HOW = {
    Spelling.LETTER_CASE: "in another letter case",
    Spelling.PUNCTUATION: "with other dots, hyphens or spaces",
    Spelling.ZEROS: "with other leading zeros, as when codes are stored as numbers",
}
OTHER_SPELLINGS = tuple(_HOW)


class RecordDoubt(Enum):
    """A warning on a site's records. Its words are fixed, so it quotes no cell."""

    FEW_LINKED = Words.FEW_LINKED
    UNDATED = Words.UNDATED_RECORDS
    DIGITS = Words.DIGITS
    SECONDS = Words.RECORDS_IN_SECONDS
    FAR_DATE = Words.FAR_RECORDS
    NO_CODES = Words.NO_CODES
    NO_CODE_CHOSEN = Words.NO_CODE_CHOSEN
    SEPARATED = Words.CODES_SEPARATE
    NEGATIVE_SUPPLY = Words.NEGATIVE_SUPPLY
    STRANGERS = Words.STRANGERS

    def warning(self, layout: Records) -> str:
        return self.value.format(layout.person if self is RecordDoubt.FEW_LINKED else layout.day)


class PatternsFound(Reply, combine="sum", grain="site"):
    """For each pattern: whether enough of the cohort's people have it, as asked or misspelt."""

    enough: Annotated[Ints, "pattern", "spelling"]  # through all of the plan's `pattern_lists`
    is_main: Annotated[Ints, "pattern"]  # enough, and a tenth of those of its list's commonest


class RecordDoubts(Reply, combine="sum", grain="site"):
    """Which fixed warnings the records drew: on their ids, their days, and a score's codes."""

    sites: Annotated[Ints, "record_doubt"]

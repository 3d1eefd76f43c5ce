"""What a site tells of its coded records: which patterns fit them, and what is in doubt."""

import re
from collections.abc import Container, Sequence
from enum import Enum, IntEnum
from typing import Annotated

from dra_core.maths.arrays import Ints
from dra_core.plan.codes import Records
from dra_core.plan.raw import CaseSeries, NewUsers
from dra_core.records.record import Reply
from dra_core.text import listing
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

    def warning(self, patterns: Sequence[str], sets: Container[str], most: int) -> str:
        """The example is made from a pattern, so it quotes no cell. A set's name is no code."""
        plain = [each for each in patterns if each not in sets]
        named = [each for each in patterns if each in sets]
        kinds = {"like": plain, "of the set" + "s" * (len(named) > 1): named}
        codes = " and ".join(f"{how} {listing(own, most)}" for how, own in kinds.items() if own)
        first = plain[0] if plain else ""
        other = first.swapcase() if self is Spelling.LETTER_CASE else self.without(first)
        example = f", such as {other}" * (other != first)
        return (
            f"Codes {codes} are written {_HOW[self]}{example}, and those do not count. "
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
        if self in _OF_RAW_TABLES and layout in (NewUsers.records, CaseSeries.records):
            return _OF_RAW_TABLES[self]
        return self.value.format(layout.person if self is RecordDoubt.FEW_LINKED else layout.day)


# Records made from raw tables have columns of dra's own naming, which nobody could look up.
_OF_RAW_TABLES = {
    RecordDoubt.UNDATED: (
        "Some records have no date, or one such as 1900-01-01, and were passed over. "
        "`dra-site check` tells the site which."
    ),
    RecordDoubt.FAR_DATE: (
        "Some records have a date such as 9999-12-31, which counts as a true date. If it stands "
        "for no date, make it missing."
    ),
    RecordDoubt.FEW_LINKED: (
        "Under half of the people, or of those with long ids, have any record. Check that the "
        "tables are whole, and that each writes a person's id alike."
    ),
}


class PatternsFound(Reply, combine="sum", grain="site"):
    """For each pattern: whether enough of the cohort's people have it, as asked or misspelt."""

    enough: Annotated[Ints, "pattern", "spelling"]  # through all of the plan's `pattern_lists`
    is_main: Annotated[Ints, "pattern"]  # enough, and a tenth of those of its list's commonest


class RecordDoubts(Reply, combine="sum", grain="site"):
    """Which fixed warnings the records drew: on their ids, their days, and a score's codes."""

    sites: Annotated[Ints, "record_doubt"]

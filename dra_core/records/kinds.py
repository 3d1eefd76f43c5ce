"""What a site says of how it reads each column, so that the center can compare the sites."""

from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import Annotated

from dra_core.maths.arrays import Ints, Labels
from dra_core.records.record import Reply, reply


class ReadAs(IntEnum):
    """Numbers and text give the same answer unless they are put in order against quoted digits."""

    DATES = 0
    ORDERED_NUMBERS = 1
    ORDERED_TEXT = 2
    NUMBERS_OR_TEXT = 3


class Doubt(Enum):
    """A warning on a column. Its words are fixed, so it quotes no cell."""

    NO_VALUE = (
        "has words or zeros in place of some numbers or dates, and those count as missing. If "
        "they are values, list it as text under column_kinds."
    )
    DIGITS = (
        "has numbers such as 20200131, which were read as dates. To settle it, list it as date or "
        "number under column_kinds."
    )
    SECONDS = (
        "has numbers as large as SAS datetimes, and a difference of those is in seconds. To settle "
        "it, list it as date or number under column_kinds."
    )
    FAR_DATE = (
        "has dates such as 9999-12-31 or 1900-01-01, which do not count as missing. If they stand "
        "for no date, test for them in the expression."
    )
    SPELLING = (
        "has a number that is spelled in two ways, such as 042 and 0042, and those count as equal. "
        "To keep them apart, list it as text under column_kinds."
    )
    LETTER_CASE = (
        "has values that differ only in letter case, from each other or from those in the request, "
        "and they count as distinct. Recode them at the site."
    )

    def warning(self, column: str) -> str:
        return f'Column "{column}" {self.value}'


@reply("ColumnKinds", "sum", "site")
@dataclass(frozen=True)
class ColumnKinds(Reply):
    """Whether each column was read as dates, numbers or text, and which fixed warnings it drew."""

    column: Annotated[Labels, "named"]
    sites: Annotated[Ints, "named", "read_as"]
    doubts: Annotated[Ints, "named", "doubt"]

"""What a site says of how it reads each column, so that the center can compare the sites."""

from enum import Enum, IntEnum
from typing import Annotated

from dra_core.maths.arrays import Ints, Labels
from dra_core.records.record import Reply
from dra_core.values.notices import Notice, Words


class ReadAs(IntEnum):
    """Numbers and text give the same answer unless they are put in order against quoted digits."""

    DATES = 0
    ORDERED_NUMBERS = 1
    ORDERED_TEXT = 2
    NUMBERS_OR_TEXT = 3


class Doubt(Enum):
    """A warning on a column. Its words are fixed, so it quotes no cell."""

    NO_VALUE = Words.NO_VALUE
    DIGITS = Words.DIGITS
    SECONDS = Words.SECONDS
    FAR_DATE = Words.FAR_DATE
    SPELLING = Words.SPELLING
    LETTER_CASE = Words.LETTER_CASE

    def warning(self, column: str) -> Notice:
        return Notice(self.value, column)


class ColumnKinds(Reply, combine="sum", grain="site"):
    """Whether each column was read as dates, numbers or text, and which fixed warnings it drew."""

    column: Annotated[Labels, "named"]
    sites: Annotated[Ints, "named", "read_as"]
    doubts: Annotated[Ints, "named", "doubt"]

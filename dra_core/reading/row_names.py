"""The repair of a header that is one name short, for R's row names or a closing delimiter."""

import itertools
import re
from collections.abc import Sequence

from dra_core.values.notices import Words

_FRACTION = re.compile(r"[+-]?[0-9]*[.,][0-9]+([eE][+-]?[0-9]+)?")
_WHOLE = re.compile(r"[+-]?[0-9]{1,18}")
_NAMES_AN_ID = re.compile(
    r"(^|[^a-z])(id|no|nr|num|n|row|rec|seq|obs|case|pat|pt|mrn|key)([^a-z]|$)"
    r"|(id|key|number|index)$|^(subj|patient|person|record|member|participant)"
)


def completed(
    names: list[str], rows: Sequence[Sequence[str]], first_line: str, delimiter: str
) -> tuple[list[str], tuple[str, ...]]:
    """The header, with a blank name for the spare cell if that is known, and any warning."""
    columns = [[cell.strip() for cell in column] for column in zip(*rows, strict=True)]
    first, last = ["", *names], [*names, ""]
    ends_empty = not any(columns[-1])
    if not _identifies(columns[0]):
        return last if ends_empty else names, ()
    leading_ids = len(list(itertools.takewhile(_names_an_id, names)))
    ids_follow = all(map(_identifies, columns[1 : leading_ids + 1]))
    # R quotes a row's number, and no other number.
    quoted = bool(re.match(r'"[1-9][0-9]*"', first_line)) and any(
        _is_number(cell) for cell in first_line.strip().split(delimiter)
    )
    if not ends_empty:
        if ids_follow or quoted:
            return first, ()
        # The spare cell may be the second half of a number with a decimal comma.
        return (names, ()) if delimiter == "," else (first, (Words.ROW_NAMES,))
    if quoted or (ids_follow and _labels_rows(columns[0])):
        return first, (Words.ROW_NAMES,)
    return last, (Words.CLOSING_DELIMITER,)


def _is_number(cell: str) -> bool:
    return bool(_WHOLE.fullmatch(cell) or _FRACTION.fullmatch(cell))


def _names_an_id(name: str) -> bool:
    return bool(_NAMES_AN_ID.search(name.strip().lower()))


def _identifies(cells: list[str]) -> bool:
    """Filled, distinct, and no measurements. R names a second copy of row 7 "7.1"."""
    distinct = set(cells)
    fractions = (cell for cell in cells if _FRACTION.fullmatch(cell))
    copies_only = all(cell.partition(".")[0] in distinct for cell in fractions)
    return all(cells) and len(distinct) == len(cells) and copies_only


def _labels_rows(cells: list[str]) -> bool:
    """Words or a rising count. Distinct numbers in no order may as well be a variable."""
    if not all(map(_WHOLE.fullmatch, cells)):
        return True
    return all(int(a) < int(b) for a, b in itertools.pairwise(cells))

"""Whether missing values could make SAS and dra disagree on a row's meeting a condition.

SAS takes a missing value as false, and as less than any other, so its tests always give 0 or 1.
In dra they give a missing value. Each part of the condition is given every pair of values, SAS's
and dra's, that it could have. That may see a difference where there is none, but misses none.
"""

import itertools

from dra_center.commands.sas_conditions import HOLDS_FOR
from dra_core.expressions.tree import COLUMN, MISSING, Expression

Value = bool | None  # not 0, 0, or missing
Pairs = frozenset[tuple[Value, Value]]

_PRESENT: Pairs = frozenset({(True, True), (False, False)})
_ABSENT: Pairs = frozenset({(None, None)})
_EITHER = _PRESENT | _ABSENT
_ANY: Pairs = frozenset(itertools.product((True, False, None), (True, False, None)))
_MAY_HAVE_NO_VALUE = ("/", "**", "log", "sqrt")


def may_differ(condition: Expression) -> bool:
    """Whether the two may disagree, with each column missing in turn or with none."""
    return any(_differs(condition, absent) for absent in (None, *condition.columns))


def _differs(condition: Expression, absent: str | None) -> bool:
    found: list[Pairs] = []
    for node in condition.nodes:
        if node.operation == COLUMN and absent:
            found.append(_ABSENT if str(node.value).lower() == absent.lower() else _EITHER)
        elif node.operands:
            found.append(_pairs(node.operation, *(found[at] for at in node.operands)))
        else:
            found.append(_ABSENT if node.operation == MISSING else _PRESENT)
    return any(bool(sas) != bool(ours) for sas, ours in found[-1])


def _only(pairs: Pairs, if_possible: object) -> Pairs:
    return pairs if if_possible else frozenset()


def _pairs(operation: str, *operands: Pairs) -> Pairs:
    if operation == "not":
        return frozenset((not sas, None if ours is None else not ours) for sas, ours in operands[0])
    if operation in ("and", "or"):
        rows = (zip(*row, strict=True) for row in itertools.product(*operands))
        return frozenset(_joined(operation == "or", sas, ours) for sas, ours in rows)
    if not all(each <= _EITHER for each in operands):
        return _ANY
    absent = [each >= _ABSENT for each in operands]
    present = [bool(each & _PRESENT) for each in operands]
    if operation == "missing":
        return frozenset((sas is None, ours is None) for sas, ours in operands[0])
    if operation in ("ifn", "ifc"):
        return _ANY if absent[0] else operands[1] | operands[2]
    if operation in ("min", "max", "coalesce"):
        return _only(_PRESENT, any(present)) | _only(_ABSENT, all(absent))
    usual = _only(_PRESENT, all(present))
    if operation == "in":
        return usual | _only(frozenset({(False, None)}), absent[0])
    if operation in HOLDS_FOR:
        signs = {-1: absent[0] and present[1], 0: all(absent), 1: present[0] and absent[1]}
        return usual | {(sign in HOLDS_FOR[operation], None) for sign in signs if signs[sign]}
    return usual | _only(_ABSENT, any(absent) or operation in _MAY_HAVE_NO_VALUE)


def _joined(decisive: bool, sas: tuple[Value, ...], ours: tuple[Value, ...]) -> tuple[Value, Value]:
    """One true side decides OR, and one false side decides AND."""
    undecided = None if None in ours else not decisive
    return any(sas) if decisive else all(sas), decisive if decisive in ours else undecided

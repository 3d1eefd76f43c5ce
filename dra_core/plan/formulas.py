"""The formulas of `derive` and `where`, and the columns that they read."""

import re
from collections.abc import Iterable, Sequence

from dra_core.expressions.tree import Expression

# A name and its expression. They are kept as pairs, since their order matters.
Formula = tuple[str, str]

_QUOTED = re.compile(r"""('[^']*'|"[^"]*")""")


def parsed(text: str) -> Expression:
    from dra_core.expressions.grammar import parse  # only a run with expressions pays for lark

    return parse(text)


def comparable(text: str) -> str:
    """Letter case and spacing matter only within quotes."""
    parts = _QUOTED.split(text)
    parts[::2] = [" ".join(re.findall(r"[\w.]+|\S", part.casefold())) for part in parts[::2]]
    return " ".join(parts)


def needed(derive: Sequence[Formula], names: Iterable[str]) -> tuple[Formula, ...]:
    """The formulas behind these names, in order."""
    wanted = {name.casefold() for name in names}
    for name, text in reversed(derive):
        if name.casefold() in wanted:
            wanted.update(column.casefold() for column in parsed(text).columns)
    return tuple(formula for formula in derive if formula[0].casefold() in wanted)


def names_read(formulas: Iterable[Formula]) -> list[str]:
    return [name for _, text in formulas for name in parsed(text).columns]

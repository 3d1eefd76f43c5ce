"""The names of variables, which are compared as SAS compares them: whatever their letter case."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

V = TypeVar("V")

SITE_VARIABLE = "dp_cd"
SET_VARIABLE = "ps_set"  # in strata_vars: a row's matched set, or its stratum of the score


class ByName(Mapping[str, V]):
    """A value for each of some variables. It is frozen, so it can be part of a plan."""

    def __init__(self, values: Mapping[str, V]) -> None:
        self._items = {name.casefold(): (name, value) for name, value in values.items()}

    def __getitem__(self, name: str) -> V:
        return self._items[name.casefold()][1]

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self._items.values())

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.values()))

    def __repr__(self) -> str:
        return repr(dict(self))


def folded(names: Iterable[str]) -> frozenset[str]:
    return frozenset(map(str.casefold, names))


def once_each(names: Iterable[str], but: str = "") -> tuple[str, ...]:
    """In the order in which they first come, and as they are last spelt."""
    by_folded = {name.casefold(): name for name in names}
    by_folded.pop(but.casefold(), None)
    return tuple(by_folded.values())


def is_among(name: str, names: Iterable[str]) -> bool:
    return name.casefold() in map(str.casefold, names)

"""Every operator and function of the language, with the kinds of value that it takes and gives."""

from typing import NamedTuple

from dra_core.expressions.tree import Kind

N, D, T = Kind.NUMBER, Kind.DATE, Kind.TEXT


class Signature(NamedTuple):
    takes: tuple[Kind, ...]
    gives: Kind
    repeats: bool = False  # whether the last operand may be followed by more of its kind

    def for_operands(self, count: int) -> tuple[Kind, ...] | None:
        more = count - len(self.takes)
        if more < 0 or (more and not self.repeats):
            return None
        return self.takes + self.takes[-1:] * more


ORDERINGS = ("<", "<=", ">", ">=")
ON_RECORDS = ("has", "first")
_OF_ONE_NUMBER = [Signature((N,), N)]
_OF_TWO_NUMBERS = [Signature((N, N), N)]

# Of an operation's signatures, the first that fits is taken.
FUNCTIONS: dict[str, list[Signature]] = {
    **dict.fromkeys(("log", "exp", "sqrt", "abs", "floor", "ceil"), _OF_ONE_NUMBER),
    **{name: [Signature((k, k), k, repeats=True) for k in (N, D)] for name in ("min", "max")},
    "missing": [Signature((kind,), N) for kind in Kind],
    "coalesce": [Signature((kind, kind), kind, repeats=True) for kind in Kind],
    "ifn": [Signature((N, kind, kind), kind) for kind in (N, D)],
    "ifc": [Signature((N, T, T), T)],
    "year": [Signature((D,), N)],
    "cut": [Signature((kind, kind), N, repeats=True) for kind in (N, D)],
    "has": [Signature((T, N, N), N)],
    "first": [Signature((T, N), N)],
}
OPERATORS: dict[str, list[Signature]] = {
    "+": [*_OF_TWO_NUMBERS, Signature((D, N), D), Signature((N, D), D)],
    "-": [*_OF_TWO_NUMBERS, Signature((D, D), N), Signature((D, N), D)],
    **dict.fromkeys(("*", "/", "**", "and", "or"), _OF_TWO_NUMBERS),
    **dict.fromkeys(("negative", "not"), _OF_ONE_NUMBER),
    **{name: [Signature((k, k), N) for k in Kind] for name in ("=", "^=", *ORDERINGS)},
    "in": [Signature((kind, kind), N, repeats=True) for kind in Kind],
}
SIGNATURES = FUNCTIONS | OPERATORS

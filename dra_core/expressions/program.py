"""The type checker of expressions, which compiles them into steps on numbers, dates or text.

A column of a CSV file may be readable as numbers and as text, and an empty one as anything. So a
node has a step for each kind that it could give, and its user takes the one that it needs.
"""

import functools
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from enum import Flag, auto

from dra_core.expressions import tree
from dra_core.expressions.signatures import ORDERINGS, SIGNATURES
from dra_core.expressions.tree import Expression, Fault, Kind, Node
from dra_core.values.days import LIKE_A_DATE, day_number
from dra_core.values.labels import canonical, is_numeric

Choices = dict[Kind, int]  # for each kind that a node can give, the place of the step that does

EQUALITIES = ("=", "^=", "in")
# Steps that prepare values for a comparison: 042 as 42, and 5.7 as a float32 holds it.
RESPELLED, ROUNDED = "<respelled>", "<rounded>"
# These give one of their operands' values, but for its sign or its spelling.
_PASSING_ON = ("min", "max", "coalesce", "ifn", "ifc", "abs", "negative", RESPELLED, ROUNDED)


class Trait(Flag):
    """What bears on how a column's values are compared."""

    NONE = 0
    VERBATIM = auto()  # the request says that it is text
    STORED_AS_TEXT = auto()  # in a file that has types
    SINGLE = auto()  # float32


@dataclass(frozen=True)
class Operation:
    """One operation of a program, on the results of earlier steps."""

    operation: str
    kind: Kind
    operands: tuple[int, ...] = ()
    value: str | float | None = None


class WrongKind(Fault):
    """An operation on values of a kind that it cannot take, with the columns that may be why."""

    def __init__(self, expression: Expression, at: int, problem: str, suspects: list[int]) -> None:
        super().__init__(expression.text, at, problem, "Correct it")
        self.expression = expression
        self.problem = problem
        self.columns = _columns_under(expression, suspects)


def _columns_under(expression: Expression, places: list[int]) -> list[str]:
    below = set(places)
    for place in reversed(range(len(expression.nodes))):
        if place in below:
            below.update(expression.nodes[place].operands)
    nodes = (expression.nodes[place] for place in sorted(below))
    return list(dict.fromkeys(str(n.value) for n in nodes if n.operation == tree.COLUMN))


def _constants(node: Node) -> dict[Kind, str | float | None]:
    if node.operation == tree.MISSING:
        return dict.fromkeys(Kind)
    if not isinstance(node.value, str):
        return {Kind.DATE if node.operation == tree.DATE else Kind.NUMBER: node.value}
    if is_numeric(label := canonical(node.value)):
        return {Kind.NUMBER: float(label), Kind.TEXT: node.value}
    day = day_number(node.value)
    return ({} if day is None else {Kind.DATE: float(day)}) | {Kind.TEXT: node.value}


class Program:
    """A run's expressions as one list of typed steps. `kinds_of` says how a column can be read."""

    def __init__(
        self,
        kinds_of: Callable[[str], Collection[Kind]],
        traits_of: Callable[[str], Trait] = lambda name: Trait.NONE,
    ) -> None:
        self._kinds_of = kinds_of
        self._traits_of = traits_of
        self._columns: list[set[str]] = []  # for each step, those whose values it passes on
        self._emit_once = functools.cache(self._emit)  # hundreds of flags may compare one column
        self.quoted: dict[int, list[str]] = {}  # what each step compares with
        # Each ordering against quoted digits, and the same in the other kind if that fits too.
        self.of_digits: dict[int, int | None] = {}
        self._steps: list[Operation] = []
        self._named: dict[str, Choices] = {}

    def define(self, name: str, expression: Expression) -> Choices:
        self._named[name.casefold()] = self._add(expression)
        return self._named[name.casefold()]

    def condition(self, expression: Expression) -> int:
        choices = self._add(expression)
        if Kind.NUMBER not in choices:
            root = len(expression.nodes) - 1
            raise WrongKind(expression, 0, "a condition must be true or false", [root])
        return choices[Kind.NUMBER]

    def steps_for(self, results: Iterable[int]) -> dict[int, Operation]:
        """Only those that these results need, in order."""
        needed = set(results)
        for place in reversed(range(len(self._steps))):
            if place in needed:
                needed.update(self._steps[place].operands)
        return {place: self._steps[place] for place in sorted(needed)}

    def columns_in(self, places: Iterable[int]) -> list[str]:
        """Those whose own values these steps can give."""
        return sorted({name for place in places for name in self._columns[place]})

    def _have(self, trait: Trait, places: Iterable[int]) -> list[bool]:
        return [trait in self._traits_of(name) for name in self.columns_in(places)]

    def _emit(self, step: Operation) -> int:
        passed = step.operands[step.operation in ("ifn", "ifc") :] * (step.operation in _PASSING_ON)
        is_column = step.operation == tree.COLUMN
        self._columns.append({str(step.value)} if is_column else set(self.columns_in(passed)))
        self._steps.append(step)
        return len(self._steps) - 1

    def _add(self, expression: Expression) -> Choices:
        found: list[Choices] = []
        for place, node in enumerate(expression.nodes):
            if node.operation == tree.COLUMN:
                choices = self._column(str(node.value))
            elif node.operands:
                choices = self._apply(expression, node, [found[at] for at in node.operands])
            else:
                constants = _constants(node).items()
                choices = {k: self._emit(Operation("constant", k, value=v)) for k, v in constants}
            if not choices:
                raise WrongKind(expression, node.at, "a column cannot be read", [place])
            found.append(choices)
        return found[-1]

    def _column(self, name: str) -> Choices:
        if name.casefold() not in self._named:
            self._named[name.casefold()] = {
                kind: self._emit(Operation(tree.COLUMN, kind, value=name))
                for kind in self._kinds_of(name)
            }
        return self._named[name.casefold()]

    def _apply(self, expression: Expression, node: Node, operands: Sequence[Choices]) -> Choices:
        signatures = SIGNATURES[node.operation]
        sides = (expression.nodes[at] for at in node.operands)
        quoted = [str(side.value) for side in sides if side.operation == tree.TEXT]
        texts = tuple(given[Kind.TEXT] for given in operands if Kind.TEXT in given)
        # Numbers or dates that failed to read must not be sorted as text.
        may_order_text = any(self._have(Trait.VERBATIM, texts)) or any(
            not re.match(LIKE_A_DATE, text) for text in quoted
        )
        if node.operation in ORDERINGS and not may_order_text:
            signatures = [each for each in signatures if Kind.TEXT not in each.takes]
        choices: Choices = {}
        for signature in signatures:
            pairs = list(zip(operands, signature.for_operands(len(operands)) or (), strict=True))
            if signature.gives not in choices and all(kind in given for given, kind in pairs):
                places = tuple(given[kind] for given, kind in pairs)
                step = Operation(node.operation, signature.gives, self._prepared(node, places))
                choices[signature.gives] = self._emit(step)
                self.quoted[choices[signature.gives]] = quoted
        if not choices:
            given = dict.fromkeys(next(iter(each)) for each in operands if len(each) < len(Kind))
            name = "-" if node.operation == "negative" else node.operation
            problem = f'"{name}" cannot take {" with ".join(given)} here'
            raise WrongKind(expression, node.at, problem, list(node.operands))
        if node.operation in ORDERINGS and any(map(is_numeric, quoted)):
            return {Kind.NUMBER: self._against_digits(choices[Kind.NUMBER], texts)}
        return choices

    def _prepared(self, node: Node, places: tuple[int, ...]) -> tuple[int, ...]:
        kind, is_equality = self._steps[places[0]].kind, node.operation in EQUALITIES
        compares = is_equality or node.operation in (*ORDERINGS, "cut")
        if kind is Kind.TEXT and is_equality and not any(self._have(Trait.VERBATIM, places)):
            return tuple(self._emit_once(Operation(RESPELLED, kind, (place,))) for place in places)
        if kind is Kind.NUMBER and compares and any(self._have(Trait.SINGLE, places)):
            return tuple(self._emit_once(Operation(ROUNDED, kind, (place,))) for place in places)
        return places

    def _against_digits(self, place: int, texts: tuple[int, ...]) -> int:
        """In "410" <= dx, digits are in the order of text if the file stores them as text."""
        step, other = self._steps[place], None
        if len(texts) == len(step.operands) and texts != step.operands and self.columns_in(texts):
            other = self._emit(Operation(step.operation, step.kind, texts))
            if all(self._have(Trait.STORED_AS_TEXT, texts)):
                place, other = other, place
        self.of_digits[place] = other
        return place

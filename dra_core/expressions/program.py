"""Give every node of some expressions a kind, or say where none fits.

A column of a CSV file may be readable as numbers and as text, and an empty one as anything. So a
node has a step for each kind that it could give, and its user takes the one that it needs.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

from dra_core.days import day_number
from dra_core.expressions import tree
from dra_core.expressions.signatures import ORDERINGS, SIGNATURES
from dra_core.expressions.tree import Expression, Fault, Kind, Node
from dra_core.labels import is_numeric

Choices = dict[Kind, int]  # for each kind that a node can give, the place of the step that does


@dataclass(frozen=True)
class Step:
    operation: str
    kind: Kind
    operands: tuple[int, ...] = ()
    value: str | float | None = None


class WrongKind(Fault):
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
    if is_numeric(node.value):
        return {Kind.NUMBER: float(node.value), Kind.TEXT: node.value}
    day = day_number(node.value)
    return ({} if day is None else {Kind.DATE: float(day)}) | {Kind.TEXT: node.value}


def _may_order_text(operands: Iterable[Node]) -> bool:
    """Only against a word. Numbers or dates that failed to read must not be sorted as text."""
    quoted = (node for node in operands if node.operation == tree.TEXT)
    return any(list(_constants(node)) == [Kind.TEXT] for node in quoted)


class Program:
    """`kinds_of` says how a column of the file can be read."""

    def __init__(self, kinds_of: Callable[[str], Collection[Kind]]) -> None:
        self._kinds_of = kinds_of
        self._steps: list[Step] = []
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

    def steps_for(self, results: Iterable[int]) -> dict[int, Step]:
        """Only those that these results need, in order."""
        needed = set(results)
        for place in reversed(range(len(self._steps))):
            if place in needed:
                needed.update(self._steps[place].operands)
        return {place: self._steps[place] for place in sorted(needed)}

    def _emit(self, step: Step) -> int:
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
                choices = {k: self._emit(Step("constant", k, value=v)) for k, v in constants}
            if not choices:
                raise WrongKind(expression, node.at, "a column cannot be read", [place])
            found.append(choices)
        return found[-1]

    def _column(self, name: str) -> Choices:
        if name.casefold() not in self._named:
            self._named[name.casefold()] = {
                kind: self._emit(Step(tree.COLUMN, kind, value=name))
                for kind in self._kinds_of(name)
            }
        return self._named[name.casefold()]

    def _apply(self, expression: Expression, node: Node, operands: Sequence[Choices]) -> Choices:
        signatures = SIGNATURES[node.operation]
        sides = (expression.nodes[at] for at in node.operands)
        if node.operation in ORDERINGS and not _may_order_text(sides):
            signatures = [each for each in signatures if Kind.TEXT not in each.takes]
        choices: Choices = {}
        for signature in signatures:
            pairs = list(zip(operands, signature.for_operands(len(operands)) or (), strict=True))
            if signature.gives not in choices and all(kind in given for given, kind in pairs):
                places = tuple(given[kind] for given, kind in pairs)
                choices[signature.gives] = self._emit(Step(node.operation, signature.gives, places))
        if not choices:
            given = dict.fromkeys(next(iter(each)) for each in operands if len(each) < len(Kind))
            name = "-" if node.operation == "negative" else node.operation
            problem = f'"{name}" cannot take {" with ".join(given)} here'
            raise WrongKind(expression, node.at, problem, list(node.operands))
        return choices

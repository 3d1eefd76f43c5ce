"""A parsed expression. Its tree is stored flat, leaves first, so that nothing recurses over it."""

from dataclasses import dataclass
from enum import StrEnum

# The leaves' operations. Any other is an operator or a function.
COLUMN, NUMBER, TEXT, DATE, MISSING = "<column>", "<number>", "<text>", "<date>", "<missing>"


class Kind(StrEnum):
    NUMBER = "a number"
    DATE = "a date"  # held as days since 1970
    TEXT = "text"


@dataclass(frozen=True)
class Node:
    operation: str
    operands: tuple[int, ...] = ()  # places of earlier nodes
    value: str | float | None = None  # a leaf's name or constant
    at: int = 0  # where it stands in the text


@dataclass(frozen=True)
class Expression:
    text: str
    nodes: tuple[Node, ...]  # the last is the root

    @property
    def columns(self) -> dict[str, int]:
        """The names that it reads, each with a place in the text."""
        return {str(node.value): node.at for node in self.nodes if node.operation == COLUMN}


class Fault(ValueError):
    """What is wrong with an expression, with a caret under the place."""

    def __init__(self, text: str, at: int, problem: str, remedy: str) -> None:
        start = max(at - 60, 0)
        excerpt = f"    {text[start : at + 40]}\n    {' ' * (at - start)}^"
        super().__init__(f"{problem}.\n{excerpt}\n  {remedy}")

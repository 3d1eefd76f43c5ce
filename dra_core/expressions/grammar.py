"""The grammar of expressions, and the parser that turns their text into a tree."""

import functools
import re
import unicodedata

from lark import Lark, Token, UnexpectedInput, v_args
from lark.exceptions import VisitError
from lark.visitors import Transformer_NonRecursive

from dra_core.expressions import tree
from dra_core.expressions.signatures import FUNCTIONS, ON_RECORDS
from dra_core.expressions.tree import Expression, Fault, Node
from dra_core.limits import MAX_EXPRESSION_LENGTH, MAX_EXPRESSION_NESTING, MAX_MAGNITUDE
from dra_core.text import nearest
from dra_core.values.days import day_number

_GRAMMAR = r"""
?start: either
?either: both | either OR both -> binary
?both: negation | both AND negation -> binary
?negation: test | NOT negation -> unary
?test: sum
    | sum (COMPARISON sum)+ -> comparisons
    | sum [NOT] IN "(" item (","? item)* ")" -> membership
?item: constant | SIGN number -> unary
?sum: product | sum SIGN product -> binary
?product: signed | product FACTOR signed -> binary
?signed: power | SIGN signed -> unary
?power: atom | atom POWER signed -> binary
?atom: constant
    | NAME -> column
    | QUOTED_NAME -> column
    | NAME "(" either ("," either)* ")" -> call
    | "(" either ")"
?constant: number | TEXT -> text | DATE -> date | DOT -> missing
number: NUMBER

OR.2: /or\b|\|/i
AND.2: /and\b|&/i
NOT.2: /not\b|[~^](?!=)/i
IN.2: /in\b/i
COMPARISON.2: /(eq|ne|lt|le|gt|ge)\b|[=^~!<>]=|[=<>]/i
SIGN: /[-+]/
POWER.2: "**"
FACTOR: /[*\/]/
NUMBER.2: /([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?(?![\w.])/i
DOT: "."
NAME: /[^\W\d]\w*/
TEXT: /('([^']|'')*'|"([^"]|"")*")/
DATE.2: TEXT /d\b/i
QUOTED_NAME.2: TEXT /n\b/i
%ignore " "
"""
_SYNONYMS = {"eq": "=", "ne": "^=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_SYNONYMS |= {"==": "=", "!=": "^=", "~=": "^=", "&": "and", "|": "or"}
_WORDS = ("and", "or", "not", "in", "eq", "ne", "lt", "le", "gt", "ge")
_STAR_INSIDE = re.compile(r"\*[^\s,]")
_QUOTED_OR_BRACKET = re.compile(r"""'[^']*'|"[^"]*"|[()]""")


@functools.cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", lexer="basic")


def _unquoted(quoted: str) -> str:
    return quoted[1:-1].replace(quoted[0] * 2, quoted[0])


def _operator(token: Token) -> str:
    return _SYNONYMS.get(token.lower(), token.lower())


@v_args(inline=True)
class _Builder(Transformer_NonRecursive[Token, int]):
    """The builder of a tree. The method for each rule adds a node, and returns its place."""

    def __init__(self, text: str) -> None:
        super().__init__(visit_tokens=False)
        self._text = text
        self.nodes: list[Node] = []

    def _add(
        self, operation: str, token: Token, *operands: int, value: str | float | None = None
    ) -> int:
        self.nodes.append(Node(operation, operands, value, token.start_pos or 0))
        return len(self.nodes) - 1

    def _fault(self, token: Token, problem: str, remedy: str) -> Fault:
        return Fault(self._text, token.start_pos or 0, problem, remedy)

    def number(self, token: Token) -> int:
        if float(token) > MAX_MAGNITUDE:
            raise self._fault(token, "this number is too large", "Use a smaller one")
        return self._add(tree.NUMBER, token, value=float(token))

    def text(self, token: Token) -> int:
        label = unicodedata.normalize("NFC", _unquoted(token).strip())
        return self._add(tree.TEXT, token, value=label) if label else self.missing(token)

    def date(self, token: Token) -> int:
        day = day_number(_unquoted(token[:-1]))
        if day is None:
            raise self._fault(token, "this is not a date", "Write one like '31JAN2020'd")
        return self._add(tree.DATE, token, value=float(day))

    def missing(self, token: Token) -> int:
        return self._add(tree.MISSING, token)

    def column(self, token: Token) -> int:
        name = token.value if token.type == "NAME" else _unquoted(token[:-1]).strip()
        if not name:
            raise self._fault(token, "this name is empty", "Name a column")
        return self._add(tree.COLUMN, token, value=name)

    def unary(self, token: Token, operand: int) -> int:
        if token.type == "NOT":
            return self._add("not", token, operand)
        return self._add("negative", token, operand) if token == "-" else operand

    def binary(self, left: int, token: Token, right: int) -> int:
        return self._add(_operator(token), token, left, right)

    def comparisons(self, *parts: Token | int) -> int:
        """As in SAS, 18 <= age < 65 is two comparisons that must both hold."""
        sides = [part for part in parts if isinstance(part, int)]
        tokens = [part for part in parts if isinstance(part, Token)]
        self._refuse_missing(sides)
        whole, *others = map(self.binary, sides, tokens, sides[1:])
        for other in others:
            whole = self._add("and", tokens[0], whole, other)
        return whole

    def membership(self, sought: int, negation: Token | None, token: Token, *items: int) -> int:
        self._refuse_missing([sought, *items])
        found = self._add("in", token, sought, *items)
        return self._add("not", negation, found) if negation else found

    def _refuse_missing(self, places: list[int]) -> None:
        for node in (self.nodes[place] for place in places):
            if node.operation == tree.MISSING:
                problem = "a comparison with a missing value never holds"
                raise Fault(self._text, node.at, problem, "Use missing(x)")

    def call(self, token: Token, *operands: int) -> int:
        name = token.lower()
        if name not in FUNCTIONS:
            remedy = _pointing(name, [*FUNCTIONS]) or f"Use one of {', '.join(FUNCTIONS)}"
            raise self._fault(token, f'there is no function "{token}"', remedy)
        signature = FUNCTIONS[name][0]
        if signature.for_operands(len(operands)) is None:
            count = f"{len(signature.takes)}{' or more' * signature.repeats}"
            problem = f"{name} is given {len(operands)} in its brackets"
            raise self._fault(token, problem, f"Give it {count}")
        sought = self.nodes[operands[0]]
        if name in ON_RECORDS and (
            sought.operation != tree.TEXT or _STAR_INSIDE.search(str(sought.value))
        ):
            problem = f"{name} takes codes in quotation marks, each of which may end in *"
            raise self._fault(token, problem, 'Write them like "E10* E11.9"')
        return self._add(name, token, *operands)


def _pointing(word: str, names: list[str]) -> str:
    found = nearest(word, names)
    return f'The nearest name is "{found}"' if found else ""


def _check_size(text: str) -> None:
    if len(text) > MAX_EXPRESSION_LENGTH:
        problem = f"it is over the limit of {MAX_EXPRESSION_LENGTH:,} characters"
        raise Fault(text, MAX_EXPRESSION_LENGTH, problem, "Derive its parts first")
    depth = 0
    for mark in _QUOTED_OR_BRACKET.finditer(text):
        depth += {"(": 1, ")": -1}.get(mark[0], 0)
        if depth > MAX_EXPRESSION_NESTING:
            problem = f"its brackets nest past the limit of {MAX_EXPRESSION_NESTING}"
            raise Fault(text, mark.start(), problem, "Derive its parts first")


def _syntax_fault(text: str, error: UnexpectedInput) -> Fault:
    token = getattr(error, "token", None)
    if token is not None and token.type == "$END":
        return Fault(text, len(text), "it ends too soon", "Finish it, and close every bracket")
    at = error.pos_in_stream or 0
    if token is None and text[at] in "'\"":
        return Fault(text, at, "this quotation mark is never closed", "Close it")
    found = str(token or text[at])[:40]
    hint = _pointing(found, [word for word in _WORDS if word != found.lower()])
    remedy = hint or "Check the operators and brackets here"
    return Fault(text, at, f'"{found}" is out of place', remedy)


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Expression:
    _check_size(text)
    builder = _Builder(text)
    try:
        builder.transform(_parser().parse(text))
    except UnexpectedInput as error:
        raise _syntax_fault(text, error) from None
    except VisitError as error:
        raise error.orig_exc from None
    return Expression(text, tuple(builder.nodes))

"""A SAS WHERE condition in dra's spelling: BETWEEN, IS MISSING, and tests against missing values.

Each test is rewritten whole, from one AND, OR, comma or bracket to the next.
"""

import re
from collections.abc import Sequence

from dra_core.limits import MAX_EXPRESSION_LENGTH
from dra_core.values.days import day_number

# Each token keeps the spaces before it, so that what is not rewritten stays as it was written.
_TOKEN = re.compile(
    r"""\s*(?:(?:'(?:[^']|'')*'|"(?:[^"]|"")*")(?:(?:dt|[dnt])\b)?"""
    r"|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?(?!\w)|\w+|\.[a-z_]\b|[=^~!<>]=|<>|\|\||\S)",
    re.IGNORECASE,
)
_SYNONYMS = {"eq": "=", "ne": "^=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_SYNONYMS |= {"==": "=", "!=": "^=", "~=": "^=", "<>": "^=", "null": "missing"}
_SYNONYMS |= {"&": "and", "|": "or", "^": "not", "~": "not"}
# Each comparison, by the signs of left less right for which it holds.
HOLDS_FOR = {"=": (0,), "^=": (-1, 1), "<": (-1,), "<=": (-1, 0), ">": (1,), ">=": (0, 1)}
_MISSING_VALUES = ("._", ".", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"))  # rising
_PLAIN = _MISSING_VALUES.index(".")

Tokens = Sequence[str]


def _word(token: str) -> str:
    word = token.strip().lower()
    return _SYNONYMS.get(word, word)


def _text(tokens: Tokens) -> str:
    return "".join(tokens).strip()


def _spelt_here(token: str) -> str:
    bare = token.strip()
    if bare.lower() in _MISSING_VALUES:
        return token.replace(bare, ".")
    return token.replace(bare, "^=") if bare == "<>" else token


def _rank(operand: str) -> int | None:
    """Its place among SAS's missing values, if it is one. Blank text is."""
    word = "." if re.fullmatch(r"""' *'|" *\"""", operand) else operand.lower()
    return _MISSING_VALUES.index(word) if word in _MISSING_VALUES else None


def _constant(operand: str) -> tuple[str, float | str] | None:
    """Its kind, and a value by which those of that kind are ordered."""
    if re.fullmatch(r"[-+]? *(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", operand, re.IGNORECASE):
        return "number", float(operand.replace(" ", ""))
    quoted = re.fullmatch(r"""(['"])([^'"]*)\1([dD]?)""", operand)
    if quoted and not quoted[3]:
        return "text", quoted[2]
    day = day_number(quoted[2]) if quoted else None
    return None if day is None else ("date", day)


class Condition:
    """A SAS condition and its `text` in dra's spelling.

    `blurred` has the special missing values that it tells from the others, as dra cannot.
    """

    def __init__(self, sas: str) -> None:
        self.blurred: list[str] = []
        self.text = self._respelled(sas) or sas

    def _respelled(self, sas: str) -> str | None:
        """None if it is too long or its brackets do not pair. The request's check says so."""
        if len(sas) > MAX_EXPRESSION_LENGTH:
            return None
        levels: list[list[str]] = [[]]
        for token in _TOKEN.findall(sas):
            if _word(token) == "(":
                levels.append([token])
            elif _word(token) == ")" and len(levels) > 1:
                opening, *inside = levels.pop()
                levels[-1].append(opening + self._tests(inside) + token)
                if len(levels[-1][-1]) > MAX_EXPRESSION_LENGTH:
                    return None
            else:
                levels[-1].append(token)
        if len(levels) > 1:
            return None
        return _text([_spelt_here(token) for token in _TOKEN.findall(self._tests(levels[0]))])

    def _tests(self, tokens: Tokens) -> str:
        """A bracket and all within it is one token by now."""
        done, test, in_between = "", list[str](), False
        for token in (*tokens, ""):
            word = _word(token)
            ends = word in ("or", ",", "") or (word == "and" and not in_between)
            if ends or (word == "not" and not test):
                respelled = self._test(test)
                done += "".join(test) if respelled is None else " " * bool(done) + respelled
                done += token if respelled is None or word == "," else f" {token.strip()}".rstrip()
                test = []
            else:
                test.append(token)
            in_between = word == "between" or (in_between and word != "and")
        return done

    def _test(self, tokens: Tokens) -> str | None:
        """None if dra spells it as SAS does."""
        words = [_word(token) for token in tokens]
        at = next((n for n, word in enumerate(words) if word in ("is", "between", "in")), 0)
        if not at:
            return self._comparisons(tokens)
        denied = words[at - 1] == "not"
        subject, rest = _text(tokens[: at - denied]), words[at + 1 :]
        if words[at] == "is" and rest in (["missing"], ["not", "missing"]):
            return f"{'not ' * (denied != ('not' in rest))}missing({subject})"
        if words[at] == "between" and "and" in rest:
            middle = words.index("and", at)
            low, high = _text(tokens[at + 1 : middle]), _text(tokens[middle + 1 :])
            return self._between(subject, low, high, denied)
        if words[at] == "in" and len(rest) == 1:
            return self._among(subject, _TOKEN.findall(tokens[-1])[1:-1], denied)
        return None

    def _between(self, subject: str, low: str, high: str, denied: bool) -> str:
        """SAS takes the two ends in either order."""
        ranks, first, last = (_rank(low), _rank(high)), _constant(low), _constant(high)
        if ranks != (None, None):
            if ranks[0] is None or (ranks[1] is not None and ranks[1] < ranks[0]):
                low, high = high, low
            return "not " * denied + self._chain([low, subject, high], ["<=", "<="])
        if not (first and last and first[0] == last[0]):
            either = f"{low} <= {subject} <= {high} or {high} <= {subject} <= {low}"
            return f"{'not ' * denied}({either})"
        if first > last:
            low, high = high, low
        within = f"({low} <= {subject} <= {high})"
        return f"(missing({subject}) or not {within})" if denied else within

    def _among(self, subject: str, items: Tokens, denied: bool) -> str | None:
        absent = [item.strip() for item in items if _rank(item.strip()) is not None]
        if not absent:
            return None
        self.blurred += [item for item in absent if _rank(item) != _PLAIN]
        others = (item.strip() for item in items if item.strip() not in (*absent, ","))
        listed = " ".join(item if item in "+-" else f"{item}," for item in others).rstrip(",")
        either = f"(missing({subject}) or {subject} in ({listed}))"
        return "not " * denied + (either if listed else f"missing({subject})")

    def _comparisons(self, tokens: Tokens) -> str | None:
        places = [at for at, token in enumerate(tokens) if _word(token) in HOLDS_FOR]
        edges = zip((-1, *places), (*places, len(tokens)), strict=True)
        sides = [_text(tokens[start + 1 : end]) for start, end in edges]
        if not places or all(_rank(side) is None for side in sides):
            return None
        return self._chain(sides, [_word(tokens[at]) for at in places])

    def _chain(self, sides: Sequence[str], comparisons: Sequence[str]) -> str:
        links = [link for link in map(self._link, sides, comparisons, sides[1:]) if link != "1"]
        return f"({' and '.join(links)})" if len(links) > 1 else "".join(links) or "1"

    def _link(self, left: str, comparison: str, right: str) -> str:
        signs, subject, value = HOLDS_FOR[comparison], left, right
        if _rank(right) is None:
            signs, subject, value = tuple(-sign for sign in signs), right, left
        if (rank := _rank(value)) is None:
            return f"{left} {comparison} {right}"
        by_rank = [(n > rank) - (n < rank) in signs for n in range(len(_MISSING_VALUES))]
        if rank != _PLAIN and len(set(by_rank)) > 1:
            self.blurred.append(value)
        of_missing = by_rank[rank if comparison in ("=", "^=") else _PLAIN]
        of_present = 1 in signs
        if of_missing == of_present:
            return str(int(of_missing))
        return f"{'not ' * of_present}missing({subject})"

"""The language alone: against Python's own arithmetic on single rows, and against noise."""

import contextlib
import datetime
import math
import operator
import random
import subprocess
import sys

import pyarrow as pa
import pytest

from dra_core.expressions.evaluation import evaluate
from dra_core.expressions.grammar import parse
from dra_core.expressions.program import Program
from dra_core.expressions.tree import Fault, Kind
from dra_core.limits import MAX_EXPRESSION_LENGTH

N, D, T = Kind.NUMBER, Kind.DATE, Kind.TEXT
DAY = datetime.date
POOLS = {
    N: [0.0, 1.0, 2.0, -1.0, 0.5, -2.5, 50.0, 65.0],
    D: [DAY(1959, 12, 31), DAY(2020, 1, 1), DAY(2020, 2, 29), DAY(2019, 12, 31)],
    T: ["A", "a", "it's", "I 2"],
}
NAMES = {N: "xy", D: "de", T: "st"}
KINDS = {name: kind for kind, names in NAMES.items() for name in names}
TYPES = {N: pa.float64(), D: pa.date32(), T: pa.string()}
COMPARISONS = {
    operator.eq: ["=", "eq", "=="],
    operator.ne: ["^=", "NE", "!="],
    operator.lt: ["<", "lt"],
    operator.le: ["<=", "le"],
    operator.gt: [">", "gt"],
    operator.ge: [">=", "Ge"],
}


def worked_out(text, rows=({},)):
    program = Program(lambda name: [KINDS[name.lower()]])
    place = next(iter(program.define("result", parse(text)).values()))

    def read(name, kind):
        return pa.array([row[name.lower()] for row in rows], TYPES[kind])

    found = evaluate(program.steps_for([place]), [place], read, len(rows))[place].to_pylist()
    return [None if value != value else value for value in found]


def strictly(function):
    def call(*values):
        if None in values:
            return None
        try:
            result = function(*values)
        except (ArithmeticError, ValueError):
            return None
        if isinstance(result, DAY):
            return result
        return float(result) if abs(result) <= 1e100 else None

    return call


def skipping(function):
    return lambda *values: (
        function(known) if (known := [v for v in values if v is not None]) else None
    )


def choice(test, then, otherwise):
    return None if test is None else then if test else otherwise


def both(a, b):
    return 0.0 if 0 in (a, b) else None if None in (a, b) else 1.0


def either(a, b):
    return 1.0 if a or b else None if None in (a, b) else 0.0


def between(a, b, c):
    return both(strictly(operator.lt)(a, b), strictly(operator.le)(b, c))


RULES = [  # what it gives, its text, what it takes, and what it means
    *(
        (N, f"({{}} {word} {{}})", (N, N), strictly(function))
        for word, function in {
            "+": operator.add,
            "-": operator.sub,
            "*": operator.mul,
            "/": operator.truediv,
            "**": math.pow,
        }.items()
    ),
    *(
        (N, f"{function.__name__.replace('fabs', 'ABS')}({{}})", (N,), strictly(function))
        for function in (math.log, math.exp, math.sqrt, math.fabs, math.floor, math.ceil)
    ),
    *(
        (N, f"({{}} {word} {{}})", (kind, kind), strictly(function))
        for function, words in COMPARISONS.items()
        for word in words
        for kind in (N, D, T)
        if kind is not T or function in (operator.eq, operator.ne)
    ),
    (N, "(-{})", (N,), strictly(operator.neg)),
    (N, "(not {})", (N,), strictly(operator.not_)),
    *[(N, "({} and {})", (N, N), both), (N, "({} OR {})", (N, N), either)] * 3,
    (N, "({} < {} <= {})", (N, N, N), between),
    (N, "({} in (1, -1 0.5))", (N,), strictly(lambda x: x in (1, -1, 0.5))),
    (N, "({} not in ('A', 'it''s'))", (T,), strictly(lambda s: s not in ("A", "it's"))),
    (N, "({} in ('01JAN2020'd))", (D,), strictly(lambda d: d == DAY(2020, 1, 1))),
    (N, "({} >= 'I')", (T,), strictly(lambda s: s >= "I")),
    (N, "({} - {})", (D, D), strictly(lambda d, e: (d - e).days)),
    (N, "year({})", (D,), strictly(lambda d: d.year)),
    (N, "cut({}, 0.5, 50)", (N,), strictly(lambda x: 1 if x < 0.5 else 2 if x < 50 else 3)),
    (D, "({} + floor({}))", (D, N), strictly(lambda d, x: d + datetime.timedelta(math.floor(x)))),
    (D, "({} - 30)", (D,), strictly(lambda d: d - datetime.timedelta(30))),
    *((N, "missing({})", (kind,), lambda v: float(v is None)) for kind in Kind),
    *(
        (k, f"{f.__name__}({{}}, {{}}, {{}})", (k,) * 3, skipping(f))
        for k in (N, D)
        for f in (min, max)
    ),
    *((k, "coalesce({}, {})", (k, k), skipping(operator.itemgetter(0))) for k in Kind),
    *((k, f"if{'c' if k is T else 'n'}({{}}, {{}}, {{}})", (N, k, k), choice) for k in Kind),
]


def drawn(draw, kind, depth):
    """An expression's text, and a function of one row that means the same."""
    if depth and draw.random() < 0.85:
        _, text, takes, meaning = draw.choice([rule for rule in RULES if rule[0] is kind])
        texts, parts = zip(*(drawn(draw, each, depth - 1) for each in takes), strict=True)
        return text.format(*texts), lambda row: meaning(*(part(row) for part in parts))
    if draw.random() < 0.7:
        name = draw.choice(NAMES[kind])
        return draw.choice([name, name.upper()]), operator.itemgetter(name)
    value = draw.choice(POOLS[kind])
    if kind is D:
        return f"'{value:%d%b%Y}'d", lambda row: value
    return f"({value})" if kind is N else f'"{value}"', lambda row: value


def test_random_expressions_agree_with_python_row_by_row():
    draw, known = random.Random(15), 0
    rows = [{n: draw.choice([*POOLS[k], None]) for n, k in KINDS.items()} for _ in range(25)]
    for _ in range(500):
        kind = draw.choice([N, N, N, D, T])
        text, meaning = drawn(draw, kind, 3)
        expected = [meaning(row) for row in rows]
        known += sum(value is not None for value in expected)
        assert worked_out(text, rows) == (pytest.approx(expected) if kind is N else expected), text
    assert 0.3 < known / (500 * 25) < 0.9


@pytest.mark.parametrize(
    ("text", "value"),
    {
        "1 + 2 * 3 - 4 / 8": 6.5,
        "-2 ** 2": -4,
        "2 ** 3 ** 2": 512,
        "2 ** -1": 0.5,
        "8 - 4 - 2": 2,
        "1 or 0 and 0": 1,
        "not 1 = 2": 1,
        "^(1 ~= 1) & (0 | 1e1)": 1,
        "3 > 2 > 1": 1,
        "1 / 0": None,
        "log(-1)": None,
        "ifn(0, 1, .)": None,
        ". ** 0": None,
        "'01mar2020'D - '2020-02-01'": 29,
        "missing(ifc(1, ' ', 'a'))": 1,
        "'1.0' = 1": 1,
        "7": 7,
        "+".join("1" * 1999): 1999,
    }.items(),
    ids=lambda each: str(each)[:20],
)
def test_by_hand(text, value):
    assert worked_out(text) == [value]


@pytest.mark.parametrize(
    ("text", "under_the_caret", "words"),
    [
        ("x + lgo(y)", "lgo", 'nearest name is "log"'),
        ("x > 1 adn y > 1", "adn", 'nearest name is "and"'),
        ("x >= ", "", "ends too soon"),
        ("s = 'A", "'A", "never closed"),
        ("x ; y", ";", "out of place"),
        ("d > '31FEB2020'd", "'31", "not a date"),
        ("d > '1/2/2020'd", "'1/", "not a date"),
        ("x = .", ".", "missing(x)"),
        ("1 + min(x)", "min", "2 or more"),
        ("d + e", "+", "cannot take a date"),
        ("d > 20200101", ">", "a date with a number"),
        ("s < t", "<", "cannot take text"),
        ("__import__('os')", "__", "no function"),
        ("1e999", "1e", "too large"),
        ("(" * 31 + "1" + ")" * 31, "(1", "limit of 30"),
        ("1" * (MAX_EXPRESSION_LENGTH + 1), "1", "limit of 4,000"),
    ],
    ids=lambda each: each[:20],
)
def test_a_fault_is_pointed_at(text, under_the_caret, words):
    with pytest.raises(Fault) as caught:
        worked_out(text)
    _, excerpt, caret, _ = str(caught.value).split("\n")
    assert excerpt[caret.index("^") :].startswith(under_the_caret)
    assert words in str(caught.value)


def test_noise_gives_a_value_or_a_fault():
    draw, sound = random.Random(1), 0
    pieces = [*"()(),,+-*/'\".=<>^~&|xdsn01e9 \\é²", "**", " in ", " not ", " or ", "cut(", "ifc("]
    row = {name: POOLS[kind][0] for name, kind in KINDS.items()}
    for _ in range(2500):
        text = list(drawn(draw, draw.choice(list(Kind)), 2)[0])
        for _ in range(draw.randrange(1, 3)):
            at = draw.randrange(len(text) + 1)
            text[at : at + draw.randrange(3)] = draw.choice(pieces)
        with contextlib.suppress(Fault):
            if {name.lower() for name in parse("".join(text)).columns} <= set(KINDS):
                sound += len(worked_out("".join(text), [row]))
    assert 100 < sound < 1500


@pytest.mark.parametrize("piece", ["-", "not ", "2**", "'", "''", "(", "1<", "x,", "9", "."])
def test_the_longest_texts_end(piece):
    text = piece * (MAX_EXPRESSION_LENGTH // len(piece) - 1) + "1"
    if piece in ("-", "not ", "2**", "1<"):
        assert len(worked_out(text)) == 1
    else:
        with pytest.raises(Fault):
            parse(text)


def test_a_request_without_expressions_does_not_load_the_parser():
    code = (
        "import sys, dra_center.commands.run, dra_site.protocol.answers\n"
        "from dra_core.spec import RunSpec\n"
        "run = dict(RunID='a', reg_ds_in='d', dp_cd_list=1, regr_type_cd=1, dependent_vars='y',"
        " independent_vars='x z', interactions='x*z')\n"
        "assert RunSpec.parse(run, '').plan.columns_read and 'lark' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

import itertools
import math
import operator
import random
import shutil
from datetime import date

import pyarrow as pa
import pytest
import yaml

from dra_center.commands.from_sas import translate
from dra_core.config.yaml_file import read_mapping
from dra_core.errors import ConfigError
from dra_core.expressions.evaluation import evaluate
from dra_core.expressions.grammar import parse
from dra_core.expressions.program import Program
from dra_core.expressions.tree import Kind
from support.cohorts import PROJECT
from support.network import OPT_IN, assert_ends, dra_center

# The calls of the paper's two examples.
EXAMPLES = """
/* The first; note %let prefix=&RunID._ (and a bracket left open. */
 %distributed_regression(RunID=dc1
    ,dp_cd_list=1 2 3 ,reg_ds_in=RECID_DR ,dependent_vars=week ,independent_vars=fin age  prio
    ,censoring_var=arrest ,regr_type_cd=10 ,tbl_intial_est=Cox_Model_Coeff_0
    ,tbl_events_time_set=RECID_Events_Time_Set ,xconv=1e-4
    ) ;
%distributed_regression(RunID=dc2
    ,dp_cd_list=1 2 3 ,reg_ds_in=RECID_DR ,dependent_vars=week ,independent_vars=fin age  prio
    ,censoring_var=arrest ,regr_type_cd=10 ,strata_vars=dp_cd ,ties=EFRON
    ) ;
"""


def translated(tmp_path, program, encoding="utf-8"):
    path = tmp_path / "wrapper.sas"
    path.write_bytes(program.encode(encoding))
    text, notes = translate(path)
    return yaml.load(text, yaml.BaseLoader), notes


def test_the_papers_calls_convert_and_run(network):
    net = network(policy=OPT_IN)
    net.request.with_name("wrapper.sas").write_text(EXAMPLES)
    ran = dra_center("from-sas", net.request.with_name("wrapper.sas"))
    assert (ran.code, ran.err) == (0, "")
    net.request.write_text(ran.out)
    net.edit(request_dir="../exchange", report=False)
    for table in (PROJECT / "requests/rossi").glob("*_*_*.csv"):
        shutil.copy(table, net.request.parent)
    for code in net.codes:
        (net.data(code) / "rows.parquet").rename(net.data(code) / "recid_dr.parquet")
    net.finish()
    assert list(net.results()) == ["dc1", "dc2"]
    net.assert_gives_the_papers_estimates()


def test_let_variables_comments_and_letter_case(tmp_path):
    program = """
    %LET Sites = 7 15; %let base=age x1-x3; * a comment, with it's own quote;
    %* %distributed_regression(RunID=never);
    %let n=1; libname infolder "C:\\données\\in";
    %Distributed_Regression(RUNID=a&n, dp_cd_list=&sites., reg_ds_in=d, regr_type_cd=1,
        dependent_vars=y, independent_vars=&BASE /* dose */, noint=NOINT, freq=, last_runid_in=0);
    %let n=2;
    %distributed_regression(RunID=a&n, dp_cd_list=7, reg_ds_in=DATA_IN.d, regr_type_cd=10,
        wait_time_max=9,
        dependent_vars=t, censoring_var=e, independent_vars=%str(&base, z), strata_vars=dp_cd, sex)
    """
    request, notes = translated(tmp_path, program.replace("\n", "\r\n"), "cp1252")
    first, second = request["runs"]
    assert not notes
    assert (request["dp_cd_list"], request["wait_time_max"]) == ("7 15", "9")
    assert request["infolder"] == "C:\\données\\in"
    assert (first["RunID"], first["independent_vars"]) == ("a1", "age x1 x2 x3")
    assert (second["RunID"], second["dp_cd_list"], second["strata_vars"]) == (
        "a2",
        "7",
        "dp_cd sex",
    )
    assert (second["reg_ds_in"], second["independent_vars"]) == ("d", "age x1 x2 x3 z")


@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        ("xconv=1e-4", "debug=1", "debug=1 is unknown"),
        ("xconv=1e-4", "xconv=&tolerance", "needs SAS to work out"),
        ("fin age  prio", "fin--prio", "shorthand fin--prio"),
        ("/* The", "%make_cohort(a); /* The", "line 2: the macro %make_cohort is not run"),
        ("/* The", "data a; set b; run; /* The", '"data a" is not run'),
        ("EFRON", "EXACT", "'breslow' or 'efron'"),
    ],
)
def test_what_cannot_be_translated_is_named(tmp_path, before, after, words):
    request, notes = translated(tmp_path, EXAMPLES.replace(before, after, 1))
    assert len(request["runs"]) == 2
    assert any(words in note for note in notes), notes


@pytest.mark.parametrize(
    ("program", "words"), [("run;", "no %distributed_regression"), (EXAMPLES[:-6], "never closed")]
)
def test_a_wrapper_with_no_whole_call(tmp_path, program, words):
    (tmp_path / "wrapper.sas").write_text(program)
    assert_ends(dra_center("from-sas", tmp_path / "wrapper.sas"), 2, "wrapper.sas", words)


CALL = "%distributed_regression(independent_vars={});"
LONG = f"%let a={'x ' * 30_000};"
GREEDY = {
    "references": (f"{LONG}%let b={'&a' * 30_000};", "grow past"),
    "copies": (LONG + "%let b=&a;" * 30_000, "grow past"),
    "ranges": (CALL.format(f"{'x' * 50}1-{'x' * 50}1999 " * 500), "grow past"),
    "digits": (CALL.format("1" * 60_000), "too long"),
    "commas": (CALL.format("x," * 400_000), "is over"),
    "macros": ("%m()" * 200_000, "cannot be translated"),
    "calls": (CALL.format("x") * 501, "over 500 calls"),
}


@pytest.mark.parametrize("case", GREEDY)
def test_a_short_program_cannot_ask_for_much(tmp_path, case):
    program, words = GREEDY[case]
    with pytest.raises(ConfigError, match=words):
        translated(tmp_path, program)


@pytest.mark.parametrize("character", "\U0001f600\ufffe\x7f")
def test_any_character_leaves_the_request_readable(tmp_path, character):
    program = f"libname infolder 'a{character}b'; drop{character}it;" + CALL.format(character * 2)
    (tmp_path / "wrapper.sas").write_text(program, encoding="utf-8")
    (tmp_path / "request.yaml").write_text(translate(tmp_path / "wrapper.sas")[0], encoding="utf-8")
    assert read_mapping(tmp_path / "request.yaml")["infolder"] == f"a{character}b"


LOWEST = -math.inf  # a missing number, as SAS orders it
ROWS = [
    {"a": a, "b": b, "day": day, "code": code}
    for (a, b), (day, code) in itertools.product(
        itertools.product([None, -2, 0, 1, 3, 40], repeat=2),
        [(None, "B"), (date(2019, 12, 31), None), (date(2020, 6, 1), "is missing")],
    )
]
KINDS = {"a": Kind.NUMBER, "b": Kind.NUMBER, "day": Kind.DATE, "code": Kind.TEXT}
TYPES = {Kind.NUMBER: pa.float64(), Kind.DATE: pa.date32(), Kind.TEXT: pa.string()}


def kept_here(tmp_path, condition):
    """Whether each row meets the translated condition, and the notes."""
    request, notes = translated(
        tmp_path,
        f"%distributed_regression(RunID=r, dp_cd_list=1, reg_ds_in=d(where=({condition})),"
        " regr_type_cd=1, dependent_vars=y, independent_vars=x);",
    )
    program = Program(lambda name: [KINDS[name.lower()]])
    place = next(iter(program.define("kept", parse(request["runs"][0]["where"])).values()))

    def read(name, kind):
        return pa.array([row[name.lower()] for row in ROWS], TYPES[kind])

    values = evaluate(program.steps_for([place]), [place], read, len(ROWS))[place].to_pylist()
    return [abs(value) > 0 for value in values], notes


def kept_in_sas(meaning):
    def number(value):
        return LOWEST if value is None else value

    return [
        bool(meaning(number(row["a"]), number(row["b"]), row["day"] or date.min, row["code"] or ""))
        for row in ROWS
    ]


def less(a, b):
    return LOWEST if LOWEST in (a, b) else a - b


SAME_ROWS = {
    "a - b between 2 and 39": lambda a, b, *_: 2 <= less(a, b) <= 39,
    "a - b NOT BETWEEN 2 AND 39": lambda a, b, *_: not 2 <= less(a, b) <= 39,
    "b=1 and (a-b)*2 between -6 and 4 or a=40": lambda a, b, *_: (
        (b == 1 and -3 <= less(a, b) <= 2) or a == 40
    ),
    "a between 3 and -2": lambda a, *_: -2 <= a <= 3,
    "a - b is missing": lambda a, b, *_: LOWEST in (a, b),
    "max(a, b) is not null": lambda a, b, *_: max(a, b) > LOWEST,
    "not a + 1 is missing & b>0": lambda a, b, *_: a > LOWEST and b > 0,
    "a - b = .": lambda a, b, *_: LOWEST in (a, b),
    "a - b > .z": lambda a, b, *_: LOWEST not in (a, b),
    "a le .Z": lambda a, *_: a == LOWEST,
    ".z < a < 3": lambda a, *_: LOWEST < a < 3,
    "a >= ._": lambda *_: True,
    "a <> . and a <> 1": lambda a, *_: a not in (LOWEST, 1),
    "a in (-2, ., 3)": lambda a, *_: a in (-2, LOWEST, 3),
    "a not in (. 1)": lambda a, *_: a not in (LOWEST, 1),
    "a < 3 or a is missing": lambda a, *_: a < 3,
    "a > .5": lambda a, *_: a > 0.5,
    "day between '01JAN2020'd and \"31dec2020\"D": lambda a, b, day, _: day.year == 2020,
    "day not between '31DEC2020'd and '01JAN2020'd": lambda a, b, day, _: day.year != 2020,
    "code between 'A' and 'C'": lambda *row: row[3] == "B",
    "code = 'is missing' or code = ' '": lambda *row: row[3] != "B",
}


@pytest.mark.parametrize("condition", SAME_ROWS)
def test_a_condition_keeps_the_rows_that_sas_keeps(tmp_path, condition):
    assert kept_here(tmp_path, condition) == (kept_in_sas(SAME_ROWS[condition]), [])


OTHER_ROWS = {
    "3 > a": lambda a, *_: a < 3,
    "a > b": lambda a, b, *_: a > b,
    "a = b": lambda a, b, *_: a == b,
    "ifn(a > 1, 0, 1) = 1": lambda a, *_: not a > 1,
    "(a=1)+(b=1)>=1": lambda a, b, *_: 1 in (a, b),
    "a between b and 3": lambda a, b, *_: min(b, 3) <= a <= max(b, 3),
    "a between 1 and .": lambda a, *_: a <= 1,
    "a not in (1, 3)": lambda a, *_: a not in (1, 3),
    "coalesce(a > 1, 1)": lambda a, *_: a > 1,
}


@pytest.mark.parametrize("condition", OTHER_ROWS)
def test_a_note_says_where_missing_values_make_sas_differ(tmp_path, condition):
    ours, (note,) = kept_here(tmp_path, condition)
    pairs = zip(ROWS, ours, kept_in_sas(OTHER_ROWS[condition]), strict=True)
    differing = [row for row, here, in_sas in pairs if here != in_sas]
    assert differing and all(None in (row["a"], row["b"]) for row in differing)
    assert f"a missing value may meet where=({condition})" in note


@pytest.mark.parametrize("condition", ["a = .a", "a >= .z", "a in (1, .B)", "a > ._"])
def test_a_note_says_that_special_missing_values_are_not_told_apart(tmp_path, condition):
    (note,) = kept_here(tmp_path, condition)[1]
    assert "special missing value" in note


def any_condition(rng, depth):
    """Its text, and its value in SAS."""
    if not depth:
        leaves = {"a": lambda a, *_: a, "b": lambda a, b, *_: b, "1": lambda *_: 1}
        return rng.choice(list(leaves.items()))
    (x, f), (y, g) = (any_condition(rng, rng.randrange(depth)) for _ in range(2))

    def true(value):
        return value not in (0, LOWEST)

    forms = {
        f"{x} - {y}": less,
        f"{x} > {y}": operator.gt,
        f"{x} = {y}": operator.eq,
        f"{x} ne {y}": operator.ne,
        f"{x} and {y}": lambda p, q: true(p) and true(q),
        f"{x} or not {y}": lambda p, q: true(p) or not true(q),
        f"{x} is missing or {y}": lambda p, q: p == LOWEST or true(q),
        f"{x} - {y} > .z": lambda p, q: less(p, q) > LOWEST,
        f"{x} between {y} and 1": lambda p, q: min(q, 1) <= p <= max(q, 1),
        f"{x} - {y} not between 0 and 2": lambda p, q: not 0 <= less(p, q) <= 2,
        f"max({x}, {y})": max,
        f"ifn({x}, {y}, 3)": lambda p, q: q if true(p) else 3,
    }
    text, join = rng.choice(list(forms.items()))
    return f"({text})", lambda *row: join(f(*row), g(*row))


def test_any_condition_keeps_sass_rows_or_has_the_note(tmp_path):
    rng, without_note = random.Random(0), 0
    for _ in range(150):
        text, value = any_condition(rng, 3)
        ours, notes = kept_here(tmp_path, text)
        if not notes:
            without_note += 1
            assert ours == kept_in_sas(lambda *row, of=value: of(*row) not in (0, LOWEST)), text
    assert without_note > 30

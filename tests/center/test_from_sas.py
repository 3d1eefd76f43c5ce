import shutil

import pytest
import yaml

from dra_center.commands.from_sas import translate
from dra_core.errors import ConfigError
from dra_core.yaml_file import read_mapping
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

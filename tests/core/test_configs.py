"""A config means what its author meant, or says what is wrong."""

import itertools
import re

import pytest

from dra_core import limits
from dra_core.config.yaml_file import read_mapping
from dra_core.errors import ConfigError
from dra_core.spec import RunSpec
from dra_core.spec.request import RequestSettings, load_request
from dra_site.config import SiteConfig, load_site
from support.network import EXAMPLE_2, assert_ends, dra_center, dra_site

REQUEST = """\
request_id: r
dp_cd_list: 1 2
runs:
  - RunID: m
    reg_ds_in: rows
    regr_type_cd: 10
    dependent_vars: week
    censoring_var: arrest
    independent_vars: fin age
"""
SITE = "dp_cd: 1\nrequest_dir: exchange\n"


def saved(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "config.yaml"
    path.write_bytes(text.encode(encoding))
    return path


def test_the_defaults_are_the_macros(tmp_path):
    request = load_request(saved(tmp_path, REQUEST))
    (run,) = request.runs
    assert (run.xconv, run.max_iterations, run.alpha, run.ties) == (1e-4, 20, 0.05, "breslow")
    assert (run.groups, run.max_groups, run.min_count, run.censored_values) == (
        10,
        10_000,
        6,
        ("0",),
    )
    assert (request.settings.wait_time_min, request.settings.wait_time_max) == (3, 7200)
    assert request.closes and not request.settings.test_env_cd


def test_yamls_surprises(tmp_path):
    text = REQUEST.replace("1 2", "[07, 010]").replace("fin age", "[no, on, 1e3]")
    text += "    XCONV: 1e-9\n    Ties: EFRON\n    class_vars: no\n    class_ref: {no: off}\n"
    (run,) = load_request(saved(tmp_path, text)).runs
    assert (run.sites, run.covariates) == (("7", "10"), ("no", "on", "1e3"))
    assert (run.xconv, run.ties, run.class_ref) == (1e-9, "efron", {"no": "off"})
    assert load_site(saved(tmp_path, SITE.replace("1", "07"))).dp_cd == "7"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows(tmp_path, encoding):
    text = f"{SITE}data_in: données\\2026  # é\n".replace("\n", "\r\n")
    assert load_site(saved(tmp_path, text, encoding)).data_in == tmp_path / "données" / "2026"


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("named", ["windows-1252", "utf-8", "utf-16"])
def test_a_comment_does_not_say_how_a_config_is_encoded(tmp_path, encoding, named):
    text = f"# encoding: {named}\n{SITE}data_in: données\n"
    assert load_site(saved(tmp_path, text, encoding)).data_in == tmp_path / "données"


def test_a_garbled_value_is_refused(tmp_path):
    with pytest.raises(ConfigError, match="line 1 is garbled"):
        load_site(saved(tmp_path, f"data_in: a\x8db\n{SITE}", "latin1"))


def test_a_top_level_key_is_a_default_for_the_runs_that_take_it(tmp_path):
    linear = (
        "  - {RunID: l, reg_ds_in: rows, regr_type_cd: 1, dependent_vars: y, independent_vars: x}"
    )
    top = "ties: efron\nclass_vars: fin\nclass_ref: {fin: 0}\n"
    cox, line = load_request(saved(tmp_path, top + REQUEST + linear)).runs
    assert (cox.ties, cox.class_vars, cox.class_ref) == ("efron", ("fin",), {"fin": "0"})
    assert (line.class_vars, line.class_ref) == ((), {})


BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(15)
)
WIDE = " ".join(f"x{n}" for n in range(limits.MAX_TERMS + 1))
BAD_REQUESTS = [
    (REQUEST + "    strata_var: dp_cd\n", 'Did you mean "strata_vars"?'),
    (REQUEST + "    ties: exact\n", "'breslow' or 'efron'"),
    (REQUEST + "    alpha: 5\n", "alpha"),
    (REQUEST + "    RUNID: n\n", "given twice"),
    (REQUEST + "    robust: false\n    id_var: id\n", "conflicts with id_var"),
    (REQUEST + "    class_vars: race\n", "under independent_vars too"),
    (REQUEST + "    ps_runid: ps\n", "earlier logistic run"),
    (REQUEST + "    ps_weight: att\n", "needs ps_runid"),
    (REQUEST + "    event_lev: 2\n", "does not apply to a cox run"),
    (REQUEST + "    dp_cd_list: 3\n", "may only narrow"),
    (REQUEST + "    tbl_intial_est: absent\n", 'no data set "absent"'),
    (REQUEST + REQUEST.partition("runs:\n")[2].replace(": m", ": M"), "used twice"),
    (REQUEST.replace("    censoring_var: arrest\n", ""), '"censoring_var" is missing'),
    (REQUEST.replace("RunID: m", "RunID: ../m"), "plain name"),
    (REQUEST.replace("request_id: r", "request_id: a/b"), "plain name"),
    (REQUEST.replace("in: rows", "in: ..\\rows"), "plain name"),
    (REQUEST.replace("    reg_ds_in", "\treg_ds_in"), "line 5"),
    (REQUEST + 'request_dir: "C:\\Users\\x"\n', "single quotes"),
    (REQUEST.replace("fin age", WIDE), "at most 2500"),
    ("runs: [" + "{a: b}," * (limits.MAX_RUNS + 1) + "]", "limit of 500 runs"),
    ("runs: " + "[" * 5000, "nesting is over the limit"),
    (BOMB, "aliases expand"),
    ("#" * (limits.MAX_CONFIG_BYTES + 1), "over the limit"),
    ("", "key: value"),
]


@pytest.mark.parametrize(("text", "words"), BAD_REQUESTS, ids=[words for _, words in BAD_REQUESTS])
def test_a_bad_request(tmp_path, text, words):
    assert_ends(dra_center("check", saved(tmp_path, text)), 2, words)
    assert [path.name for path in tmp_path.iterdir()] == ["config.yaml"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("dplocal: exchange/private", "inside the folder that is exchanged"),
        ("request_root: requests", "not both"),
        ("allow_event_time: true", 'Did you mean "allow_event_times"?'),
        ("exceptions: {r: {data_in: x}}", 'unknown key "data_in"'),
        ("memory_limit: 2", "with its unit"),
        pytest.param("memory_limit: " + "9" * 400, "with its unit", id="absurd memory_limit"),
        ("encoding: klingon", "name an encoding"),
        ("review: sometimes", "'first'"),
        ("data_in: absent", "not a folder"),
    ],
)
def test_a_bad_site_config(tmp_path, line, words):
    assert_ends(dra_site("check", saved(tmp_path, SITE + line)), 2, "config.yaml", words)


def test_the_templates_are_valid_and_never_overwrite(tmp_path):
    (tmp_path / "data").mkdir()
    for command, name in ((dra_center, "request.yaml"), (dra_site, "site.yaml")):
        assert_ends(command("check", tmp_path / name), 2, "init")
        assert_ends(command("init", tmp_path), 0)
        assert_ends(command("check", tmp_path / name), 0, "is valid")
        assert_ends(command("init", tmp_path), 2, "exists already")


def test_check_points_out_slips_that_would_cost_a_round(network):
    net = network(runs=[EXAMPLE_2 | {"independent_vars": "fin*age prio"}])
    assert_ends(net.center("check"), 0, "Warning: fin*age")
    assert_ends(dra_site("run", net.request), 2, "is a request file")
    assert_ends(dra_center("run", net.config(1)), 2, "is a site's config")
    net.edit(class_vars="prior")
    assert_ends(net.center("check"), 2, "in no run's independent_vars", 'Did you mean "prio"?')


@pytest.mark.parametrize("space", "\xa0\u2002\u2003\u2007\u2009\u202f\u3000")
def test_an_unusual_space_is_a_space_except_in_quotes(tmp_path, space):
    text = "# é😀\nruns:~\n~~-~a:~x~y~#~note\n\u200b~~~~b:~['p~q',~r]\nc:~資料\u3000一\n"
    path = tmp_path / "pasted.yaml"
    path.write_text(text.replace("~", space), encoding="utf-8")
    runs = [{"a": "x y", "b": [f"p{space}q", "r"]}]
    assert read_mapping(path) == {"runs": runs, "c": "資料\u3000一"}


@pytest.mark.parametrize("key", ["dependent_vars", "censoring_var", "entry_var", "Weight", "Freq"])
def test_check_warns_of_two_words_for_one_column(network, key):
    net = network(runs=[EXAMPLE_2])
    assert "Warning" not in net.center("check").out
    net.edit(runs=[EXAMPLE_2 | {key: "rtime dtime"}])
    assert_ends(net.center("check"), 0, f"{key} takes one column", '"rtime dtime"')


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("subgroups: sex", "it must be names and their values, as in {sex: F M}."),
        ("subgroups: {sex: []}", "subgroups.sex is []: it must list at least 1."),
        ("one_round: maybe", "it must be true or false."),
        ("max_iter_nb: 2.5", "it must be a whole number."),
    ],
)
def test_a_value_of_the_wrong_shape_is_told_the_right_one(tmp_path, line, words):
    with pytest.raises(ConfigError, match=re.escape(words)):
        load_request(saved(tmp_path, f"{REQUEST}    {line}\n"))


@pytest.mark.parametrize("keys", [RunSpec, RequestSettings, SiteConfig])
def test_no_key_is_refused_in_the_words_of_a_programmer(keys):
    shapes = ["sex", 1.5, "1e999", "x" * 300, [], [" "], [["a"]], {"a": None}, {"a": {"b": []}}]
    jargon = r"(?i)valid|dictionary|boolean|integer|string|tuple|input |instance|<class|should"
    for key, shape in itertools.product(keys.spellings(), shapes):
        try:
            keys.parse({key: shape}, "f")
        except ConfigError as error:
            assert not re.search(jargon, str(error))

"""What a request's cohort keys mean, before any site is asked."""

import json
from pathlib import Path

import pytest
import yaml

from dra_center.commands.from_sas import translate
from dra_core.errors import ConfigError
from dra_core.spec import RunSpec
from dra_core.spec.request import parse_request
from support.built_cohort import COX, DERIVE, RAW
from support.manual import blocks, page
from support.network import assert_ends

SCORES = {"regr_type_cd": "logistic", "dependent_vars": "treated", "independent_vars": "age"}


def runs(*blocks, **top):
    listed = [{"RunID": f"r{number}"} | block for number, block in enumerate(blocks, 1)]
    keys = {"request_id": "q", "dp_cd_list": "1 2", "reg_ds_in": "rows", "runs": listed}
    return parse_request(keys | top, Path("request.yaml")).runs


def digest(**keys):
    return runs(COX | keys)[0].digest()


def test_case_matters_only_within_quotes():
    assert digest(where={"a": 'drug = "A"'}) != digest(where={"a": 'drug = "a"'})
    assert digest(derive={"z": 'drug = "A"'}) != digest(derive={"z": 'drug = "a"'})
    assert digest(derive={"z": 'drug = "A"'}) == digest(derive={"Z": 'DRUG="A"'})
    assert digest(derive={"z": 'drug = "A B"'}) != digest(derive={"z": 'drug = "A  B"'})


def test_order_survives_a_message_and_counts_in_the_digest():
    where = {"z": "age > 1", "a": "lab > 1"}
    (run,) = runs(COX | {"where": where, "derive": DERIVE})
    sent = RunSpec.parse(json.loads(json.dumps(run.as_keys(), sort_keys=True)), "")
    assert (sent.where, sent.derive) == (tuple(where.items()), tuple(DERIVE.items()))
    assert sent.digest() == run.digest()
    assert digest(where=where) != digest(where=dict(reversed(where.items())))


def test_a_run_takes_only_the_common_columns_that_it_uses():
    common = DERIVE | {"years": "fu / 365.25", "idle": "secret + 1"}
    linear = {"regr_type_cd": 1, "dependent_vars": "years", "independent_vars": "age"}
    cox, years, plain = runs(COX, linear, linear | {"dependent_vars": "lab"}, derive=common)
    assert dict(cox.derive) == DERIVE
    assert list(dict(years.derive)) == ["fu", "years"]
    assert set(years.plan.columns_read) == {"age", "end_dt", "death_dt", "index_dt"}
    assert not plain.plan.formulas


def test_a_runs_criteria_add_to_the_common_ones_or_replace_them_by_label():
    common = {"Adults": "age >= 18", "Tested": "lab > 0"}
    own = ["sex = 'F'", {"adults": "age >= 65"}, {"Tested": None}, None]
    added, replaced, dropped, none = runs(*(COX | {"where": w} for w in own), where=common)
    assert added.where == (*common.items(), ("sex = 'F'", "sex = 'F'"))
    assert [text for _, text in replaced.where] == ["age >= 65", "lab > 0"]
    assert dropped.where == (("Adults", "age >= 18"),)
    assert none.where == ()


def test_common_splines_products_and_max_time_go_where_they_fit():
    common = {"splines": {"age": "1 2 3"}, "interactions": "treated * age", "max_time": 9}
    scores, narrow, wide = runs(SCORES, COX, COX | {"independent_vars": "treated age"}, **common)
    assert (bool(scores.splines), scores.interactions, scores.max_time) == (True, (), None)
    assert (narrow.splines, narrow.interactions, narrow.max_time) == ({}, (), 9)
    assert wide.interactions == ("treated*age",)
    for key, value in {"splines": {"aeg": "1 2 3"}, "interactions": "treated*aeg"}.items():
        with pytest.raises(ConfigError, match="aeg"):
            runs(SCORES, **{key: value})


def test_declared_levels_fix_every_term():
    keys = COX | {"independent_vars": "age stage sex", "class_vars": "stage sex"}
    keys |= {"splines": {"age": "1 2 3"}, "interactions": "age*sex stage*sex"}
    keys |= {"class_levels": {"stage": "II I* III", "sex": "F M"}, "class_ref": {"stage": "II"}}
    assert runs(keys)[0].plan.model.declared_terms() == [
        *[("age", ""), ("age_spline1", ""), ("stage", "I*"), ("stage", "III"), ("sex", "F")],
        *[("age*sex", "F"), ("age_spline1*sex", "F")],
        *[("stage*sex", "I\\**F"), ("stage*sex", "III*F")],
    ]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"derive": {"a": "b + 1", "b": "age"}}, '"b" is used before it is derived'),
        ({"derive": {"age": "age / 10"}}, "a name of its own"),
        ({"derive": {"dp_cd": "1"}}, "dra makes itself"),
        ({"derive": "age + 1"}, "give each a name"),
        ({"derive": {"a": "1", "A": "2"}}, "twice"),
        ({"derive": {"a": "'x'", "b": "a + 1"}}, "cannot take text"),
        ({"derive": {"a": "age\x1b"}}, "control characters"),
        ({"where": "ifc(age, 'a', 'b')"}, "true or false"),
        ({"splines": {"treated": "1 2"}}, "3 to 20 rising knots"),
        ({"splines": {"treated": "1 3 3"}}, "rising knots"),
        ({"splines": {"treatd": "1 2 3"}}, 'nearest there is "treated"'),
        ({"splines": {"treated": "1 2 3"}, "class_vars": "treated"}, "a class variable"),
        ({"splines": {"treated": "1 2 3"}, "Weight": "treated_spline1"}, "another name"),
        ({"splines": {"treated": "1 2 3"}, "one_round": True}, "one term"),
        ({"interactions": "treated*treated"}, "two different covariates"),
        ({"interactions": "treated*age"}, "independent_vars lacks"),
        ({"interactions": "a*b b*a", "independent_vars": "a b"}, "twice"),
        ({"max_time": 0}, "greater than 0"),
        ({"ps_runid": "r1", "derive": {"age": "lab"}}, "another in the propensity run"),
        ({"ps_runid": "r1", "derive": {"treated": "drug = 'a'"}}, "another in the propensity run"),
    ],
)
def test_faults_of_a_request(keys, words):
    with pytest.raises(ConfigError, match=words):
        runs(SCORES | {"derive": DERIVE}, COX | keys)


def test_check_points_at_a_faulty_expression(network):
    net = network(RAW, [COX | {"RunID": "a", "where": {"Old": "age > 1 and flor(lab) = 2"}}])
    pointed = "    age > 1 and flor(lab) = 2\n" + " " * 16 + "^\n"
    assert_ends(net.center("check"), 2, "run a: where Old", pointed, '"floor"')


@pytest.mark.parametrize(
    ("options", "where", "note"),
    [
        ("(where=(age>=65))", "age>=65", None),
        (" (WHERE = (s in ('a)', 'B') and x ne .))", "s in ('a)', 'B') and not missing(x)", None),
        ("(where=(x is null or x between 1 and 2))", "missing(x) or (1 <= x <= 2)", None),
        ("(where=(age lt 65))", "age lt 65", "missing value"),
        ("(obs=9 where=(age>=.5))", "age>=.5", "obs=9"),
        ("(where=(s like 'a%'))", "s like 'a%'", '"like" is out of place'),
    ],
)
def test_from_sas_carries_a_where_option_over(tmp_path, options, where, note):
    (tmp_path / "w.sas").write_text(
        f"%distributed_regression(RunID=a, dp_cd_list=1, reg_ds_in=data_in.cohort{options},"
        " dependent_vars=y, independent_vars=x, regr_type_cd=1);"
    )
    text, notes = translate(tmp_path / "w.sas")
    (run,) = yaml.safe_load(text)["runs"]
    assert (run["reg_ds_in"], run["where"]) == ("cohort", where)
    assert note in "".join(notes) if note else not notes


def test_the_manuals_example_is_a_request():
    (_, text), *_ = blocks(page("study.md"), "yaml")
    (run,) = parse_request(yaml.safe_load(text), Path("request.yaml")).runs
    assert [label for label, _ in run.where] == ["Adults", "New users", "Recent"]

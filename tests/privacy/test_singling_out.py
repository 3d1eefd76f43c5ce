"""A center that tries to single out one row: what the guards stop, and what they cannot."""

import json

import numpy as np
import pytest

from dra_center import api
from dra_site.protocol.ledger import Ledger
from support.built_cohort import BUILT, COX, OPTED_IN
from support.network import assert_ends

# The person with id 0 is the only one over 90, the only one with an event by day 1, and the only
# treated one who has the flag. She alone has `secret` 1234.
ROWS = BUILT.query("dp_cd == 1").assign(id=range(450), fu=lambda rows: rows["fu"] + 1)
ROWS["flag"] = (1 - ROWS["treated"]) * (ROWS["id"] % 2)
ROWS["dose"] = np.where(ROWS["treated"], 5, ROWS["age"])
ROWS["secret"] = ROWS["id"] % 7 * 300
ROWS.loc[0, ["age", "fu", "died", "treated", "flag", "dose", "secret"]] = 99, 1, 1, 1, 1, 6, 1234
RUN = COX | {"independent_vars": "treated age"}
LINEAR = {"regr_type_cd": "linear", "dependent_vars": "secret", "independent_vars": "age"}

FORMULAS = [
    ({"where": "id = 0"}, "min_count_per_grp"),
    ({"derive": {"her": "id = 0"}, "independent_vars": "her"}, "min_count_per_term"),
    ({"derive": {"z": "age * (id = 0)"}, "independent_vars": "z"}, "min_count_per_term"),
    ({"derive": {"w": "1 + 1e9 * (id = 0)"}, "Weight": "w"}, "min_count_per_term"),
    ({"splines": {"age": "30 60 95"}}, "age between knots"),
    ({"splines": {"age": "30 60 89"}}, None),
    ({"splines": {"age": "30 60 99"}}, "age between knots"),
    ({"max_time": 1}, "rows have the event"),
]


@pytest.mark.parametrize("keys", [keys for keys, _ in FORMULAS[::2]] + [{"max_time": 1}])
def test_without_the_opt_in_the_file_is_never_opened(network, keys):
    net = network(ROWS, [RUN | keys | {"RunID": "a"}])
    net.empty_data(1)
    assert_ends(net.rehearse(), 1)
    reason = net.results()["a"].reason
    assert "refused by allow_expressions" in reason
    assert "no data set" not in reason


def test_with_the_opt_in_the_guards_count_what_results():
    runs = [RUN | keys for keys, _ in FORMULAS]
    results = api.rehearse([ROWS], runs, policy=OPTED_IN).values()
    for result, (keys, refusal) in zip(results, FORMULAS, strict=True):
        assert refusal in result.reason if refusal else result.ending == "converged", keys


@pytest.mark.parametrize(
    ("other", "classes"), [("flag", ""), ("flag", "flag"), ("flag", "flag treated"), ("dose", "")]
)
def test_an_interaction_needs_no_opt_in_but_each_cell_is_counted(other, classes):
    run = RUN | {"independent_vars": f"treated {other}", "class_vars": classes}
    plain, product = api.rehearse(
        [ROWS], [run, run | {"interactions": f"treated*{other}"}]
    ).values()
    assert plain.tables
    assert f'min_count_per_term: a value of "treated*{other}"' in product.reason


def test_a_propensity_runs_formulas_and_columns_are_judged_too(network):
    scores = {"RunID": "ps", "regr_type_cd": 2, "dependent_vars": "treated", "by_site": True}
    scores |= {"independent_vars": "z", "derive": {"z": "sqrt(secret)"}, "one_round": True}
    outcome = COX | {"RunID": "a", "ps_runid": "ps", "one_round": True}
    policy = {"allowed_vars": "fu died treated z"}
    for result in api.rehearse([ROWS], [scores, outcome], policy=policy).values():
        assert '"secret" may not be used' in result.reason
        assert "allow_expressions" in result.reason


@pytest.mark.parametrize(
    ("first", "second", "is_refused"),
    [
        ({}, {"where": "id > 0"}, True),
        ({"where": "id > 0"}, {}, True),
        ({"where": "id > 99"}, {"where": "id > 104"}, True),
        ({"where": "id > 99"}, {"where": "id > 105"}, False),
        ({"where": "id > 99"}, {"where": "id >= 100"}, False),
        ({"subgroups": {"treated": "1"}}, {"where": "treated and id > 0"}, True),
        # All but one of the rows between these two lack lab, and are in neither.
        (
            {"independent_vars": "lab"},
            {"independent_vars": "lab", "where": "not missing(lab) and id > 0"},
            True,
        ),
    ],
)
def test_two_runs_may_not_differ_by_a_few_rows_through_where(first, second, is_refused):
    rows = ROWS.assign(lab=ROWS["lab"].mask(ROWS["id"] == 0, 1))
    results = api.rehearse([rows], [LINEAR | first, LINEAR | second], policy=OPTED_IN)
    assert results["run1"].tables
    assert ("those of run run1" in results["run2"].reason) == is_refused
    assert bool(results["run2"].tables) != is_refused


def test_a_run_that_is_added_later_is_compared_with_those_that_have_ended(network):
    first = LINEAR | {"RunID": "all"}
    net = network(ROWS, [first], policy=OPTED_IN)
    assert_ends(net.finish(), 0)
    net.edit(runs=[first, first | {"RunID": "less", "where": "id > 0"}])
    net.round()
    net.center()
    assert "those of run all of request req" in net.results()["less"].reason


def test_a_formula_that_changes_or_drops_one_person_is_near():
    derive = {"a": "age", "b": "age + secret * (id = 0)", "less": "ifn(id = 0, ., age)"}
    runs = [
        LINEAR | {"derive": derive, "dependent_vars": y, "independent_vars": "fu"} for y in derive
    ]
    a, b, _ = api.rehearse([ROWS], runs, policy=OPTED_IN | {"min_count_dropped": 0}).values()
    totals = [each["p_est"]["Estimate"] @ [450, ROWS["fu"].sum()] for each in (a, b)]
    assert totals[1] - totals[0] == pytest.approx(1234)
    _, *near = api.rehearse([ROWS], runs, policy=OPTED_IN).values()
    assert all("refused by min_count_dropped" in each.reason for each in near)


def test_a_condition_can_ask_after_one_person_which_is_why_formulas_need_approval():
    run = LINEAR | {"where": {"Her": "id > 0 or secret ne 1234", "Half": "id > 200"}}
    (asked,) = api.rehearse([ROWS], [run], policy=OPTED_IN).values()
    assert asked["attrition"]["Excluded"].tolist() == [0, 1, 200]


def test_check_and_the_ledger_hold_the_formulas(network):
    keys = {"RunID": "a", "derive": {"old": "age > 60"}, "independent_vars": "old", "max_time": 900}
    plain = COX | {"RunID": "plain", "one_round": True}
    net = network(ROWS, [plain], policy=OPTED_IN)
    net.finish()
    net.edit(runs=[plain, plain | keys | {"where": {"Women": "sex = 'F'"}}])
    formulas = ["derive old = age > 60", "where Women: sex = 'F'", "max_time 900"]
    assert_ends(net.site(1, "check", net.request), 0, *formulas)
    net.round()
    ledger = Ledger(net.dplocal(1))
    assert ledger.audit().fault is None
    before, after = map(json.loads, ledger.path.read_text().splitlines())
    assert before["runs"][0]["formulas"] == []
    assert after["runs"][0]["formulas"] == formulas
    assert set(after["runs"][0]["variables"]) == {"fu", "died", "dp_cd", "age", "sex"}

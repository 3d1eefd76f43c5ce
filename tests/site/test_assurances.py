"""What `check` and `show` tell a privacy officer is what happens."""

import re

import numpy as np
import pytest

from support.cohorts import rossi
from support.network import EXAMPLE_2, OPT_IN, assert_ends

SITE = rossi().query("dp_cd == 1").reset_index(drop=True)
SCORES = {"RunID": "ps", "regr_type_cd": 2, "dependent_vars": "fin", "independent_vars": "age prio"}
WEIGHTED = EXAMPLE_2 | {"RunID": "w", "independent_vars": "fin", "ps_runid": "ps"}


def fewest(net, table):
    shown = net.site(1, "show", "--round", "1").text
    return int(re.search(rf"{table}: .*Fewest people behind a number: (\d+)", shown)[1])


def test_a_single_row_left_out_is_the_fewest(network):
    net = network(SITE.assign(age=SITE["age"].mask(SITE.index == 0)))
    net.round()
    assert fewest(net, "RowCounts") == 1


def test_the_events_in_a_level_count(network):
    flag = np.where(SITE["arrest"] == 1, SITE["arrest"].cumsum() <= 2, SITE.index % 2)
    run = SCORES | {"dependent_vars": "arrest", "independent_vars": "flag"}
    net = network(SITE.assign(flag=flag), [run])
    net.round()
    assert fewest(net, "EventTotals") == 2


def test_the_people_who_have_two_flags_count(network):
    rows = SITE.assign(first=SITE.index < 50, second=SITE.index >= 46)
    run = {"RunID": "m", "regr_type_cd": 1, "dependent_vars": "age"}
    net = network(rows, [run | {"independent_vars": "first second"}])
    net.round()
    assert fewest(net, "Moments") == 4


@pytest.mark.parametrize(
    ("keys", "policy", "guard"),
    [
        ({}, {"max_terms_per_row": 1.5 / len(SITE)}, "max_terms_per_row"),
        ({"by_site": True}, {"min_count_per_term": 0}, None),
    ],
)
def test_check_and_run_agree_on_a_weighted_run(network, keys, policy, guard):
    net = network(SITE, [SCORES | keys, WEIGHTED], policy=policy)
    refusal = [f"{guard}: REFUSED"] if guard else []
    assert_ends(net.site(1, "check", net.request), bool(guard), *refusal)
    assert_ends(net.finish(), bool(guard), guard or "")


def test_weights_that_rest_on_one_row_are_refused_by_check_and_by_run(network):
    rng = np.random.RandomState(0)
    x = np.append(rng.normal(size=len(SITE) - 1), 4)
    rows = SITE.assign(x=x, fin=np.append(x[:-1] + rng.normal(0, 0.3, len(SITE) - 1) > 0, 0))
    net = network(rows, [SCORES | {"independent_vars": "x", "by_site": True}, WEIGHTED])
    assert_ends(net.site(1, "check", net.request), 1, "propensity weights rest on")
    assert_ends(net.finish(), 1, "propensity weights rest on")


def test_check_says_that_a_weighted_curve_shows_weights(network):
    net = network(SITE, [SCORES, WEIGHTED | {"km_var": "fin"}], policy=OPT_IN)
    assert_ends(net.site(1, "check", net.request), 0, "shows that person's weight and day")


def test_a_rare_outcome_is_no_reason_to_drop_the_site(network):
    net = network(SITE.assign(arrest=SITE.index < 2))
    said = net.finish().text
    assert "would bias the study" in said and "dp_cd_list" not in said

"""A plan holds what a run means, and not how its keys were spelled or will travel."""

from dataclasses import replace

import numpy as np
import pytest

from dra_core.errors import RunError
from dra_core.parts import parts_of
from dra_core.records.tasks import Propensity
from support.cases import COX, LOGISTIC
from support.cohorts import mixed
from support.plans import tables_of
from support.site_run import plan_of, spec_of

SPELLINGS = [
    ({"regr_type_cd": "cox"}, {"regr_type_cd": 10}),
    ({"independent_vars": "treated  age"}, {"independent_vars": ["treated", "age"]}),
    ({"ties": "efron"}, {"ties": "EFRON"}),
    ({}, {"ties": "breslow", "alpha": 0.05, "censoring_lev": 0, "ridge": 0}),
    ({"Weight": "w"}, {"WEIGHT": "w"}),
    ({"tbl_intial_est": "start"}, {"tbl_initial_est": "start"}),
    ({"dp_cd_list": "1 2"}, {"dp_cd_list": [1, 2]}),
    ({"subgroups": {"sex": "F M"}}, {"subgroups": {"sex": ["F", "M"]}}),
    ({"splines": {"age": "40 50 60"}}, {"splines": {"age": [40.0, 50, 60]}}),
]


@pytest.mark.parametrize(("one", "other"), SPELLINGS)
def test_two_spellings_of_a_run_give_equal_plans(one, other):
    plans = [plan_of(COX | keys) for keys in (one, other)]
    assert len(set(plans)) == 1
    assert plans[0].name == plans[1].name and plans[0].digest == plans[1].digest


@pytest.mark.parametrize("keys", [{"ties": "efron"}, {"censoring_lev": 1}, {"Weight": "w"}])
def test_another_run_gives_another_plan(keys):
    assert plan_of(COX | keys) != plan_of(COX)


SCORE = LOGISTIC | {"RunID": "ps", "independent_vars": "age flag", "by_site": True}
WEIGHTED = COX | {"independent_vars": "dose", "strata_vars": "dp_cd", "ps_runid": "ps"}
POOLED = Propensity(("age", "flag"), ("", ""), np.zeros(2), 0.0, np.zeros(2), 0.5)
ROWS = mixed().drop(columns="dp_cd").assign(flag=lambda rows: rows.index % 2)


def weighted(**of_score):
    sites = {"dp_cd_list": [1, 2]}
    return spec_of(WEIGHTED | sites).scored_by(spec_of(SCORE | sites | of_score)).plan


def refusal(plan, second_site):
    try:
        tables_of(plan, {1: ROWS, 2: second_site}, policy={}, fitted=POOLED)
    except RunError as error:
        return str(error)
    return None


# The second site's rows, and words of its refusal.
SITES = {
    "sound": (ROWS, None),
    "five rows": (ROWS.groupby("treated").head(3).head(5), "fewer than 6"),
    "two events": (ROWS.assign(event=1 * (ROWS.index < 2)), '"event"'),
    "a rare term of its own": (ROWS.assign(dose=1 * (ROWS.index < 2)), '"dose"'),
    "a rare term of the score": (ROWS.assign(flag=1 * (ROWS.index < 2)), None),
    "no rows": (ROWS.assign(dose=float("nan")), None),
    "one group": (ROWS.assign(treated=1), None),
}


@pytest.mark.parametrize("site", SITES)
def test_a_slight_ridge_changes_no_verdict(site):
    rows, words = SITES[site]
    for plan in (weighted(), weighted(ridge=1e-9)):
        found = refusal(plan, rows)
        assert words in (found or "") if words else found is None, found


def test_a_slight_ridge_changes_nothing_else_in_the_plan():
    plain, ridged = weighted(), weighted(ridge=1e-9)
    assert (plain.exposure, parts_of(plain)) == ("treated", parts_of(ridged))
    assert replace(ridged, score=plain.score) == plain

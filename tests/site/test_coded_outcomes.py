"""What runs on coded records can tell of one person, and what the reviewer is told of that."""

import numpy as np
import pandas as pd
import pytest

from dra_center.api import rehearse
from dra_site.commands.disclosure import what_leaves
from dra_site.config import Policy
from support.network import Network, dra_site
from support.site_run import plan_of

RECORDS = {"records_in": "claims", "person_var": "id", "code_var": "code", "day_var": "day"}
CRUDE = {
    "regr_type_cd": "cox",
    "dependent_vars": "days",
    "strata_vars": "dp_cd",
    "independent_vars": "treated",
    "outcome_codes": "A",
} | RECORDS
ADJUSTED = CRUDE | {"independent_vars": "treated age"}
POLICY = {"allow_expressions": True}


def cohort_and_claims(prior_cases):
    """A third have each outcome. The last people had B before."""
    random, ids = np.random.default_rng(1), np.arange(120)
    cohort = pd.DataFrame({"id": ids, "treated": ids % 2, "age": random.normal(60, 9, 120)})
    claims = pd.DataFrame({"id": ids, "code": np.tile(list("ABC"), 40), "day": 1 + ids % 50})
    prior = pd.DataFrame({"id": ids[len(ids) - prior_cases :], "code": "B", "day": -9})
    return cohort.assign(days=random.integers(60, 99, 120)), pd.concat([claims, prior])


def second_outcome(run, prior_cases):
    cohort, claims = cohort_and_claims(prior_cases)
    runs = [run, run | {"outcome_codes": "B"}]
    first, second = rehearse([cohort], runs, records=[claims], policy=POLICY).values()
    assert first.ending == "converged", first.reason
    return second


@pytest.mark.parametrize("prior_cases", [1, 5])
def test_two_models_may_not_differ_by_a_few_prior_cases(prior_cases):
    reason = second_outcome(ADJUSTED, prior_cases).reason
    assert "refused by min_count_dropped: with those of run run1" in reason


@pytest.mark.parametrize(
    ("run", "prior_cases"),
    [
        (ADJUSTED, 6),
        (CRUDE | {"one_round": True}, 1),
        (ADJUSTED | {"where": {"New": 'not has("A B", -9999, 0)'}}, 1),
    ],
    ids=["enough", "no covariate", "the remedy"],
)
def test_other_pairs_of_outcomes_are_fitted(run, prior_cases):
    assert second_outcome(run, prior_cases).ending == "converged"


def test_one_subgroup_may_not_differ_by_one_prior_case_between_two_outcomes():
    """Fourteen people had B before, which is enough for the runs. Only one of them is a woman."""
    cohort, claims = cohort_and_claims(14)
    cohort["sex"] = np.where((cohort["id"] < 60) | (cohort["id"] == 119), "F", "M")
    score = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated"}
    score |= {"independent_vars": "age", "by_site": True, "one_round": True}
    for run, is_fitted in ((ADJUSTED, False), (CRUDE, True)):
        run = run | {"ps_runid": "ps", "subgroups": {"sex": "F M"}}
        runs = [score, run, run | {"outcome_codes": "B"}]
        _, *results = rehearse([cohort], runs, records=[claims], policy=POLICY).values()
        first, second = (each["subgroups"].iloc[0] for each in results)
        assert first[["Estimate", "MaxSMD"]].notna().all()
        assert pd.notna(second["MaxSMD"]) == is_fitted and second["MaxSMD"] != first["MaxSMD"]
        assert pd.notna(second["Estimate"]) == is_fitted


def test_the_pages_name_the_records_and_do_not_vouch_for_a_pattern(tmp_path):
    cohort, claims = cohort_and_claims(0)
    run = CRUDE | {"RunID": "m", "one_round": True, "describe_vars": "kidney"}
    net = Network(tmp_path, cohort.assign(kidney=(cohort.id < 14) * 1), [run], policy=POLICY)
    claims.to_parquet(net.data(1) / "claims.parquet")
    page = dra_site("approve", net.config(1), net.request).text
    assert "Of rows: days, treated, kidney, id.\n  Of claims: id, code, day.\n" in page
    assert "7 people, in Table 1, for kidney (run m)." in " ".join(page.split())
    assert "whether each pattern fits at least min_count_per_grp people" in page
    net.round()
    assert "on rows and claims:" in net.site(1, "show", "--ledger").text
    assert "Table PatternsFound: 4 rows, 5 numbers.\n" in net.site(1, "show").text


@pytest.mark.parametrize(
    ("keys", "policy", "words", "is_said"),
    [
        ({}, {}, "a profile shows", True),
        ({"blind": True}, {}, "a profile shows", False),
        ({"blind": True, "negative_controls": "C"}, {}, "a profile shows", True),
        ({"periods": 30}, {}, "a short period dates", True),
        ({"periods": 30, "blind": True}, {}, "a short period dates", False),
        ({}, {}, "exact, however small", True),
        ({"where": {"Old": "age > 50"}}, {"min_cell_size": 11}, "exact, however small", False),
    ],
)
def test_a_caution_is_given_only_where_it_holds(keys, policy, words, is_said):
    plan = plan_of(CRUDE | {"one_round": True} | keys)
    assert (words in " ".join(what_leaves([plan], Policy(**policy)))) == is_said

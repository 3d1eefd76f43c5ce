"""A site's records are refreshed while a request is open."""

import numpy as np
import pandas as pd
import pytest

from support.network import Network, assert_ends

IDS = np.arange(200)
PEOPLE = pd.DataFrame({"id": IDS, "treated": IDS % 2, "age": 40 + IDS * 7 % 43, "days": 300})
PAST = pd.DataFrame({"id": [*IDS[1:90:2], *IDS[:30:2], *IDS], "code": ["E11"] * 60 + ["Z00"] * 200})
BLEEDS = pd.DataFrame({"id": IDS[::3], "code": "K92", "day": 1 + IDS[::3]})
RECORDS = pd.concat([PAST.assign(day=-5), BLEEDS])
LAYOUT = {"records_in": "claims", "person_var": "id", "code_var": "code", "day_var": "day"}
SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated", "by_site": True}
SCORE |= {"independent_vars": "age", "one_round": True, "code_covariates": 365, "lasso": 0.005}
COX = {"RunID": "m", "regr_type_cd": "cox", "dependent_vars": "days", "outcome_codes": "K92"}
COX |= {"independent_vars": "treated", "strata_vars": "dp_cd"}


def network(folder, runs):
    net = Network(folder, PEOPLE, runs, policy={"allow_expressions": True}, **LAYOUT)
    save(net, RECORDS)
    return net


def save(net, records):
    records.to_parquet(net.data(1) / "claims.parquet", index=False)


def test_a_change_between_rounds_names_the_records(tmp_path):
    net = network(tmp_path, [COX])
    net.round()
    save(net, RECORDS[:-9])
    assert_ends(net.finish(), 1, 'the data set "claims" changed between rounds')


@pytest.mark.parametrize(
    ("records", "ending", "words"),
    [
        (RECORDS[9:], "failed", 'after the propensity run ps was fitted, in the data set "claims"'),
        (RECORDS[:-9], "converged", "The data changed at site 1"),
    ],
    ids=["the score's terms", "only the outcomes"],
)
def test_a_score_is_never_fitted_again_in_silence(tmp_path, records, ending, words):
    weighted = COX | {"ps_runid": "ps", "ps_weight": "overlap", "one_round": True}
    net = network(tmp_path, [SCORE, weighted])
    net.edit(blind=True)
    net.rehearse()
    save(net, records)
    net.edit(blind=False)
    net.rehearse()
    found = net.results()["m"]
    assert found.ending == ending and words in " ".join([found.reason, *found.warnings])

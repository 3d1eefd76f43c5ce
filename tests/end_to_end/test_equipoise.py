"""The check `equipoise`, on scores that are known without a fit."""

import numpy as np
import pandas as pd
import pytest

from dra_center import api
from support.network import by_site

SCORES = {"RunID": "ps", "regr_type_cd": "logistic", "dependent_vars": "treated"}
SCORES |= {"independent_vars": "kind", "class_vars": "kind", "class_levels": {"kind": "a b c"}}
SCORES |= {"by_site": True, "one_round": True}
OUTCOME = {"RunID": "out", "regr_type_cd": "cox", "dependent_vars": "time", "ps_runid": "ps"}
OUTCOME |= {"censoring_var": "event", "independent_vars": "treated", "strata_vars": "dp_cd"}
OUTCOME |= {"one_round": True, "ps_trim": 0.15}
# The treated among 100 of each kind. The model is saturated, so these shares are the scores.
# Against the site's own odds, of 1, 3/7 and 1, those of 1, 2 and 3 kinds are from 3/7 to 7/3.
TREATED = {1: (10, 50, 90), 2: (10, 35, 45), 3: (40, 50, 60)}


def cohort():
    rows = pd.DataFrame(
        {"dp_cd": site, "kind": kind, "treated": int(at < treated)}
        for site, each in TREATED.items()
        for kind, treated in zip("abc", each, strict=True)
        for at in range(100)
    )
    rng = np.random.RandomState(1)
    return rows.assign(time=rng.randint(1, 99, len(rows)), event=rng.binomial(1, 0.5, len(rows)))


@pytest.mark.parametrize("is_masked", [False, True])
def test_preference_is_against_each_sites_own_share_before_the_design(is_masked):
    runs = [run | {"secure_sums": is_masked} for run in (SCORES, OUTCOME)]
    checks = api.rehearse(by_site(cohort()), runs)["out"]["diagnostics"].set_index("Check")
    assert checks.loc["equipoise", "Value"] == pytest.approx(6 / 9)
    assert checks.loc["equipoise", "Verdict"] == "pass"

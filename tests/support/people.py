"""A simulated site for the tests of privacy. The person in its first row is the one sought."""

import numpy as np
import pandas as pd

OFF, ON = {"min_count_dropped": 0, "allow_expressions": True}, {"allow_expressions": True}
TRAITS = ["age", "lab", "smokes"]
COX = {"RunID": "m", "regr_type_cd": "cox", "dependent_vars": "day", "censoring_var": "event"}
COX |= {"strata_vars": "dp_cd", "independent_vars": ["treated", *TRAITS]}
CRUDE = COX | {"independent_vars": "treated", "exposure_var": "treated", "one_round": True}
CRUDE |= {"describe_vars": TRAITS}
LOGISTIC = {"RunID": "m", "regr_type_cd": "logistic", "dependent_vars": "event"}
LOGISTIC |= {"independent_vars": TRAITS}
POOLED = LOGISTIC | {"RunID": "ps", "dependent_vars": "treated"}
OWN = POOLED | {"by_site": True, "one_round": True}


def people(sites=1, size=400, seed=3):
    rng, size = np.random.default_rng(seed), sites * size
    rows = pd.DataFrame({"age": rng.integers(40, 90, size), "lab": rng.uniform(-1, 1, size)})
    rows["smokes"], rows["event"] = rng.binomial(1, 0.3, (2, size))
    rows["treated"] = (rng.logistic(size=size) < rows["lab"]) * 1
    rows["day"] = rng.integers(30, 700, size)
    rows.loc[0, ["treated", "event", "smokes"]] = 0, 0, 1
    return rows.assign(dp_cd=1 + np.arange(size) * sites // size, first=(rows.index == 0) * 1)


def is_sought(found, rows, within=1e-6):
    return np.allclose(found, rows.loc[0, TRAITS].to_numpy(float), rtol=0, atol=within)


def described(result, stage="before"):
    """The untreated's total of each trait, in a run without weights."""
    table = result["table1"].query("Stage == @stage and Variable in @TRAITS")
    return (table["NUntreated"] * table["MeanUntreated"]).to_numpy()

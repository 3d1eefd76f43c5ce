"""calibration.py [REPLICATES]: how often limits cover the truth, when a confounder is not measured.

Each replicate draws a new population like that of `dra-center demo --claims`, and runs a whole
request at one site. The figures so far are printed after every 50.
"""

import math
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from dra_center.api import rehearse
from dra_center.commands.simulated_claims import TRUE_RATIO, Population

PEOPLE, CONTROLS = 10_000, 50
TABLES = {"plain": "p_est", "calibrated": "calibration"}
SHARED = {"records_in": "claims", "person_var": "id", "code_var": "code", "day_var": "day"}
SHARED |= {"one_round": True}
SCORE = {"RunID": "ps", "regr_type_cd": "logistic", "by_site": True, "dependent_vars": "treated"}
SCORE |= {"independent_vars": "age", "force_vars": "age", "code_covariates": 365, "lasso": 0.001}
COX = {"RunID": "bleed", "regr_type_cd": "cox", "dependent_vars": "days", "outcome_codes": "BLEED"}
COX |= {"independent_vars": "treated", "strata_vars": "dp_cd", "ties": "efron"}
COX |= {"ps_runid": "ps", "ps_weight": "overlap"}


def replicate(seed: int) -> list[tuple[float, bool]]:
    """The error of the log hazard ratio, and whether the limits cover it: plain, and calibrated."""
    population = Population(np.random.RandomState(seed), 100, 5, CONTROLS)
    cohorts, records = ([table.to_pandas()] for table in population.site(PEOPLE))
    runs = [SHARED | SCORE, SHARED | COX | {"negative_controls": population.outcomes[1:]}]
    result = rehearse(cohorts, runs, policy={"allow_expressions": True}, records=records)["bleed"]
    rows = (result[table].iloc[0] for table in TABLES.values())
    return [
        (r.Estimate - math.log(TRUE_RATIO), r.HRLowerCL <= TRUE_RATIO <= r.HRUpperCL) for r in rows
    ]


def main(replicates: int = 200) -> None:
    found = []
    with ProcessPoolExecutor() as pool:
        for each in pool.map(replicate, range(replicates)):
            found.append(each)
            if len(found) % 50 == 0 or len(found) == replicates:
                for name, (bias, covered) in zip(TABLES, np.mean(found, axis=0), strict=True):
                    print(f"{len(found)} {name}: bias {bias:.3f}, cover {covered:.1%}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

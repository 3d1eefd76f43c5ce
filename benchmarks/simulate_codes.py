"""simulate_codes.py FOLDER PEOPLE SITES: cohorts and their records, in 5,000 codes.

Of these, one is the outcome and 500 can serve as controls. R gets the same rows as raw integers.
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from dra_center.commands.simulated_claims import Population

folder, people, sites = Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3])
population = Population(np.random.RandomState(0), 4499, 58, controls=500, days_to_event=55_000)
for site in range(1, sites + 1):
    (data := folder / f"data{site}").mkdir(parents=True)
    cohort, records = population.site(people // sites)
    pq.write_table(cohort, data / "cohort.parquet")
    pq.write_table(records, data / "claims.parquet")
    codes = records["code"].combine_chunks().dictionary_encode()
    (data / "codes.txt").write_text("\n".join([*codes.dictionary.to_pylist(), ""]))
    np.array(cohort.columns, np.int32).tofile(data / "cohort.int")
    np.array([records["id"], codes.indices, records["day"]], np.int32).tofile(data / "claims.int")

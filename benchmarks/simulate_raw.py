"""simulate_raw.py FOLDER PEOPLE: one site's OMOP tables, with 50 records for each person.

A tenth of the people take either drug. The others' records are other drugs and diagnoses.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from dra_center.commands.simulated_claims import Population
from dra_center.commands.simulated_tables import Lives

BLOCK, CODES = 100_000, 4499
folder, people = Path(sys.argv[1]), int(sys.argv[2])
random = np.random.RandomState(0)
population = Population(random, CODES, 32, controls=50, days_to_event=55_000)


def others(ids: np.ndarray) -> Lives:
    def records(each: int, first_code: int) -> dict[str, np.ndarray]:
        size = each * len(ids)
        codes, days = (
            first_code + random.randint(0, CODES, size),
            random.randint(16_600, 19_000, size),
        )
        return {"id": np.repeat(ids, each), "code": codes, "day": days}

    return Lives(
        people={"id": ids, "birth": -random.randint(0, 9000, len(ids)), "male": ids % 2},
        spans={"id": ids, "start": 0 * ids + 16_600, "end": 0 * ids + 19_000},
        fills=records(20, 20_001) | {"supply": np.full(20 * len(ids), 30)},
        visits=records(30, 10_001),
        deaths={"id": ids[::50], "day": 0 * ids[::50] + 19_000},
    )


def block(start: int) -> Lives:
    """Within a block, each table's rows are in no order."""
    ids = start + random.permutation(BLOCK)
    users, rest, tables = population.lives(BLOCK // 10), others(ids[BLOCK // 10 :]), {}
    for name, own in vars(users).items():
        own = own | {"id": ids[own["id"]]}
        both = {key: np.append(column, vars(rest)[name][key]) for key, column in own.items()}
        order = random.permutation(len(both["id"]))
        tables[name] = {key: column[order] for key, column in both.items()}
    return replace(users, **tables)


(data := folder / "data1").mkdir(parents=True)
writers: dict[str, pq.ParquetWriter] = {}
for start in range(0, people, BLOCK):
    for name, table in block(start).tables("omop").items():
        if name not in writers:
            writers[name] = pq.ParquetWriter(data / f"{name}.parquet", table.schema)
        if name != "concept_ancestor" or not start:
            writers[name].write_table(table)
for writer in writers.values():
    writer.close()

"""Simulated lives, written out as the tables of OMOP or of Sentinel.

A code is a whole number. In OMOP it is a concept, which descends from the hundred below it. In
Sentinel the drug 1101 is `RXND:1101`, and the diagnosis 2101 is `DX10:K2101`.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dra_core.maths.arrays import Floats, Ints

Columns = dict[str, Ints | Floats]


def _dates(days: Ints | Floats) -> pa.Array:
    return pa.array(days.astype(np.int32), pa.date32())


def _text(start: str, codes: Ints | Floats) -> pa.Array:
    return pc.binary_join_element_wise(start, pa.array(codes).cast(pa.string()), "")


@dataclass(frozen=True)
class Lives:
    """Each table has the column `id`. Days count from 1970."""

    people: Columns  # birth, male
    spans: Columns  # start, end
    fills: Columns  # code, day, supply
    visits: Columns  # code, day
    deaths: Columns  # day

    def tables(self, data_model: str) -> dict[str, pa.Table]:
        columns = self._in_omop() if data_model == "omop" else self._in_sentinel()
        return {name: pa.table(each) for name, each in columns.items()}

    def _in_omop(self) -> dict[str, dict[str, object]]:
        people, spans, fills, visits = self.people, self.spans, self.fills, self.visits
        born, codes = _dates(people["birth"]), np.union1d(fills["code"], visits["code"])
        return {
            "person": {
                "person_id": people["id"],
                "gender_concept_id": np.where(people["male"], 8507, 8532),
                "year_of_birth": pc.year(born),
                "month_of_birth": pc.month(born),
                "day_of_birth": pc.day(born),
            },
            "observation_period": {
                "person_id": spans["id"],
                "observation_period_start_date": _dates(spans["start"]),
                "observation_period_end_date": _dates(spans["end"]),
            },
            "drug_exposure": {
                "person_id": fills["id"],
                "drug_concept_id": fills["code"],
                "drug_exposure_start_date": _dates(fills["day"]),
                "drug_exposure_end_date": _dates(fills["day"] + np.maximum(fills["supply"], 1) - 1),
                "days_supply": fills["supply"],
            },
            "condition_occurrence": {
                "person_id": visits["id"],
                "condition_concept_id": visits["code"],
                "condition_start_date": _dates(visits["day"]),
            },
            "death": {"person_id": self.deaths["id"], "death_date": _dates(self.deaths["day"])},
            "concept_ancestor": {
                "ancestor_concept_id": codes // 100 * 100,
                "descendant_concept_id": codes,
            },
        }

    def _in_sentinel(self) -> dict[str, dict[str, object]]:
        people, spans, fills, visits = self.people, self.spans, self.fills, self.visits
        return {
            "demographic": {
                "PatID": people["id"],
                "Birth_Date": _dates(people["birth"]),
                "Sex": np.where(people["male"], "M", "F"),
            },
            "enrollment": {
                "PatID": spans["id"],
                "Enr_Start": _dates(spans["start"]),
                "Enr_End": _dates(spans["end"]),
                **dict.fromkeys(("MedCov", "DrugCov"), pa.repeat("Y", len(spans["id"]))),
            },
            "dispensing": {
                "PatID": fills["id"],
                "RxDate": _dates(fills["day"]),
                "Rx": _text("", fills["code"]),
                "Rx_CodeType": pa.repeat("ND", len(fills["id"])),
                "RxSup": fills["supply"],
            },
            "diagnosis": {
                "PatID": visits["id"],
                "ADate": _dates(visits["day"]),
                "DX": _text("K", visits["code"]),
                "Dx_CodeType": pa.repeat("10", len(visits["id"])),
            },
            "death": {"PatID": self.deaths["id"], "DeathDt": _dates(self.deaths["day"])},
        }

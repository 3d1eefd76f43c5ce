"""Table 1 where one site has never recorded a class variable."""

import numpy as np
import pandas as pd
import pytest

from dra_center import api

RUN = {"regr_type_cd": "linear", "dependent_vars": "y", "independent_vars": "treated"}
RUN |= {"exposure_var": "treated", "describe_vars": "grade"}
CLASS = {"class_vars": "grade"}


@pytest.mark.parametrize("keys", [{}, CLASS, CLASS | {"secure_sums": True}])
def test_that_sites_people_are_counted_as_missing(keys):
    grades = np.repeat(["high", "low", None], 20)
    rows = pd.DataFrame({"y": np.sin(np.arange(60)), "treated": [0, 1] * 30, "grade": grades})
    table = api.rehearse([rows, rows.assign(grade=None), rows], RUN | keys)["run1"]["table1"]
    found = table[["Level", "NTreated", "NMissTreated", "MeanTreated"]].round(9).to_numpy().tolist()
    assert found == [["high", 40, 10 + 30 + 10, 0.5], ["low", 40, 10 + 30 + 10, 0.5]]


def test_everyone_is_missing_if_no_site_has_recorded_it():
    rows = pd.DataFrame({"y": np.sin(np.arange(60)), "treated": [0, 1] * 30, "grade": None})
    table = api.rehearse([rows, rows], RUN | CLASS)["run1"]["table1"]
    assert table[["NTreated", "NMissTreated"]].to_numpy().tolist() == [[0, 60]]
